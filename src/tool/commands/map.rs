// SPDX-License-Identifier: GPL-2.0

//! `zrofs map`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::Context;
use serde_json::{json, Value};
use zrofs::format::{Data, Extent, Flow, Length, Result, Source};
use zrofs::image::Image;

use super::facts::Facts;
use crate::open::ImageArgs;
use crate::output::{Escaped, Output};

/// The table's columns, which are also keys of the JSON, with their widths.
const COLUMNS: [(&str, usize); 10] = [
    ("offset", 12),
    ("length", 10),
    ("kind", 7),
    ("device", 6),
    ("start", 12),
    ("stored", 10),
    ("decoded", 8),
    ("skip", 8),
    ("codec", 7),
    ("shared", 6),
];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// A file in the image
    path: OsString,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let image = args.image.open()?;
    let path = args.path.as_bytes();
    print_map(&image, path, args.json).with_context(|| Escaped(path).to_string())
}

fn print_map(image: &Image, path: &[u8], json: bool) -> anyhow::Result<()> {
    let Image { source, volume } = image;
    let inode = image.resolve(path, true)?;
    super::require_content(&inode)?;
    let mut facts = Facts::default();
    facts.add("size", &inode.attributes.size);
    volume.describe_inode(&inode, &mut |name, value| facts.add(name, value))?;
    let mut extents = Vec::new();
    // The extents before a damaged one are still worth showing.
    let mapped = volume.map(source, &inode, 0, &mut |extent: &Extent| {
        extents.push(describe(image, extent)?);
        Ok(Flow::Continue)
    });

    let mut output = Output::new();
    if json {
        let mut object = facts.to_json();
        object["extents"] = extents.into();
        output.json(&object)?;
    } else {
        facts.print(&mut output)?;
        output.line(row(str::to_owned))?;
        for extent in extents {
            output.line(row(|column| match &extent[column] {
                Value::Null => "-".into(),
                Value::String(text) => text.clone(),
                value => value.to_string(),
            }))?;
        }
    }
    output.finish()?;
    Ok(mapped?)
}

fn row(cell: impl Fn(&str) -> String) -> String {
    let cells = COLUMNS.map(|(column, width)| format!("{:>width$}", cell(column)));
    cells.join(" ")
}

fn describe(image: &Image, extent: &Extent) -> Result<Value> {
    let mut object = match &extent.data {
        Data::Hole => json!({ "kind": "hole", "stored": 0 }),
        Data::Plain(at) | Data::Inline(at) => json!({
            "kind": if matches!(extent.data, Data::Plain(_)) { "plain" } else { "inline" },
            "device": at.device,
            "start": at.offset,
            "stored": extent.len,
        }),
        Data::Encoded { unit, skip } => json!({
            "kind": "encoded",
            "device": unit.start.device,
            "start": unit.start.offset,
            "stored": unit.stored_len,
            "decoded": match unit.decoded {
                Length::Exactly(len) | Length::Prefix(len) => len,
                Length::AtMost(_) => image.source.decoded(unit, 0)?.1,
            },
            "skip": skip,
            "codec": unit.codec.name(),
            "shared": unit.shared,
        }),
    };
    object["offset"] = extent.offset.into();
    object["length"] = extent.len.into();
    Ok(object)
}
