// SPDX-License-Identifier: GPL-2.0

//! Every mount option, as one row: ours, and those of the C drivers that we stand in for.

use core::ffi::CStr;

use kernel::prelude::*;

use super::values::{copy_of, Options};
use crate::format::{size, Volume};
use crate::sys::vfs::Context;

/// More extra devices than this are refused.
const MAX_DEVICES: usize = 1024;

/// What an option takes, and how that is stored.
#[derive(Clone, Copy)]
pub(super) enum Takes {
    Nothing(fn(&mut Options)),
    /// Text as described. The function gives `None` for any other.
    Text(&'static str, fn(&mut Options, &str) -> Option<()>),
    OneOf(&'static [&'static str], fn(&mut Options, &str)),
    /// The name of a format.
    Format,
    /// Any bytes, which are copied.
    Bytes(&'static str, fn(&mut Options, &Context, &CStr) -> Result),
}

/// An option's value, as `/proc/mounts` shows it.
#[derive(PartialEq)]
pub(super) enum Value {
    Unset,
    Flag,
    Number(u64),
    Word(&'static str),
    /// [`Options::devices`], of which there is at least one.
    Devices,
}

/// What becomes of a remount that gives an option a new value. It never takes effect.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Remount {
    Ignored,
    Warned,
    Refused,
}

pub(super) struct Row {
    /// A key that may or may not have a value has a row for each.
    pub(super) key: &'static str,
    pub(super) takes: Takes,
    pub(super) value: fn(&Options) -> Value,
    pub(super) remount: Remount,
}

/// An option that is never shown.
const fn row(key: &'static str, takes: Takes) -> Row {
    Row {
        key,
        takes,
        value: |_| Value::Unset,
        remount: Remount::Ignored,
    }
}

impl Row {
    const fn shown(self, remount: Remount, value: fn(&Options) -> Value) -> Self {
        Self {
            value,
            remount,
            ..self
        }
    }
}

/// In the order of `/proc/mounts`.
pub(super) const TABLE: &[Row] = {
    use Remount::{Ignored, Refused, Warned};
    use Takes::{Bytes, Format, Nothing, OneOf, Text};
    const ID: &str = "a number from 0 to 4294967294";
    &[
        row("format", Format).shown(Refused, |o| word(o.format.format)),
        // A remount passes back what `/proc/mounts` shows.
        row("algorithm", Text("a name", |_, _| Some(()))).shown(Ignored, |o| word(o.algorithm)),
        row(
            "fsoffset",
            Text("a number of bytes, such as 4096, 0x1000 or 4k", set_offset),
        )
        .shown(Refused, |o| shown((o.offset != 0).then_some(o.offset))),
        row(
            "blocksize",
            Text("a power of two from 512 to 16M", set_block_size),
        )
        .shown(Refused, |o| shown(o.format.block_size)),
        row(
            "device",
            Bytes("the path of a block device or a file", add_device),
        )
        .shown(Refused, |o| {
            o.devices().next().map_or(Value::Unset, |_| Value::Devices)
        }),
        row(
            "threads",
            Text("single, multi, percpu or a number above 0", set_threads),
        )
        .shown(Ignored, |o| shown(o.threads.map(|count| count as u64))),
        row(
            "uid",
            Text(ID, |o, text| id(text).map(|id| o.uid = Some(id))),
        )
        .shown(Refused, |o| shown(o.uid)),
        row(
            "gid",
            Text(ID, |o, text| id(text).map(|id| o.gid = Some(id))),
        )
        .shown(Refused, |o| shown(o.gid)),
        row("user_xattr", Nothing(|o| o.hide_user_xattrs = false)),
        row("nouser_xattr", Nothing(|o| o.hide_user_xattrs = true))
            .shown(Refused, |o| flag(o.hide_user_xattrs)),
        row("acl", Nothing(|o| o.hide_acls = false)),
        row("noacl", Nothing(|o| o.hide_acls = true)).shown(Refused, |o| flag(o.hide_acls)),
        row("dax", Nothing(|o| o.dax = true)),
        row(
            "dax",
            OneOf(&["always", "never"], |o, text| o.dax = text == "always"),
        )
        .shown(Warned, |o| word(o.dax.then_some("always"))),
        row("directio", Nothing(|o| o.direct = true)).shown(Warned, |o| flag(o.direct)),
        row("nodirectio", Nothing(|o| o.direct = false)),
        row("inode_share", Nothing(|o| o.inode_share = true))
            .shown(Warned, |o| flag(o.inode_share)),
        row("domain_id", Bytes("a name", set_domain)),
        row(
            "fetch_around",
            Text(
                "auto, off, or a power of two from 64k to 4M",
                set_fetch_around,
            ),
        )
        .shown(Warned, |o| match o.fetch_around {
            Some(0) => Value::Word("off"),
            width => shown(width),
        }),
        row("record", Nothing(|o| o.record = true)).shown(Warned, |o| flag(o.record)),
        // These mean nothing here. In particular, no image makes this driver panic.
        row(
            "errors",
            OneOf(&["continue", "panic", "remount-ro"], |_, _| ()),
        ),
        row(
            "cache_strategy",
            OneOf(&["disabled", "readahead", "readaround"], |_, _| ()),
        ),
    ]
};

fn flag(is_set: bool) -> Value {
    match is_set {
        true => Value::Flag,
        false => Value::Unset,
    }
}

fn shown(number: Option<impl Into<u64>>) -> Value {
    number.map_or(Value::Unset, |number| Value::Number(number.into()))
}

fn word(text: Option<&'static str>) -> Value {
    text.map_or(Value::Unset, Value::Word)
}

/// A number as the kernel's option parser takes it: decimal, `0x` hexadecimal or `0` octal.
fn number(text: &str) -> Option<u64> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (text.get(2..)?, 16),
        [b'0', _, ..] => (text, 8),
        _ => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok()
}

