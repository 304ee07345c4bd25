// SPDX-License-Identifier: GPL-2.0

//! `zrofs check`.

use std::os::unix::ffi::OsStrExt;

use serde_json::{json, Value};
use zrofs_image::check::{check, Verdict};
use zrofs_image::Error;

use crate::arguments::ImageArgs;
use crate::output::{set_bytes, Output};
use crate::status::message;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let terminal = args.image.terminal();
    let outcome = args
        .image
        .open_whole()
        .and_then(|image| check(&image, &terminal));
    let outcome = outcome.map_err(anyhow::Error::new);
    let mut output = Output::new();
    match &outcome {
        Ok(verdict) if args.json => output.json(&to_json(verdict))?,
        Ok(verdict) => {
            let (entries, bytes, damaged) = (verdict.entries, verdict.bytes, verdict.damaged.len());
            output.line(format!(
                "{entries} entries, {bytes} bytes, {damaged} damaged"
            ))?;
        }
        Err(error) if args.json => {
            let mut object = to_json(&Verdict::default());
            // Whoever looks only at the list must not take it for a clean result.
            object["damaged"] = json!([{ "path": ".", "error": message(error) }]);
            object["error"] = message(error).into();
            output.json(&object)?;
        }
        Err(_) => {}
    }
    output.finish()?;
    outcome?;
    terminal.into_failures().finish()
}

fn to_json(verdict: &Verdict) -> Value {
    let damage = |error: &Error| {
        let mut item = json!({ "error": error.kind().to_string() });
        let path = error.path().unwrap_or(".".as_ref());
        set_bytes(&mut item, "path", path.as_os_str().as_bytes());
        item
    };
    json!({
        "entries": verdict.entries,
        "bytes": verdict.bytes,
        "damaged": verdict.damaged.iter().map(damage).collect::<Value>(),
        "warnings": verdict.warnings,
        "error": null,
    })
}
