// SPDX-License-Identifier: GPL-2.0

//! The images inside a file, in time that is linear in its size, and in bounded memory.
//!
//! Every image is found by its magic number, and counts once it opens and its root lists. Headers
//! and partition tables only say what wraps it. UBI and the disk formats rearrange their bytes, so
//! each volume and disk is searched as a device of its own.
//!
//! | Module | Job |
//! |---|---|
//! | `search` | one pass over a device, and over the devices inside it |
//! | `level` | a device that is being searched, and the regions that are known on it |
//! | `findings` | what a search finds, and where |
//! | `magic` | the search for the magic numbers of all formats and wrappers at once |
//! | `trial` | whether a candidate opens, at a bounded cost |
//! | `disk` | a disk format's `disk.img`, as a device |
//! | `wrappers` | one file for each wrapper, and their table |

mod disk;
mod findings;
mod level;
mod magic;
mod search;
mod trial;
mod wrappers;

use crate::format::Result;
use crate::source::Device;
pub use disk::holds_disk;
pub use findings::{Findings, Found, Place, Remark, Step};
pub use search::Settings;
pub(crate) use search::{Candidate, Search};

/// Finds every image in `file`. Only a failure of the file itself is an error.
pub fn scan(file: &Device, settings: &Settings<'_>) -> Result<Findings> {
    findings(file, None, settings)
}

/// Finds what is on the disk of the image at `offset`, or else that image itself.
pub fn scan_disk(file: &Device, offset: u64, settings: &Settings<'_>) -> Result<Findings> {
    findings(file, Some(offset), settings)
}

fn findings(file: &Device, only: Option<u64>, settings: &Settings<'_>) -> Result<Findings> {
    let (candidates, remarks) = Search::run(file, only, settings, &|_, _| false)?;
    let found = candidates.into_iter().map(|it| it.found).collect();
    Ok(Findings { found, remarks })
}
