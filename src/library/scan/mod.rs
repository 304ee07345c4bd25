// SPDX-License-Identifier: GPL-2.0

//! The images inside a file, in time that is linear in its size, and in bounded memory.
//!
//! Every image is found by its magic number, and counts once it opens and its root lists. Headers
//! and partition tables only say what wraps it. Whatever rearranges or compresses its bytes gives
//! devices, and each of those is searched like the file.
//!
//! | Module | Job |
//! |---|---|
//! | `settings` | how to scan |
//! | `search` | the state of a search, and its limits |
//! | `pass` | one pass over a device |
//! | `candidate`, `unwrap` | what it does with the magic of a format, and with a wrapper |
//! | `strays` | the streams and archives that no header points to |
//! | `nested` | the images among the files of another |
//! | `level` | a device that is being searched, and what is known of it |
//! | `findings`, `listing` | what a search finds, and has found so far |
//! | `doubt` | reasons not to believe an image's bytes |
//! | `magic` | the search for the magic numbers of all formats and wrappers at once |
//! | `trial` | whether a candidate opens, at a bounded cost |
//! | `file`, `pieces` | a file of an image, and the disk of a sparse one, as devices |
//! | `wrappers` | one file for each wrapper, and their table |

mod candidate;
mod doubt;
mod file;
mod findings;
mod level;
mod listing;
mod magic;
mod nested;
mod pass;
mod pieces;
mod search;
mod settings;
mod strays;
mod trial;
mod unwrap;
mod wrappers;

use crate::format::Result;
use crate::source::Device;
pub use doubt::Doubt;
pub use file::holds_disk;
pub use findings::{Findings, Found, Place, Remark, Step};
pub(crate) use listing::Listing;
pub(crate) use magic::is_promising;
pub(crate) use pieces::MISSING_PIECE;
pub(crate) use search::Search;
pub use settings::Settings;
pub(crate) use wrappers::may_mislead;
pub use wrappers::{Nand, NandLayout};

/// Finds every image in `file`. Only a failure of the file itself is an error.
pub fn scan(file: &Device, settings: &Settings<'_>) -> Result<Findings> {
    findings(file, None, settings)
}

/// Finds what is on the disk of the image at `offset`, or else that image itself.
pub fn scan_disk(file: &Device, offset: u64, settings: &Settings<'_>) -> Result<Findings> {
    findings(file, Some(offset), settings)
}

fn findings(file: &Device, only: Option<u64>, settings: &Settings<'_>) -> Result<Findings> {
    let mut search = Search::new(file, settings);
    search.run(file, only)?;
    if settings.all {
        search.enter_all()?;
    }
    search.listing.keep_only(settings.options.format);
    let Listing { found, remarks, .. } = search.listing;
    Ok(Findings { found, remarks })
}
