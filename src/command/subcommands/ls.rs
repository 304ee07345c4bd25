// SPDX-License-Identifier: GPL-2.0

//! `zrofs ls`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use indicatif::ProgressBar;
use serde_json::{json, Value};
use sha2::{Digest, Sha256};
use zrofs_image::format::{Attributes, Inode, Kind, Result, Timestamp};
use zrofs_image::inodes::{content_size, device_numbers, Inodes, Walk};

use crate::arguments::ImageArgs;
use crate::output::{hex, progress, set_bytes, Output};
use crate::status::Failures;
use crate::time;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Directories or files in the image
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<OsString>,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Show type, permissions, links, owner, size, time and link target
    #[arg(short, long, group = "style")]
    long: bool,
    /// List the whole tree as tab-separated lines, with each file's SHA-256
    #[arg(long, group = "style")]
    manifest: bool,
    /// Print JSON, with times and xattrs
    #[arg(long, group = "style")]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let reader = args.image.open()?;
    let image = reader.inodes();
    let deep = args.recursive || args.manifest;
    let mut failures = Failures::default();
    let mut entries = Vec::new();
    for path in &args.paths {
        let start = reader.resolve(path, false);
        let Ok(start) = start.map_err(|error| failures.tell(&error)) else {
            continue;
        };
        let lists_itself = args.manifest || args.json || start.attributes.kind != Kind::Directory;
        let walk =
            Walk::new(image, path.as_bytes(), start).max_depth(if deep { usize::MAX } else { 1 });
        let first = entries.len();
        entries.extend(walk.skip(usize::from(!lists_itself)));
        entries[first..].sort_by(|one, other| one.path.cmp(&other.path));
    }

    let bar = if args.manifest {
        let inodes = entries.iter().flat_map(|entry| &entry.inode);
        progress(inodes.fold(0, |sum, inode| content_size(inode).saturating_add(sum)))
    } else {
        ProgressBar::hidden()
    };
    let mut output = Output::new();
    let (mut lines, mut objects) = (Vec::new(), Vec::new());
    for entry in &entries {
        let bare = !deep && args.paths.len() == 1 && entry.parent.is_some();
        let name = output.name(if bare { entry.name() } else { &entry.path });
        let listed = entry.inode.clone().and_then(|inode| {
            if args.json {
                objects.push(to_json(image, &entry.path, &inode)?);
            } else if args.manifest {
                lines.push([name, manifest_columns(image, &inode, &output, &bar)?].concat());
            } else if args.long {
                lines.push(long_line(image, &inode, &name, &output)?);
            } else {
                lines.push(name);
            }
            Ok(())
        });
        if let Err(error) = listed {
            bar.suspend(|| failures.report(&entry.path, error));
        }
    }
    drop(bar);
    if args.json {
        output.json(&objects.into())?;
    }
    lines.iter().try_for_each(|line| output.line(line))?;
    output.finish()?;
    failures.finish()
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

fn manifest_columns(
    image: Inodes<'_>,
    inode: &Inode,
    output: &Output,
    bar: &ProgressBar,
) -> Result<Vec<u8>> {
    let stat = &inode.attributes;
    let (size, content) = match stat.kind {
        Kind::File => {
            let mut hash = Sha256::new();
            let mut add = |bytes: &[u8]| {
                hash.update(bytes);
                bar.inc(bytes.len() as u64);
                Ok(())
            };
            image.stream(inode, |piece| piece.spell_out(&mut add))?;
            (stat.size.to_string(), hex(&hash.finalize()).into())
        }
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

fn long_line(image: Inodes<'_>, inode: &Inode, name: &[u8], output: &Output) -> Result<Vec<u8>> {
    let stat = &inode.attributes;
    let mut line = format!(
        "{} {:04o} {:3} {:5} {:5} {:>10} {} ",
        letter(stat.kind),
        stat.permissions,
        stat.links,
        stat.uid,
        stat.gid,
        device(stat).unwrap_or(stat.size.to_string()),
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

fn to_json(image: Inodes<'_>, path: &[u8], inode: &Inode) -> Result<Value> {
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
