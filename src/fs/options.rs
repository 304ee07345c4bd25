// SPDX-License-Identifier: GPL-2.0

//! Mount options: ours, and those of the C drivers that we stand in for.

use core::ffi::CStr;
use core::fmt;

use kernel::prelude::*;

use crate::format::{self, size, Volume};
use crate::sys::vfs::{Context, OptionWriter};

/// More extra devices than this are refused.
const MAX_DEVICES: usize = 1024;

/// The options of one mount.
#[derive(Default)]
pub(crate) struct Options {
    /// `fsoffset=`.
    pub(super) offset: u64,
    /// `format=`, `blocksize=`, and the number of `device=`.
    pub(super) format: format::Options,
    /// Each `device=`, with its terminator.
    devices: KVec<KVec<u8>>,
    /// `threads=`, if it is a limit.
    pub(super) threads: Option<usize>,
    /// `uid=`, the owner of every inode.
    pub(super) uid: Option<u32>,
    /// `gid=`, their group.
    pub(super) gid: Option<u32>,
    /// `nouser_xattr`.
    pub(super) hide_user_xattrs: bool,
    /// `noacl`.
    pub(super) hide_acls: bool,
    /// `inode_share`.
    pub(super) inode_share: bool,
    /// `domain_id=`, with its terminator. It is a secret, as whoever knows it can join the domain.
    domain: KVec<u8>,
    /// `directio`.
    pub(super) direct: bool,
    /// `dax` or `dax=always`.
    pub(super) dax: bool,
}

fn copy_of(bytes: &[u8]) -> Result<KVec<u8>> {
    let mut copy = KVec::new();
    copy.extend_from_slice(bytes, GFP_KERNEL_ACCOUNT)?;
    Ok(copy)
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

/// The values that an option takes, for the message about one that it does not.
#[derive(Clone, Copy)]
enum Takes {
    Nothing,
    Words(&'static str),
    OneOf(&'static [&'static str]),
    Format,
}

impl fmt::Display for Takes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = |names: &mut dyn Iterator<Item = &str>| {
            let mut separator = "one of ";
            for name in names {
                write!(f, "{}{name}", core::mem::replace(&mut separator, ", "))?;
            }
            Ok(())
        };
        match *self {
            Self::OneOf(names) => list(&mut names.iter().copied()),
            Self::Format => list(&mut Volume::format_names().map(|(name, _)| name)),
            Self::Nothing => f.write_str("no value"),
            Self::Words(words) => f.write_str(words),
        }
    }
}

impl Options {
    pub(super) fn parse(&mut self, context: &Context, key: &str, value: Option<&CStr>) -> Result {
        match (key, value) {
            ("device", Some(path)) => return self.add_device(context, path),
            ("domain_id", Some(name)) => {
                self.domain = copy_of(name.to_bytes_with_nul())?;
                return Ok(());
            }
            _ => {}
        }
        let text = value.map(|value| value.to_str().unwrap_or("?"));
        let (outcome, takes) = self.set(key, text).ok_or(ENOPARAM)?;
        outcome.ok_or_else(|| match text {
            Some(text) => context.refuse(format_args!(
                "bad value for '{key}': '{text:.40}'; it takes {takes}"
            )),
            None => context.refuse(format_args!("option '{key}' needs a value: {takes}")),
        })
    }

