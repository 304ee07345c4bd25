// SPDX-License-Identifier: GPL-2.0

//! The forms in which an entry is listed.

use indicatif::ProgressBar;
use serde_json::{json, Value};
use sha2::{Digest, Sha256};
use zrofs_image::format::{Attributes, Inode, Kind, Result, Timestamp};
use zrofs_image::inodes::{device_numbers, Inodes};

use crate::output::{hex, set_bytes, Output};
use crate::time;

pub fn sha256(image: Inodes<'_>, inode: &Inode, bar: &ProgressBar) -> Result<String> {
    let mut hash = Sha256::new();
    let mut add = |bytes: &[u8]| {
        hash.update(bytes);
        bar.inc(bytes.len() as u64);
        Ok(())
    };
    image.stream(inode, |piece| piece.spell_out(&mut add))?;
    Ok(hex(&hash.finalize()))
}

/// A size as `ls -h` shows it: rounded up, with a decimal below 10.
fn human(size: u64) -> String {
    let units = "KMGTPE"
        .chars()
        .zip(1..)
        .map(|(letter, power)| (letter, 1u128 << (10 * power)));
    let mut units = units.skip_while(|&(_, unit)| u128::from(size).div_ceil(unit) >= 1024);
    match units.next().filter(|_| size >= 1024) {
        None => size.to_string(),
        Some((letter, unit)) => match (u128::from(size) * 10).div_ceil(unit) {
            tenths @ ..100 => format!("{}.{}{letter}", tenths / 10, tenths % 10),
            _ => format!("{}{letter}", u128::from(size).div_ceil(unit)),
        },
    }
}

/// The letter of `find -type`.
fn letter(kind: Kind) -> char {
    match kind {
        Kind::Fifo => 'p',
        Kind::CharDevice => 'c',
        Kind::Directory => 'd',
        Kind::BlockDevice => 'b',
        Kind::File => 'f',
        Kind::Symlink => 'l',
        Kind::Socket => 's',
    }
}

/// `major:minor`, for a device.
fn device(attributes: &Attributes) -> Option<String> {
    let (major, minor) = device_numbers(attributes);
    matches!(attributes.kind, Kind::CharDevice | Kind::BlockDevice)
        .then(|| format!("{major}:{minor}"))
}

pub fn manifest_columns(
    image: Inodes<'_>,
    inode: &Inode,
    output: &Output,
    bar: &ProgressBar,
) -> Result<Vec<u8>> {
    let stat = &inode.attributes;
    let (size, content) = match stat.kind {
        Kind::File => (stat.size.to_string(), sha256(image, inode, bar)?.into()),
        Kind::Symlink => (stat.size.to_string(), output.name(&image.read_link(inode)?)),
        _ => ("-".into(), device(stat).unwrap_or("-".into()).into()),
    };
    let (kind, mode, uid, gid) = (letter(stat.kind), stat.permissions, stat.uid, stat.gid);
    Ok([
        format!("\t{kind}\t{mode:o}\t{uid}\t{gid}\t{size}\t").into(),
        content,
    ]
    .concat())
}

pub fn long_line(
    image: Inodes<'_>,
    inode: &Inode,
    name: &[u8],
    output: &Output,
    is_human: bool,
) -> Result<Vec<u8>> {
    let stat = &inode.attributes;
    let mut line = format!(
        "{} {:04o} {:3} {:5} {:5} {:>10} {} ",
        letter(stat.kind),
        stat.permissions,
        stat.links,
        stat.uid,
        stat.gid,
        device(stat).unwrap_or(if is_human {
            human(stat.size)
        } else {
            stat.size.to_string()
        }),
        time::local(stat.mtime.seconds),
    )
    .into_bytes();
    line.extend(name);
    if stat.kind == Kind::Symlink {
        line.extend(b" -> ");
        line.extend(output.name(&image.read_link(inode)?));
    }
    Ok(line)
}

pub fn to_json(image: Inodes<'_>, path: &[u8], inode: &Inode) -> Result<Value> {
    let stat = &inode.attributes;
    let time = |time: Timestamp| json!({"seconds": time.seconds, "nanoseconds": time.nanoseconds});
    let xattrs = image.xattrs(inode)?.into_iter().map(|xattr| {
        let mut object = json!({ "value_hex": hex(&xattr.value) });
        set_bytes(&mut object, "name", &xattr.name);
        object
    });
    let mut object = json!({
        "type": letter(stat.kind),
        "inode": stat.number,
        "permissions": stat.permissions,
        "uid": stat.uid,
        "gid": stat.gid,
        "links": stat.links,
        "size": stat.size,
        "sectors": stat.sectors,
        "atime": time(stat.atime),
        "mtime": time(stat.mtime),
        "ctime": time(stat.ctime),
        "xattrs": xattrs.collect::<Value>(),
    });
    set_bytes(&mut object, "path", path);
    if stat.kind == Kind::Symlink {
        set_bytes(&mut object, "target", &image.read_link(inode)?);
    }
    if let Some(device) = device(stat) {
        object["device"] = device.into();
    }
    Ok(object)
}
