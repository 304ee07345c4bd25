// SPDX-License-Identifier: GPL-2.0

//! `zrofs scan`.

use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use zrofs_image::image::Disks;
use zrofs_image::scan::Found;

use crate::arguments::FileArgs;
use crate::found::table;
use crate::output::{shown, Output};
use crate::terminal::Terminal;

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
    let path = &args.file.image;
    let terminal = Terminal::about(path);
    let found = args.file.options(Disks::Enter, &terminal).scan(path)?;
    print(&found, args.json).with_context(|| shown(path))
}

fn print(found: &[Found], json: bool) -> Result<()> {
    let mut output = Output::new();
    if json {
        output.json(&(1..).zip(found).map(to_json).collect())?;
    } else if !found.is_empty() {
        table(found).iter().try_for_each(|line| output.line(line))?;
    }
    output.finish()?;
    ensure!(!found.is_empty(), "found no image that can be read");
    Ok(())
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
