// SPDX-License-Identifier: GPL-2.0

//! The streams and archives that no header points to. Most are kernels or chance matches, so nothing
//! is said of those that hold no image.

use super::findings::Place;
use super::level::Level;
use super::pass::{head, Next};
use super::search::Search;
use super::wrappers::{starting, TAR, ZIP};
use crate::format::Result;

/// How far before a magic a stream may start that is tested for holding it. One that ends sooner has
/// then cost little.
const REACH: u64 = 1 << 20;

impl Search<'_> {
    /// Opens the stream or the zip that holds the magic at `at`, if one does, and gives where it ends.
    ///
    /// Compressors store what they cannot shrink, in blocks with headers of their own. So an image
    /// may show through, with those headers among its bytes.
    pub(super) fn open_stray_around(&mut self, level: &mut Level, at: u64) -> Result<Option<u64>> {
        for start in level.untested_strays(at.saturating_sub(REACH)..at) {
            if start + level.room(start) <= at {
                continue;
            }
            let (mark, head) = (self.listing.mark(), head(level, start)?);
            let Some(wrapper) = starting(&head).filter(|it| it.is_packed() && it.name != TAR)
            else {
                continue;
            };
            let next = self.unwrap(level, wrapper, &head, start..level.device.size(), None)?;
            match (next, self.listing.since(mark)) {
                (Next::At(end), found @ [_, ..]) if end > at => {
                    level.in_strays += found.iter().filter(|it| it.is_readable()).count();
                    level.strays.retain(|stray| !(start..end).contains(stray));
                    return Ok(Some(end));
                }
                _ => drop(self.listing.split_off(mark)),
            }
        }
        Ok(None)
    }

    /// Opens them if nothing else has been found on the device, or if all images are wanted. A zip
    /// is opened in any case, as it has the checksums of the images that it stores as they are.
    pub(super) fn open_strays(&mut self, level: &mut Level) -> Result {
        let found = self.listing.since(level.mark).iter();
        let has_image = found.filter(|it| it.is_readable()).count() > level.in_strays;
        let keeps_all = !has_image || self.settings.all;
        let was_nested = self.is_nested;
        self.is_nested |= has_image;
        let mut strays = std::mem::take(&mut level.strays);
        strays.sort_unstable();
        let mut passed = 0;
        for at in strays {
            if at < passed {
                continue;
            }
            let (mark, head) = (self.listing.mark(), head(level, at)?);
            passed = at + 1;
            let wanted =
                starting(&head).filter(|it| it.is_packed() && (keeps_all || it.name == ZIP));
            let Some(wrapper) = wanted else { continue };
            let next = self.unwrap(level, wrapper, &head, at..level.device.size(), None)?;
            let mut inside = self.listing.split_off(mark);
            let is_intact = inside.remarks.is_empty();
            if let (Next::At(end), true) = (next, is_intact || !inside.found.is_empty()) {
                passed = passed.max(end);
            }
            inside.found.retain(|member| {
                let mut known = self.listing.since_mut(level.mark).iter_mut();
                let known = known.find(|it| is_same(&it.place, &member.place));
                let is_new = known.is_none();
                if let Some(known) = known.filter(|_| is_intact) {
                    known.place = member.place.clone();
                }
                is_new && keeps_all
            });
            if !inside.found.is_empty() {
                self.listing.append(inside);
            }
        }
        self.is_nested = was_nested;
        Ok(())
    }
}

fn is_same(one: &Place, other: &Place) -> bool {
    let key = |it: &Place| (it.offset, it.inner_offset, it.route.len());
    key(one) == key(other)
}
