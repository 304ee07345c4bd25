// SPDX-License-Identifier: GPL-2.0

//! `zrofs map`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use serde_json::{json, Value};
use zrofs_image::format::{Data, Extent, Fact, Flow, Inode, Length, Result, Source};
use zrofs_image::inodes::Inodes;
use zrofs_image::Escaped;

use crate::arguments::ImageArgs;
use crate::facts::Facts;
use crate::output::{set_bytes, Output};
use crate::status::Failures;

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
    /// Files in the image
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Print JSON: an object, or an array of them for several files
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let image = args.image.open()?;
    let mut output = Output::new();
    let mut failures = Failures::default();
    let mut objects = Vec::new();
    let several = args.paths.len() > 1;
    for path in &args.paths {
        let Ok(file) = image.open_file(path).map_err(|error| failures.tell(&error)) else {
            continue;
        };
        let (path, map) = (path.as_bytes(), map_file(image.inodes(), file.inode()));
        if args.json {
            let mut object = map.facts.to_json();
            set_bytes(&mut object, "path", path);
            object["extents"] = map.extents.into();
            objects.push(object);
        } else {
            if several {
                output.line(format!("{}:", Escaped(path)))?;
            }
            print(&map, &mut output)?;
        }
        (map.outcome).unwrap_or_else(|error| failures.report(path, error));
    }
    match objects.first() {
        _ if args.json && several => output.json(&objects.into())?,
        Some(object) => output.json(object)?,
        None => {}
    }
    output.finish()?;
    failures.finish()
}

struct Map {
    facts: Facts,
    /// The extents before a damaged one are still worth showing.
    extents: Vec<Value>,
    outcome: Result,
}

fn map_file(image: Inodes<'_>, inode: &Inode) -> Map {
    let Inodes { source, volume } = image;
    let (mut facts, mut extents) = (Facts::default(), Vec::new());
    facts.add(Fact::Number("size", inode.attributes.size));
    let told = volume.inode_facts(inode, &mut |fact| facts.add(fact));
    let outcome = told.and(volume.map(source, inode, 0, &mut |extent: &Extent| {
        extents.push(describe(image, extent)?);
        Ok(Flow::Continue)
    }));
    Map {
        facts,
        extents,
        outcome,
    }
}

fn print(map: &Map, output: &mut Output) -> std::io::Result<()> {
    map.facts.print(output)?;
    output.line(row(str::to_owned))?;
    map.extents.iter().try_for_each(|extent| {
        output.line(row(|column| match &extent[column] {
            Value::Null => "-".into(),
            Value::String(text) => text.clone(),
            value => value.to_string(),
        }))
    })
}

fn row(cell: impl Fn(&str) -> String) -> String {
    let cells = COLUMNS.map(|(column, width)| format!("{:>width$}", cell(column)));
    cells.join(" ")
}

fn describe(image: Inodes<'_>, extent: &Extent) -> Result<Value> {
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
