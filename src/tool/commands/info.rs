// SPDX-License-Identifier: GPL-2.0

//! `zrofs info`.

use zrofs::format::{Error, Source};
use zrofs::image::Image;

use super::facts::Facts;
use crate::open::ImageArgs;
use crate::output::{hex, Output};
use crate::status::Failures;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut facts = Facts::default();
    let refusal = match Image::open(args.image.source()?, args.image.options()) {
        Ok(image) => describe(&image, &mut facts).err(),
        Err((format, error)) => {
            facts.add("format", &format.unwrap_or("unknown"));
            Some(error)
        }
    };
    let mut output = Output::new();
    if args.json {
        let mut object = facts.to_json();
        object["mountable"] = refusal.is_none().into();
        object["reason"] = refusal.map(|error| error.to_string()).into();
        output.json(&object)?;
    } else {
        let verdict = refusal.map_or("yes".into(), |error| format!("no: {error}"));
        facts.add("mountable", &verdict);
        facts.print(&mut output)?;
    }
    output.finish()?;
    let mut failures = Failures::default();
    if let Some(error) = refusal {
        failures.count(&error.into());
    }
    failures.finish()
}

/// Gathers the facts, then reads the root, as mounting does.
fn describe(image: &Image, facts: &mut Facts) -> Result<(), Error> {
    let Image { source, volume } = image;
    let summary = &volume.summary;
    facts.add("format", &volume.name);
    volume.describe(&mut |name, value| facts.add(name, value));
    facts.add_missing("image size", &source.size(0).unwrap_or_default());
    facts.add_missing("block size", &summary.block_size);
    facts.add_missing("blocks", &summary.blocks);
    facts.add_missing("inodes", &summary.inodes);
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex(&summary.uuid[group]));
    facts.add_missing("uuid", &groups.join("-"));
    if let Some(label @ [_, ..]) = summary.label.split(|&byte| byte == 0).next() {
        facts.add_missing("label", &String::from_utf8_lossy(label));
    }
    image.root().map(drop)
}