/// A number with an optional unit.
fn bytes(text: &str) -> Option<u64> {
    let (count, unit) = size::split_unit(text);
    number(count)?.checked_mul(unit)
}

/// The highest number stands for no id.
fn id(text: &str) -> Option<u32> {
    u32::try_from(number(text)?)
        .ok()
        .filter(|&id| id != u32::MAX)
}

pub(super) fn set_format(options: &mut Options, text: &str) -> Option<()> {
    Volume::format_named(text).map(|name| options.format.format = Some(name))
}

fn set_offset(options: &mut Options, text: &str) -> Option<()> {
    bytes(text).map(|offset| options.offset = offset)
}

fn set_block_size(options: &mut Options, text: &str) -> Option<()> {
    let size = u32::try_from(bytes(text)?).ok()?;
    size.is_power_of_two()
        .then(|| options.format.block_size = Some(size))
}

fn set_threads(options: &mut Options, text: &str) -> Option<()> {
    options.threads = match text {
        "multi" | "percpu" => None,
        "single" => Some(1),
        _ => Some(usize::try_from(number(text).filter(|&count| count != 0)?).unwrap_or(usize::MAX)),
    };
    Some(())
}

fn set_fetch_around(options: &mut Options, text: &str) -> Option<()> {
    let is_width = |width: &u64| width.is_power_of_two() && (64 << 10..=4 << 20).contains(width);
    options.fetch_around = match text {
        "auto" => None,
        "off" | "0" => Some(0),
        _ => Some(bytes(text).filter(is_width)?),
    };
    Some(())
}

fn set_domain(options: &mut Options, _: &Context, name: &CStr) -> Result {
    copy_of(name.to_bytes_with_nul()).map(|name| options.domain = name)
}

fn add_device(options: &mut Options, context: &Context, path: &CStr) -> Result {
    if options.devices.len() == MAX_DEVICES {
        return Err(context.refuse(format_args!(
            "limit exceeded: more than {MAX_DEVICES} devices"
        )));
    }
    options
        .devices
        .push(copy_of(path.to_bytes_with_nul())?, GFP_KERNEL_ACCOUNT)?;
    options.format.extra_devices += 1;
    Ok(())
}
