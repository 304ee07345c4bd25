// SPDX-License-Identifier: GPL-2.0

//! Tells a raw dump from its bytes. Some columns of the spare area, the bad-block marker among them,
//! are 0xff in nearly every page, even where the data around them is not.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use super::layout::{NandLayout, PAGES};
use crate::format::Result;
use crate::source::Device;

/// How many bytes are looked at.
pub const SAMPLE: u64 = 512 << 10;

/// How far past a sample of erased flash one with data is looked for.
const REACH: u64 = 16 << 20;

const ERASED: u8 = 0xff;

/// The raw pages of common chips. Others are tried if the dump has a whole number of them.
const COMMON: [usize; 18] = [
    528, 2112, 2160, 2176, 2304, 4224, 4314, 4320, 4328, 4352, 8448, 8628, 8640, 8832, 8936, 17600,
    17664, 18048,
];

/// So many pages show a known layout, and so many one that is not.
const ENOUGH: usize = 8;
const PLENTY: usize = 32;

/// Whether an image of `len` bytes and its padding leave no room for spare bytes on its `device`.
pub fn is_ruled_out(len: Option<u64>, device: &Device) -> bool {
    len.is_some_and(|len| {
        [Some(len), len.checked_next_multiple_of(4096)].contains(&Some(device.size()))
    })
}

/// Parts of a device, each with its offset.
struct Sample {
    parts: Vec<(u64, Vec<u8>)>,
    /// The first page is the one that holds this.
    offset: u64,
    /// The device's.
    size: u64,
}

impl Sample {
    fn take(device: &Device, offset: u64) -> Result<Self> {
        let read = |start: u64, end: u64| {
            let mut bytes = vec![0; device.size().min(end).saturating_sub(start) as usize];
            device.skim(&mut bytes, start).map(|_| (start, bytes))
        };
        // No raw page is longer than this.
        let mut parts = vec![read(offset.saturating_sub(20 << 10), offset + SAMPLE)?];
        for start in (offset + SAMPLE..device.size().min(offset + REACH)).step_by(SAMPLE as usize) {
            let (_, last) = &parts[parts.len() - 1];
            if count(ERASED, last) <= last.len() / 4 * 3 {
                break;
            }
            parts.truncate(1);
            parts.push(read(start, start + SAMPLE)?);
        }
        Ok(Self {
            parts,
            offset,
            size: device.size(),
        })
    }

    /// Where the first page starts. A dump has a header, if whole pages lie between its image and its end.
    fn lead(&self, raw: usize) -> u64 {
        let lead = self.size % raw as u64;
        if self.offset % raw as u64 == lead {
            lead
        } else {
            0
        }
    }

    fn pages(&self, raw: usize) -> impl Iterator<Item = &[u8]> {
        let lead = self.lead(raw);
        let first = self.offset - (self.offset - lead) % raw as u64;
        self.parts.iter().flat_map(move |(start, bytes)| {
            let next = lead + start.saturating_sub(lead).next_multiple_of(raw as u64);
            let skipped = first.max(next) - start;
            (bytes.get(skipped as usize..).unwrap_or_default()).chunks_exact(raw)
        })
    }
}

fn count(byte: u8, bytes: &[u8]) -> usize {
    memchr::memchr_iter(byte, bytes).count()
}

/// If `device` is a dump around `offset`, the layouts that it may have, the likeliest first.
pub fn detect(device: &Device, offset: u64) -> Result<Option<Vec<NandLayout>>> {
    if device.size() < 4 << 10 {
        return Ok(None);
    }
    let sample = Sample::take(device, offset)?;
    let (mut layouts, mut is_dump) = (Vec::new(), false);
    for raw in raw_pages(device.size()) {
        let (is_common, is_whole) = (COMMON.contains(&raw), device.size() % raw as u64 == 0);
        let known = layouts.len();
        if is_whole || device.size().saturating_sub(offset) >= ((ENOUGH - 1) * raw) as u64 {
            is_dump |= by_erased_spare(&sample, raw, is_whole, &mut layouts);
        }
        if is_common && is_whole {
            layouts.extend(by_zeroed_spare(&sample, raw));
        }
        for layout in &mut layouts[known..] {
            layout.lead = sample.lead(raw) % layout.raw_len() as u64;
        }
    }
    layouts.sort_by_cached_key(|it| Reverse(interruptions(sample.pages(it.raw_len()), it)));
    let mut seen = HashSet::new();
    layouts.retain(|layout| seen.insert((layout.to_string(), layout.lead)));
    Ok((is_dump || !layouts.is_empty()).then_some(layouts))
}

/// The common sizes of a raw page, and the others that divide `size`, in order.
fn raw_pages(size: u64) -> BTreeSet<usize> {
    let mut sizes = BTreeSet::from(COMMON);
    for page in PAGES.map(|it| it as u64) {
        let (raws, mut add) = (page + page / 32..=page + page / 6, |raw| {
            _ = sizes.insert(raw as usize)
        });
        let divides = |it: &u64| size % it == 0;
        let counts = size.div_ceil(*raws.end())..=size / raws.start();
        // A small device has fewer counts of pages to try than there are sizes.
        match counts.end().saturating_sub(*counts.start()) < page / 8 {
            true => counts.filter(divides).for_each(|count| add(size / count)),
            false => raws.filter(divides).for_each(add),
        }
    }
    sizes.retain(|raw| raw % 2 == 0);
    sizes
}

