// SPDX-License-Identifier: GPL-2.0

//! Readers, replayed against a model of the kernel's readahead.

use std::collections::BTreeSet;
use std::ops::Range;

use zrofs::codec::Codec;
use zrofs::plan::readahead::{Capacity, State};
use zrofs::plan::tuning::SMALL_UNIT;
use zrofs::plan::{Cover, Kind, Window};

use crate::model::File;
use crate::{len, GIB, KIB, MIB, PAGES};

const DEFAULT: u64 = 128 * KIB;
/// What one LZ4 pcluster of 16 KiB holds at most.
const LONG: u64 = 3_900_001;

/// One open file, and what `mm/readahead.c` does for it.
struct Reader {
    file: File,
    page: u64,
    /// Linux 7.3 ends a window on a multiple of its folios' size, and 6.12 does not.
    folio: u64,
    state: State,
    capacity: Capacity,
    /// What is cached. These readers never come back to an earlier run.
    cached: Range<u64>,
    /// The pages that have `PG_readahead`.
    marks: BTreeSet<u64>,
    windows: Vec<Window>,
    decoded: u64,
}

impl Reader {
    fn new(unit: u64, size: u64, page: u64, folio: u64) -> Self {
        let codec = if unit % 4096 == 0 {
            Codec::Zstd
        } else {
            Codec::Lz4
        };
        Self {
            file: File::of_units(size / unit, unit, 4096, 0, codec),
            page,
            folio,
            state: State {
                start: 0,
                size: 0,
                async_size: 0,
                limit: DEFAULT,
                default_limit: DEFAULT,
                last_read: None,
            },
            capacity: Capacity {
                workers: 2,
                backlog: 0,
                memory: 8 * GIB,
            },
            cached: 0..0,
            marks: BTreeSet::new(),
            windows: Vec::new(),
            decoded: 0,
        }
    }

    /// `->readahead`, as the engine serves it.
    fn fill(&mut self, bytes: Range<u64>) {
        let (file, page) = (&self.file, self.page);
        let bytes = bytes.start..bytes.end.min(file.size().next_multiple_of(page));
        if bytes.is_empty() {
            return;
        }
        let window = self.state.window(bytes, page);
        self.state.adapt(&window, || self.capacity);
        let cover = Cover::new(&window, file.size(), page, &mut |at, to| file.map(at, to));
        if window.kind.is_speculative() {
            self.state.advance(cover.kept.end);
        }

        let parts = cover.steps.iter().map(|step| step.part(&cover.written));
        self.decoded += parts.map(|part| len(&part)).sum::<u64>();
        if !(self.cached.start..=self.cached.end).contains(&cover.kept.start) {
            self.cached.start = cover.kept.start;
        }
        self.cached.end = cover.kept.end;
        self.windows.push(window);
    }

    /// `page_cache_ra_order`.
    fn start_window(&mut self, start: u64, size: u64, async_size: u64) {
        (self.state.start, self.state.size, self.state.async_size) = (start, size, async_size);
        if async_size != 0 {
            self.marks.insert(start + size - async_size);
        }
        self.fill(start..start + size);
    }

    /// `page_cache_async_ra`, if the page has a mark.
    fn pass(&mut self, position: u64) {
        if !self.marks.remove(&position) {
            return;
        }
        let State { size, limit, .. } = self.state;
        let start = self.state.start + size;
        assert_eq!(position, start - self.state.async_size, "the mark is lost");
        let next = match size {
            _ if size < limit / 16 => 4 * size,
            _ if size <= limit / 2 => 2 * size,
            _ => limit,
        };
        let end = start + size.max(next);
        let aligned = end - end % self.folio.min(1 << limit.trailing_zeros());
        let size = if aligned > start { aligned } else { end } - start;
        self.start_window(start, size, size);
    }

    /// `read` of one page.
    fn read(&mut self, position: u64) {
        if !self.cached.contains(&position) {
            match position == 0 || self.state.last_read == Some(position) {
                true => self.start_window(position, 2 * self.page, self.page),
                false => self.fill(position..position + self.page),
            }
        }
        self.pass(position);
        self.state.last_read = Some(position + self.page);
    }

    /// `filemap_fault`.
    fn fault(&mut self, position: u64) {
        if self.cached.contains(&position) {
            return self.pass(position);
        }
        let (limit, page) = (self.state.limit, self.page);
        let start = position.saturating_sub(limit / 2);
        self.start_window(start, limit, limit / page / 4 * page);
    }

    /// Goes through `bytes`, and returns the most that was ever read ahead.
    fn stream(&mut self, bytes: Range<u64>, touch: fn(&mut Self, u64)) -> u64 {
        let positions = bytes.start..bytes.end.min(self.file.size());
        let ahead = positions.step_by(self.page as usize).map(|position| {
            touch(self, position);
            self.cached.end - position
        });
        ahead.max().unwrap()
    }

    fn last_window(&self) -> u64 {
        len(&self.windows.last().unwrap().bytes)
    }
}

