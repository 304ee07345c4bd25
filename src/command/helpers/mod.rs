// SPDX-License-Identifier: GPL-2.0

//! What the command does under other names. Each name is a symlink to it.
//!
//! | Module | Names |
//! |---|---|
//! | `mount` | `mount.zrofs` |
//! | `fsck` | `fsck.zrofs`, and `fsck.` with any other type |
//! | `look_alikes` | `squashfuse`, `squashfuse_ll` and `erofsfuse` |
//! | `usage` | none: it parses their command lines |

mod fsck;
mod look_alikes;
mod mount;
mod usage;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

/// Gives `None` if the first word is none of those names.
pub fn run(words: &[OsString]) -> Option<ExitCode> {
    match Path::new(words.first()?).file_name()?.to_str()? {
        "mount.zrofs" => Some(mount::run(words)),
        name @ ("squashfuse" | "squashfuse_ll" | "erofsfuse") => {
            Some(look_alikes::run(name, words))
        }
        name if name.starts_with("fsck.") => Some(fsck::run(words)),
        _ => None,
    }
}