/// Adds the layouts of `raw` bytes whose spare has all columns that are steadily 0xff. It says whether
/// those columns show a dump in any case. `is_whole` says that the device has whole pages.
fn by_erased_spare(
    sample: &Sample,
    raw: usize,
    is_whole: bool,
    layouts: &mut Vec<NandLayout>,
) -> bool {
    let page = raw.next_power_of_two() / 2;
    let columns = |skipped| {
        steady_columns(
            sample.pages(raw).skip(skipped),
            ERASED,
            raw - page + page / 8,
        )
    };
    let (steady, pages) = columns(0);
    // A small image has few pages. Those must have many such columns, or both of the marker's.
    let has_marker = pages > 2 && steady.starts_with(&[page, page + 1]);
    let is_clear = is_whole && (has_marker || (pages > 1 && steady.len() >= 8));
    if steady.is_empty() || (pages < ENOUGH && !is_clear) {
        return false;
    }
    // If a dump is only a file of the image, not all of its columns reach back to the superblock.
    let (mut later, later_pages) = columns(pages / 2);
    later.retain(|column| later_pages >= ENOUGH && steady.binary_search(column).is_err());
    let has = |columns: &[usize], column: usize| columns.binary_search(&column).is_ok();
    let repeats_at = |period: usize| {
        let before = || {
            steady
                .iter()
                .map(move |column| (column + raw - period) % raw)
        };
        before().all(|it| has(&later, it) || has(&steady, it)) && before().any(|it| has(&later, it))
    };
    if !later.is_empty() && (1..raw).any(|period| raw % period == 0 && repeats_at(period)) {
        return false;
    }
    layouts.extend(NandLayout::all_of(raw).into_iter().filter(|layout| {
        let is_spare = |column: &&usize| layout.is_spare(**column);
        steady.iter().all(|it| is_spare(&it))
            && later.iter().filter(is_spare).count() <= steady.len() / 8
    }));
    // Records of a file may have such a column too, but then also at the period of the data.
    pages >= PLENTY
        && is_whole
        && later.is_empty()
        && steady.len() <= raw - page
        && steady_columns(sample.pages(page), ERASED, page / 4)
            .0
            .is_empty()
}

/// Some readers give zeros for the spare. Those are too common to tell a dump by, unless they are
/// exactly its spare.
fn by_zeroed_spare(sample: &Sample, raw: usize) -> Option<NandLayout> {
    let page = raw.next_power_of_two() / 2;
    let (steady, pages) = steady_columns(sample.pages(raw), 0, raw - page + page / 4);
    let mut layouts = NandLayout::all_of(raw).into_iter();
    layouts.find(|it| {
        pages >= ENOUGH && steady.len() == raw - page && steady.iter().all(|&at| it.is_spare(at))
    })
}

/// The columns that hold `byte` in nearly all pages with data, and how many pages those are. One with
/// more than `most` such bytes is left out, as is one of zeros, or of erased flash.
fn steady_columns<'a>(
    pages: impl Iterator<Item = &'a [u8]>,
    byte: u8,
    most: usize,
) -> (Vec<usize>, usize) {
    let mut pages =
        pages.filter(|page| count(byte, page) <= most && page[1..] != page[..page.len() - 1]);
    let first = pages.next().unwrap_or_default();
    let mut misses = Vec::from_iter(memchr::memchr_iter(byte, first).map(|column| (column, 0)));
    let mut seen = 1;
    while let Some(page) = (!misses.is_empty()).then(|| pages.next()).flatten() {
        seen += 1;
        misses.retain_mut(|(column, misses)| {
            *misses += usize::from(page[*column] != byte);
            *misses <= (seen - 1) / ENOUGH
        });
    }
    (misses.into_iter().map(|(column, _)| column).collect(), seen)
}

/// How much more often the spare runs of `layout` break a run of equal bytes than they continue one.
fn interruptions<'a>(pages: impl Iterator<Item = &'a [u8]>, layout: &NandLayout) -> i64 {
    const AROUND: usize = 4;
    let (pages, mut score) = (Vec::from_iter(pages), 0);
    for pair in pages.windows(2) {
        for (_, spare) in layout.columns() {
            let before = &pair[0][spare.start - AROUND..spare.start];
            let after = pair[0][spare.end..].iter().chain(pair[1]).take(AROUND);
            let is_same = |byte: &u8| *byte == before[0];
            if before.iter().chain(after).all(is_same) && !pair[0].iter().all(is_same) {
                score += if pair[0][spare].iter().all(is_same) {
                    -1
                } else {
                    1
                };
            }
        }
    }
    score
}