/// For each page size, on both kernels.
fn readers(unit: u64, size: u64) -> impl Iterator<Item = Reader> {
    let kernels = |page| [(page, page), (page, 256 * KIB)];
    let all = PAGES.into_iter().flat_map(kernels);
    all.map(move |(page, folio)| Reader::new(unit, size, page, folio))
}

#[test]
fn windows_keep_their_bound_over_gigabytes() {
    for unit in [20_001, 128 * KIB, MIB, LONG, 12 * MIB + 1] {
        for mut reader in readers(unit, 3 * GIB) {
            let ahead = reader.stream(0..3 * GIB, Reader::read);
            let widest = reader.windows.iter().map(|it| len(&it.bytes)).max();
            let trimmed = (4 * MIB).checked_sub(widest.unwrap());
            assert!(trimmed.is_some_and(|it| it < reader.folio), "unit {unit}");
            assert!(ahead <= 2 * (4 * MIB + unit + reader.page), "unit {unit}");
            let waits = reader.windows.iter().filter(|it| it.kind != Kind::Async);
            assert_eq!(waits.count(), 1, "unit {unit}");
            // A window ends inside a unit, which the next decodes again up to that place. That is
            // less than a page, unless the unit is so small that windows do not go on to its end.
            let again = if unit <= SMALL_UNIT {
                unit.max(reader.page) + unit
            } else {
                reader.page
            };
            let most = reader.file.size() + reader.windows.len() as u64 * again;
            assert!(reader.decoded <= most, "unit {unit}");
        }
    }
}

#[test]
fn windows_grow_with_the_workers() {
    for (workers, wanted) in [(1, 4), (2, 4), (3, 4), (4, 8), (16, 16)] {
        for mut reader in readers(128 * KIB, GIB) {
            reader.capacity.workers = workers;
            reader.stream(0..64 * MIB, Reader::read);
            assert_eq!(reader.last_window(), wanted * MIB);
        }
    }
}

#[test]
fn windows_shrink_with_the_memory_and_grow_again() {
    for default in [DEFAULT, 8 * MIB] {
        for mut reader in readers(128 * KIB, GIB) {
            (reader.state.limit, reader.state.default_limit) = (default, default);
            let wide = default.max(4 * MIB);
            let phases = [
                (GIB, wide),
                (16 * MIB, 512 * KIB),
                (0, DEFAULT),
                (GIB, wide),
            ];
            for (number, (memory, wanted)) in (0..).zip(phases) {
                reader.capacity.memory = memory;
                reader.stream(number * 64 * MIB..(number + 1) * 64 * MIB, Reader::read);
                assert_eq!(reader.last_window(), wanted);
            }
        }
    }
}

#[test]
fn windows_shrink_under_a_backlog() {
    for mut reader in readers(128 * KIB, GIB) {
        reader.stream(0..32 * MIB, Reader::read);
        reader.capacity.backlog = 5 * MIB;
        reader.stream(32 * MIB..64 * MIB, Reader::read);
        assert_eq!(reader.last_window(), DEFAULT);
    }
}

#[test]
fn one_large_read_keeps_the_window_that_the_core_gave_it() {
    for unit in [128 * KIB, LONG] {
        for mut reader in readers(unit, GIB) {
            let start = 3 * unit.next_multiple_of(MIB);
            reader.start_window(start, MIB, MIB / 2);
            // `prev_pos` is not set until the call returns.
            reader.stream(start..256 * MIB, Reader::pass);
            assert!(reader.windows.len() > 32);
            let widths = reader.windows.iter().map(|it| len(&it.bytes));
            assert!(widths.clone().all(|it| it <= MIB), "unit {unit}");
            assert!(unit == LONG || widths.min() == Some(MIB));
        }
    }
}

#[test]
fn one_long_read_from_the_start_keeps_the_bound_of_a_stream() {
    for unit in [128 * KIB, LONG] {
        for mut reader in readers(unit, GIB) {
            reader.start_window(0, MIB, MIB / 2);
            let ahead = reader.stream(0..256 * MIB, Reader::pass);
            assert!(reader.windows.len() > 30);
            assert!(reader.windows.iter().all(|it| len(&it.bytes) <= 4 * MIB));
            assert!(ahead <= 2 * (4 * MIB + unit + reader.page), "unit {unit}");
        }
    }
}

#[test]
fn a_seek_ends_the_wide_window() {
    for mut reader in readers(128 * KIB, GIB) {
        reader.stream(0..32 * MIB, Reader::read);
        reader.read(500 * MIB);
        assert_eq!(reader.windows.last().unwrap().kind, Kind::Demand);
        assert_eq!(reader.state.limit, DEFAULT);
    }
}

#[test]
fn page_faults_keep_the_default() {
    for unit in [128 * KIB, LONG] {
        for mut reader in readers(unit, GIB) {
            // A loader reads the header of what it then maps.
            reader.state.last_read = Some(832);
            reader.fault(100 * MIB);
            assert_eq!(reader.windows[0].fault, Some(100 * MIB));
            reader.stream(100 * MIB..GIB, Reader::fault);
            assert!(reader.windows.iter().all(|it| len(&it.bytes) <= DEFAULT));
        }
    }
}