    /// For a known option, gives `None` if the value is bad, and what a good one is.
    fn set(&mut self, key: &str, text: Option<&str>) -> Option<(Option<()>, Takes)> {
        let one_of = |choices: &'static [&'static str]| {
            let choice = text.filter(|text| choices.contains(text));
            (choice.map(drop), Takes::OneOf(choices))
        };
        let flag = text.is_none().then_some(());
        let (number, bytes) = (text.and_then(number), text.and_then(bytes));
        Some(match key {
            "fsoffset" => (
                bytes.map(|offset| self.offset = offset),
                Takes::Words("a number of bytes, such as 4096, 0x1000 or 4k"),
            ),
            "format" => {
                let name = text.and_then(Volume::format_named);
                (
                    name.map(|name| self.format.format = Some(name)),
                    Takes::Format,
                )
            }
            "blocksize" => {
                let size = bytes.and_then(|size| u32::try_from(size).ok());
                let size = size.filter(|size| size.is_power_of_two());
                (
                    size.map(|size| self.format.block_size = Some(size)),
                    Takes::Words("a power of two from 512 to 16M"),
                )
            }
            "device" => (None, Takes::Words("the path of a block device or a file")),
            "threads" => {
                let threads = match (text, number) {
                    (Some("multi" | "percpu"), _) => Some(None),
                    (Some("single"), _) => Some(Some(1)),
                    (_, Some(count @ 1..)) => Some(Some(count as usize)),
                    _ => None,
                };
                (
                    threads.map(|threads| self.threads = threads),
                    Takes::Words("single, multi, percpu or a number above 0"),
                )
            }
            "uid" | "gid" => {
                let owner = if key == "uid" {
                    &mut self.uid
                } else {
                    &mut self.gid
                };
                // The highest number stands for no id.
                let id = number.filter(|&id| id < u32::MAX.into());
                (
                    id.map(|id| *owner = Some(id as u32)),
                    Takes::Words("a number from 0 to 4294967294"),
                )
            }
            "user_xattr" | "nouser_xattr" => (
                flag.map(|()| self.hide_user_xattrs = key.starts_with("no")),
                Takes::Nothing,
            ),
            "acl" | "noacl" => (
                flag.map(|()| self.hide_acls = key.starts_with("no")),
                Takes::Nothing,
            ),
            "inode_share" => (flag.map(|()| self.inode_share = true), Takes::Nothing),
            "domain_id" => (None, Takes::Words("a name")),
            "directio" | "nodirectio" => (
                flag.map(|()| self.direct = key == "directio"),
                Takes::Nothing,
            ),
            "dax" => {
                let (valid, takes) = one_of(&["always", "never"]);
                let dax = text != Some("never");
                (flag.or(valid).map(|()| self.dax = dax), takes)
            }

            // `/proc/mounts` shows this, so a remount passes it back.
            "algorithm" => (text.map(drop), Takes::Words("a name")),
            // These mean nothing here. In particular, no image makes this driver panic.
            "errors" => one_of(&["continue", "panic", "remount-ro"]),
            "cache_strategy" => one_of(&["disabled", "readahead", "readaround"]),
            _ => return None,
        })
    }

    fn add_device(&mut self, context: &Context, path: &CStr) -> Result {
        if self.devices.len() == MAX_DEVICES {
            return Err(context.refuse(format_args!(
                "limit exceeded: more than {MAX_DEVICES} devices"
            )));
        }
        self.devices
            .push(copy_of(path.to_bytes_with_nul())?, GFP_KERNEL_ACCOUNT)?;
        self.format.extra_devices += 1;
        Ok(())
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = &CStr> {
        self.devices
            .iter()
            .filter_map(|path| CStr::from_bytes_with_nul(path).ok())
    }

    /// The domain to share page cache in, if there is one and that is wanted.
    pub(super) fn domain(&self) -> Result<Option<KVec<u8>>> {
        let shares = self.inode_share && !self.domain.is_empty();
        shares.then(|| copy_of(&self.domain)).transpose()
    }

    /// Refuses a remount that asks for another image.
    pub(super) fn check_remount(&self, context: &Context, new: &Self, format: &str) -> Result {
        let changes = [
            ("fsoffset", new.offset != 0 && new.offset != self.offset),
            (
                "format",
                new.format.format.is_some_and(|name| name != format),
            ),
            (
                "blocksize",
                new.format.block_size.or(self.format.block_size) != self.format.block_size,
            ),
            (
                "device",
                new.devices()
                    .any(|new| self.devices().all(|old| old != new)),
            ),
            (
                "nouser_xattr",
                new.hide_user_xattrs && !self.hide_user_xattrs,
            ),
            ("uid", new.uid.or(self.uid) != self.uid),
            ("gid", new.gid.or(self.gid) != self.gid),
            ("noacl", new.hide_acls && !self.hide_acls),
        ];
        for (key, wanted) in [
            ("inode_share", new.inode_share && !self.inode_share),
            ("directio", new.direct && !self.direct),
            ("dax", new.dax && !self.dax),
        ] {
            if wanted {
                context.warn(format_args!("a remount does not turn on '{key}'"));
            }
        }
        match changes.iter().find(|(_, changed)| *changed) {
            Some((key, _)) => Err(context.refuse(format_args!("a remount cannot change '{key}'"))),
            None => Ok(()),
        }
    }

    pub(super) fn show(&self, volume: &Volume, writer: &mut OptionWriter) {
        writer.text(format_args!(",format={}", volume.name));
        if let Some(algorithm) = volume.summary.algorithm {
            writer.text(format_args!(",algorithm={algorithm}"));
        }
        if self.offset != 0 {
            writer.text(format_args!(",fsoffset={}", self.offset));
        }
        if let Some(size) = self.format.block_size {
            writer.text(format_args!(",blocksize={size}"));
        }
        for path in self.devices() {
            writer.text(format_args!(",device="));
            writer.path(path.to_bytes());
        }
        if let Some(threads) = self.threads {
            writer.text(format_args!(",threads={threads}"));
        }
        for (key, id) in [("uid", self.uid), ("gid", self.gid)] {
            if let Some(id) = id {
                writer.text(format_args!(",{key}={id}"));
            }
        }
        for (word, is_set) in [
            ("nouser_xattr", self.hide_user_xattrs),
            ("noacl", self.hide_acls),
            ("dax=always", self.dax),
            ("directio", self.direct),
            ("inode_share", self.inode_share),
        ] {
            if is_set {
                writer.text(format_args!(",{word}"));
            }
        }
    }
}
