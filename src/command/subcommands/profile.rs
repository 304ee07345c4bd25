// SPDX-License-Identifier: GPL-2.0

//! `zrofs profile`.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{json, Value};
use zrofs_image::plan::profile::Profile;
use zrofs_image::Escaped;

use crate::mounts::Mount;
use crate::output::{columns, set_bytes, shown, Output};
use crate::profiles;
use crate::status::Failures;

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// List the saved profiles
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete saved profiles, and stop using them
    Delete {
        /// An identity from the list, or where the image is mounted
        #[arg(value_name = "IMAGE", required_unless_present = "all")]
        images: Vec<PathBuf>,
        /// Delete every profile
        #[arg(long, conflicts_with = "images")]
        all: bool,
    },
    /// Give mounts their saved profiles. The udev rule does this at each mount
    Load {
        /// Where the image is mounted, or its MAJOR:MINOR; without one, every mount
        #[arg(value_name = "DIR")]
        targets: Vec<PathBuf>,
    },
}

pub fn run(command: &Subcommand) -> Result<()> {
    let mut failures = Failures::default();
    match command {
        Subcommand::List { json } => list(*json, &mut failures)?,
        Subcommand::Delete { all: true, .. } => {
            (profiles::identities()?.iter()).for_each(|it| _ = failures.note(profiles::delete(it)));
        }
        Subcommand::Delete { images, .. } => {
            images.iter().for_each(|it| _ = failures.note(delete(it)));
        }
        Subcommand::Load { targets } if targets.is_empty() => {
            (Mount::all()?.iter()).for_each(|it| _ = failures.note(profiles::load(it)));
        }
        Subcommand::Load { targets } => {
            let load = |target: &Path| profiles::load(&Mount::at(target)?);
            targets.iter().for_each(|it| _ = failures.note(load(it)));
        }
    }
    failures.finish()
}

fn delete(image: &Path) -> Result<()> {
    match image.to_str().filter(|it| profiles::is_identity(it)) {
        Some(identity) => profiles::delete(identity),
        None => profiles::delete(&Mount::at(image)?.line("identity")?),
    }
}

fn list(json: bool, failures: &mut Failures) -> Result<()> {
    let heading = ["identity", "files", "stored", "program", "mounted on"];
    let (mut rows, mut objects) = (vec![heading.map(String::from)], Vec::new());
    for identity in profiles::identities()? {
        let Some(bytes) = failures.note(profiles::read(&identity)).flatten() else {
            continue;
        };
        let profile = Profile::parse(bytes)?;
        let files = HashSet::<_>::from_iter(profile.pieces().map(|(path, _)| path)).len();
        let stored: u64 = profile.stored().map(|(_, len)| len).sum();
        let program = profile.program().unwrap_or_default();
        let target = profiles::mounts_of(&identity)?
            .iter()
            .find_map(Mount::target);

        let mut object =
            json!({"identity": identity, "files": files, "stored_bytes": stored, "target": null});
        set_bytes(&mut object, "program", program);
        if let Some(target) = &target {
            set_bytes(&mut object, "target", target.as_os_str().as_bytes());
        }
        objects.push(object);
        rows.push([
            identity,
            files.to_string(),
            HumanBytes(stored).to_string(),
            Escaped(program).to_string(),
            target.map_or("-".into(), |it| shown(&it)),
        ]);
    }
    let mut output = Output::new();
    if json {
        output.json(&Value::Array(objects))?;
    } else if !objects.is_empty() {
        columns(&rows, 1..3)
            .iter()
            .try_for_each(|line| output.line(line))?;
    }
    Ok(output.finish()?)
}
