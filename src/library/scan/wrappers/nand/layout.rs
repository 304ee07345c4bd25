// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a raw page are data, and a dump without the others.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use crate::format::{unless_damaged, Result};
use crate::scan::doubt::Doubt;
use crate::scan::wrappers::interface::Reading;
use crate::source::{Device, ReadAt};

/// The data in a page, or in each of the parts that some controllers split one into.
pub const PAGES: [usize; 6] = [512, 1024, 2048, 4096, 8192, 16384];

/// Huawei's controllers put an ECC and the bad-block marker in the middle of the data.
const HUAWEI: [(usize, usize); 3] = [(1040, 14), (994, 2), (14, 48)];

/// The most that a stated layout may add up to.
const LARGEST: usize = 1 << 20;

/// How many pages are read at once.
const STEP: u64 = 64;

/// Whether a file is a raw NAND dump.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Nand {
    /// That is told from its bytes.
    #[default]
    Detect,
    /// It is none. UBI still finds spare bytes, by its checksums.
    None,
    /// It is one, with this layout.
    Layout(NandLayout),
}

/// The runs of a raw page: so many bytes of data, then so many others, and so on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NandLayout {
    runs: Vec<(usize, usize)>,
    /// How many bytes come before the first page.
    pub(super) lead: u64,
}

impl FromStr for Nand {
    type Err = &'static str;

    /// Takes `auto`, `none`, `2048+64`, `4x(512+16)`, or more runs such as `1040+14+994+2+14+48`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const USAGE: &str =
            "give auto, none, or the bytes of data and of spare in turn, as in 2048+64";
        let text = text.to_ascii_lowercase().replace([' ', '(', ')'], "");
        match &text[..] {
            "auto" => return Ok(Self::Detect),
            "none" => return Ok(Self::None),
            _ => {}
        }
        // A page in equal parts reads as pages of the size of one.
        let (count, runs) = text.split_once(['x', '*']).unwrap_or(("1", &text));
        let number = |it: &str| it.parse().ok().filter(|it| (1..=LARGEST).contains(it));
        let numbers: Option<Vec<usize>> =
            number(count).and(runs.split(['+', ',']).map(number).collect());
        let numbers = numbers.filter(|it| it.len() % 2 == 0 && it.iter().sum::<usize>() <= LARGEST);
        let runs = numbers
            .ok_or(USAGE)?
            .chunks(2)
            .map(|it| (it[0], it[1]))
            .collect();
        Ok(Self::Layout(NandLayout::new(runs)))
    }
}

impl fmt::Display for NandLayout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self
            .runs
            .iter()
            .map(|(data, spare)| format!("{data}+{spare}"));
        f.write_str(&Vec::from_iter(runs).join("+"))
    }
}

impl NandLayout {
    fn new(runs: Vec<(usize, usize)>) -> Self {
        Self { runs, lead: 0 }
    }

    /// The known layouts of a raw page of `raw` bytes, the commonest first.
    pub(crate) fn all_of(raw: usize) -> Vec<Self> {
        let Some(page) = PAGES
            .into_iter()
            .rfind(|&page| page < raw && raw - page <= page / 4)
        else {
            return Vec::new();
        };
        let parts = PAGES
            .into_iter()
            .rev()
            .filter(|&part| part <= page && raw % (page / part) == 0);
        let mut layouts: Vec<_> = parts
            .map(|part| Self::new(vec![(part, raw / (page / part) - part)]))
            .collect();
        let huawei = Self::new(HUAWEI.into());
        if huawei.raw_len() == raw {
            layouts.insert(1, huawei);
        }
        layouts
    }

    pub(crate) fn raw_len(&self) -> usize {
        self.runs.iter().map(|(data, spare)| data + spare).sum()
    }

    pub(crate) fn data_len(&self) -> usize {
        self.runs.iter().map(|(data, _)| data).sum()
    }

