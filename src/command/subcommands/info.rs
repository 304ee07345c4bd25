// SPDX-License-Identifier: GPL-2.0

//! `zrofs info`.

use zrofs_image::format::{Error, Fact, Source};
use zrofs_image::inodes::Inodes;
use zrofs_image::ErrorKind;

use crate::arguments::ImageArgs;
use crate::facts::Facts;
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
    let refusal = match args.image.open() {
        Ok(image) => describe(image.inodes(), &mut facts, &mut warnings).err(),
        Err(error) => {
            let &ErrorKind::Unopened { format, cause } = error.kind() else {
                return Err(error.into());
            };
            let format = match cause {
                Error::OtherFormat(format) => format,
                _ => format.unwrap_or("unknown"),
            };
            facts.add(Fact::Text("format", &format));
            Some(cause)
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
        facts.add(Fact::Text("mountable", &verdict));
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
fn describe(image: Inodes<'_>, facts: &mut Facts, warnings: &mut Vec<String>) -> Result<(), Error> {
    let Inodes { source, volume } = image;
    let summary = &volume.summary;
    facts.add(Fact::Text("format", &volume.name));
    volume.facts(&mut |fact| facts.add(fact));
    facts.add_missing(Fact::Number(
        "image size",
        source.size(0).unwrap_or_default(),
    ));
    facts.add_missing(Fact::Number("block size", summary.block_size.into()));
    facts.add_missing(Fact::Number("blocks", summary.blocks));
    facts.add_missing(Fact::Number("inodes", summary.inodes));
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex(&summary.uuid[group]));
    facts.add_missing(Fact::Text("uuid", &groups.join("-")));
    if let Some(label @ [_, ..]) = summary.label.split(|&byte| byte == 0).next() {
        facts.add_missing(Fact::Text("label", &String::from_utf8_lossy(label)));
    }
    volume.warnings(source, &mut |warning| warnings.push(warning.to_string()))?;
    image.root().map(drop)
}
