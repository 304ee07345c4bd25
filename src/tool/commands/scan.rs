// SPDX-License-Identifier: GPL-2.0

//! `zrofs scan`.

use anyhow::{bail, Result};
use serde_json::{json, Value};
use zrofs::scan::Found;

use crate::locate::table;
use crate::open::FileArgs;
use crate::output::Output;

#[derive(clap::Args)]
#[command(mut_arg("image", |arg| arg.value_name("FILE")))]
pub struct Args {
    #[command(flatten)]
    file: FileArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    args.file.with_subject(|subject| {
        let found = subject.scan()?;
        let mut output = Output::new();
        if args.json {
            output.json(&(1..).zip(&found).map(to_json).collect())?;
        } else if !found.is_empty() {
            table(&found)
                .iter()
                .try_for_each(|line| output.line(line))?;
        }
        output.finish()?;
        if found.is_empty() {
            subject.tell_kind();
            bail!("found no image that can be read");
        }
        Ok(())
    })
}

fn to_json((number, found): (usize, &Found)) -> Value {
    let place = &found.place;
    json!({
        "number": number,
        "offset": place.offset,
        "inner_offset": (!place.route.is_empty()).then_some(place.inner_offset),
        "size": found.size,
        "format": found.format,
        "variant": found.variant,
        "wrappers": place.wrappers,
    })
}
