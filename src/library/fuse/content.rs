// SPDX-License-Identifier: GPL-2.0

//! Reads, and what is decoded ahead of them.
//!
//! The kernel keeps only two requests of a reader under way, which would leave all other cores idle.
//! So workers decode what comes next: large units one by one, and small ones a *slab* at a time,
//! which is an aligned range of their file.

use std::ops::Range;
use std::sync::mpsc::{sync_channel, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread;

use super::assemble::{assemble, cached_unit, Parts, SMALL_UNIT};
use super::decoded::{Decoded, Item, Key, Slot};
use super::recent::Recent;
use super::streams::{Stream, REQUEST};
use crate::format::{Data, Flow, Inode, Location, Result, Unit};
use crate::image::ImageReader;

const SLAB: u64 = REQUEST;

/// How far ahead of a reader each worker may be.
const AHEAD_PER_WORKER: u64 = 1 << 20;

/// What does not fit in the queue is left to the reader.
const QUEUE: usize = 1024;

enum Work {
    Unit(Unit),
    Slab(Arc<Stream>, Range<u64>),
}

struct Job {
    key: Key,
    slot: Slot,
    work: Work,
}

/// What the workers share with the readers.
struct Decoder {
    image: ImageReader,
    cache: Decoded,
}

impl Decoder {
    fn make(&self, work: &Work) -> Result<Vec<u8>> {
        let image = self.image.inodes();
        match work {
            Work::Unit(unit) => image.source.decode(unit, unit.decoded.capacity()),
            Work::Slab(stream, range) => {
                let mut parts = Parts::default();
                assemble(image, &self.cache, &stream.inode, range.clone(), &mut parts)?;
                Ok(parts.into_vec())
            }
        }
    }

    fn work(&self, queue: &Mutex<Receiver<Job>>) {
        let next = || queue.lock().expect("a worker panicked").recv();
        while let Ok(Job { key, slot, work }) = next() {
            // A reader that has got there first holds it too, or has let the cache drop it.
            if Arc::strong_count(&slot) == 2 {
                // Whoever wants those bytes is told of a failure.
                let _ = self.cache.fill(&key, &slot, || self.make(&work));
            }
        }
    }
}

/// The shared unit that was used last, and the one that is stored after it.
#[derive(Default)]
struct Order {
    recent: Option<Location>,
    expected: Option<Location>,
}

pub struct Content {
    decoder: Arc<Decoder>,
    streams: Recent<Stream>,
    order: Mutex<Order>,
    /// The workers end when this is dropped.
    queue: SyncSender<Job>,
    workers: usize,
    widest: u64,
}

impl Content {
    pub fn new(image: ImageReader, workers: usize, cache_bytes: usize) -> Self {
        let cache = Decoded::new(cache_bytes);
        let decoder = Arc::new(Decoder { image, cache });
        let (queue, jobs) = sync_channel(QUEUE);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..workers {
            let (decoder, jobs) = (Arc::clone(&decoder), Arc::clone(&jobs));
            // With fewer threads it only takes longer.
            let _ = (thread::Builder::new().name("zrofs-ahead".into()))
                .spawn(move || decoder.work(&jobs));
        }
        Self {
            decoder,
            streams: Recent::default(),
            order: Mutex::default(),
            queue,
            workers,
            // Several readers must not push each other's bytes out.
            widest: (AHEAD_PER_WORKER * workers as u64).min(cache_bytes as u64 / 8),
        }
    }

    fn stream(&self, id: u64) -> Result<Arc<Stream>> {
        let open = || self.decoder.image.inodes().inode(id).map(Stream::new);
        (self.streams).get(id, open, |it| it.inode.attributes.size > REQUEST)
    }

    /// All of a range that lies within the file, or a failure. The kernel would take a part for the
    /// end of the file. After a failure it asks for each page by itself.
    pub fn read(&self, id: u64, offset: u64, len: u32) -> Result<Parts> {
        let (image, cache) = (self.decoder.image.inodes(), &self.decoder.cache);
        let stream = self.stream(id)?;
        let (inode, size) = (&stream.inode, stream.inode.attributes.size);
        let range = offset.min(size)..offset.saturating_add(len.into()).min(size);
        let ahead = stream.advance(&range, self.widest);
        let mut parts = Parts::default();
        let has_small_units = image.volume.summary.unit_size <= SMALL_UNIT;
        if has_small_units && inode.attributes.compressed && size > REQUEST {
            let starts = (ahead.start.next_multiple_of(SLAB)..ahead.end).step_by(SLAB as usize);
            for (item, work) in starts.map(|start| slab(&stream, start)) {
                self.start(item, work);
            }
            self.read_slabs(&stream, range, &mut parts)?;
        } else {
            // Damage further on is not this read's.
            let _ = image.for_each_extent(inode, ahead, |extent, _| {
                cached_unit(extent).inspect(|unit| self.start_unit(unit));
                Ok(Flow::Continue)
            });
            assemble(image, cache, inode, range, &mut parts)?;
        }
        parts
            .shared
            .inspect(|&unit| self.follow_shared(inode, unit));
        Ok(parts)
    }

    fn read_slabs(&self, stream: &Arc<Stream>, mut range: Range<u64>, parts: &mut Parts) -> Result {
        let Decoder { image, cache } = &*self.decoder;
        while !range.is_empty() {
            let start = range.start - range.start % SLAB;
            let part = range.start..range.end.min(start + SLAB);
            let within = (part.start - start) as usize..(part.end - start) as usize;
            range.start = part.end;
            let (item, work) = slab(stream, start);
            let is_whole = |slot: &Slot| {
                cache
                    .fill(&item.key, slot, || self.decoder.make(&work))
                    .is_ok()
            };
            match cache.take_if_present(&item, within.len()).filter(is_whole) {
                Some(slot) => parts.push_cached(slot, within),
                None => assemble(image.inodes(), cache, &stream.inode, part, parts)?,
            }
        }
        Ok(())
    }

    /// Small files are packed in the order of their directories. Once a reader has gone from one
    /// shared unit to the next, those that follow are decoded.
    fn follow_shared(&self, inode: &Inode, used: Location) {
        let order = || self.order.lock().expect("a request panicked");
        let is_in_order = {
            let mut order = order();
            if order.recent.replace(used) == Some(used) {
                return;
            }
            order.expected == Some(used)
        };
        let (image, mut seen) = (self.decoder.image.inodes(), 0);
        let _ = image
            .volume
            .following_units(image.source, inode, &mut |unit: &Unit| {
                if seen == 0 {
                    order().expected = Some(unit.start);
                }
                seen += 1;
                if is_in_order && unit.decoded.capacity() > SMALL_UNIT {
                    self.start_unit(unit);
                }
                Ok(if is_in_order && seen < self.workers {
                    Flow::Continue
                } else {
                    Flow::Stop
                })
            });
    }

    fn start_unit(&self, unit: &Unit) {
        if !unit.is_nested() {
            self.start(Item::of_unit(unit), Work::Unit(unit.clone()));
        }
    }

    fn start(&self, item: Item, work: Work) {
        if let Some(slot) = self.decoder.cache.reserve(&item) {
            let key = item.key;
            let _ = self.queue.try_send(Job { key, slot, work });
        }
    }

    /// The first offset from `offset` on that lies in a hole, or that does not. The end of a file
    /// counts as a hole.
    pub fn seek(&self, id: u64, offset: u64, wants_hole: bool) -> Result<Option<u64>> {
        let stream = self.stream(id)?;
        let (size, mut found) = (stream.inode.attributes.size, None);
        (self.decoder.image.inodes()).for_each_extent(
            &stream.inode,
            offset..size,
            |extent, part| {
                found = (matches!(extent.data, Data::Hole) == wants_hole).then_some(part.start);
                Ok(found.map_or(Flow::Continue, |_| Flow::Stop))
            },
        )?;
        Ok(found.or((wants_hole && offset < size).then_some(size)))
    }
}

fn slab(stream: &Arc<Stream>, start: u64) -> (Item, Work) {
    let end = (start + SLAB).min(stream.inode.attributes.size);
    let item = Item {
        key: Key::Slab(stream.inode.id, start),
        len: (end - start) as usize,
        is_shared: false,
    };
    (item, Work::Slab(Arc::clone(stream), start..end))
}
