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
    let mut warnings = Vec::new();
    let refusal = match Image::open(args.image.source()?, args.image.options()) {
        Ok(image) => describe(&image, &mut facts, &mut warnings).err(),
        Err((_, error @ Error::OtherFormat(format))) => {
            facts.add("format", &format);
            Some(error)
        }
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
        object["warnings"] = warnings.into();
        output.json(&object)?;
    } else {
        let verdict = match refusal {
            Some(error) => format!("no: {error}"),
            None if warnings.is_empty() => "yes".into(),
            None => "yes, with warnings".into(),
        };
        facts.add("mountable", &verdict);
        facts.print(&mut output)?;
        for warning in warnings {
            output.line(format!("warning: {warning}"))?;
        }
    }
    output.finish()?;
    let mut failures = Failures::default();
    if let Some(error) = refusal {
        failures.count(&error.into());
    }
    failures.finish()
}

/// Gathers the facts, then reads the root, as mounting does.
fn describe(image: &Image, facts: &mut Facts, warnings: &mut Vec<String>) -> Result<(), Error> {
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
    volume.warnings(source, &mut |warning| warnings.push(warning.to_string()))?;
    image.root().map(drop)
}