    /// The data and the spare of each run, as columns of a raw page.
    pub(super) fn columns(&self) -> impl Iterator<Item = (Range<usize>, Range<usize>)> + '_ {
        self.runs.iter().scan(0, |at, (data, spare)| {
            let (start, middle) = (*at, *at + data);
            *at = middle + spare;
            Some((start..middle, middle..*at))
        })
    }

    /// Whether this byte of a row of raw pages is no data.
    pub(super) fn is_spare(&self, column: usize) -> bool {
        self.columns()
            .any(|(_, spare)| spare.contains(&(column % self.raw_len())))
    }

    /// Where the byte of data at `offset` is, from the first page on.
    fn stored_at(&self, offset: u64) -> u64 {
        let (page, mut within) = (
            offset / self.data_len() as u64,
            offset % self.data_len() as u64,
        );
        let column = self.columns().find_map(|(data, _)| {
            let column = data.start as u64 + within;
            within = within.saturating_sub(data.len() as u64);
            (column < data.end as u64).then_some(column)
        });
        page * self.raw_len() as u64 + column.unwrap_or(0)
    }

    /// The data of `dump`.
    pub(crate) fn strip(&self, dump: &Device) -> Device {
        Device::new(Arc::new(Stripped {
            dump: dump.clone().skip(self.lead),
            layout: self.clone(),
        }))
    }

    pub(crate) fn reading(&self, dump: &Device) -> Reading {
        let (layout, own, raw) = (self.clone(), self.clone(), dump.clone());
        Reading {
            label: format!("NAND dump ({self})"),
            device: self.strip(dump),
            stored_at: Box::new(move |at| layout.lead + layout.stored_at(at)),
            doubt: Some(Doubt::by_range(move |image| own.bad_block(&raw, image))),
        }
    }

    /// A writer skips a bad block, so what follows one is not where the image expects it.
    fn bad_block(&self, dump: &Device, image: Range<u64>) -> Result<Option<String>> {
        let data_len = self.data_len();
        let marker = if data_len == 512 { 517 } else { data_len };
        let pages = image.start.div_ceil(data_len as u64)..image.end.div_ceil(data_len as u64);
        let starts = pages.map(|page| self.lead + page * self.raw_len() as u64);
        let (mut marked, mut clear) = (Vec::new(), 0);
        for at in starts.filter(|_| self.is_spare(marker)) {
            match unless_damaged(dump.read_array(at + marker as u64))? {
                // One flipped bit is no mark.
                Some([byte]) if byte.count_zeros() > 1 => marked.push(at),
                _ => clear += 1,
            }
        }
        // Where most pages have something there, it is no marker.
        let first = marked.first().filter(|_| marked.len() <= clear);
        Ok(first.map(|at| format!("the NAND page at {at} within it is marked bad")))
    }
}

struct Stripped {
    dump: Device,
    layout: NandLayout,
}

impl ReadAt for Stripped {
    fn size(&self) -> u64 {
        let raw = self.layout.raw_len() as u64;
        let last = (self.dump.size() % raw) as usize;
        let in_last = self
            .layout
            .columns()
            .map(|(data, _)| data.end.min(last).saturating_sub(data.start));
        self.dump.size() / raw * self.layout.data_len() as u64 + in_last.sum::<usize>() as u64
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result {
        let (raw, page) = (self.layout.raw_len(), self.layout.data_len() as u64);
        let mut pages = Vec::new();
        while !buffer.is_empty() {
            let end = (offset + buffer.len() as u64).min((offset / page + STEP) * page);
            let start = offset / page * raw as u64;
            pages.resize((self.layout.stored_at(end - 1) + 1 - start) as usize, 0);
            self.dump.read_at(&mut pages, start)?;
            let mut skipped = (offset % page) as usize;
            for page in pages.chunks(raw) {
                for (data, _) in self.layout.columns() {
                    let data = &page[data.start.min(page.len())..data.end.min(page.len())];
                    let wanted = &data[skipped.min(data.len())..];
                    skipped -= data.len() - wanted.len();
                    let (room, rest) = std::mem::take(&mut buffer).split_at_mut(wanted.len());
                    room.copy_from_slice(wanted);
                    buffer = rest;
                }
            }
            offset = end;
        }
        Ok(())
    }
}
