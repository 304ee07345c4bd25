// SPDX-License-Identifier: GPL-2.0

//! Random access to images from mksquashfs: the answers are right, and their cost does not grow.

#![cfg(feature = "squashfs")]

use std::cell::Cell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use zrofs_image::codec::Codec;
use zrofs_image::format::{Data, Flow, Inode, Location, Options, Result, Source, Unit, Volume};
use zrofs_image::source::{Chunk, HostSource};

const BLOCK: u64 = 4096;

/// Counts requests for small chunks, which measures how many bytes the format code walks over.
struct Counting {
    source: HostSource,
    requests: Cell<usize>,
}

impl Source for Counting {
    type Chunk = Chunk;

    fn size(&self, device: u16) -> Option<u64> {
        self.source.size(device)
    }

    fn stored(&self, at: Location) -> Result<Chunk> {
        self.requests.set(self.requests.get() + 1);
        self.source.stored(at)
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Chunk, u32)> {
        self.requests.set(self.requests.get() + 1);
        self.source.decoded(unit, offset)
    }

    fn supports(&self, codec: Codec) -> bool {
        self.source.supports(codec)
    }
}

struct Mounted {
    source: Counting,
    volume: Volume,
    root: Inode,
}

impl Mounted {
    fn new(fill: impl FnOnce(&Path)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (tree, image) = (folder.path().join("tree"), folder.path().join("image"));
        fs::create_dir(&tree).unwrap();
        fill(&tree);
        let mut command = Command::new("mksquashfs");
        command.args([&tree, &image]);
        command.args("-quiet -no-progress -mem 64M -comp lz4 -b 4K".split(' '));
        assert!(command.status().unwrap().success());

        let mut source = HostSource::new(fs::read(image).unwrap());
        source.set_chunk_size(61.try_into().unwrap());
        let requests = Cell::new(0);
        let source = Counting { source, requests };
        let volume = Volume::open(&source, &Options::default()).unwrap();
        assert!(source.requests.get() < 20, "mounting reads too much");
        let root = volume.root(&source).unwrap();
        Self {
            source,
            volume,
            root,
        }
    }

    fn lookup(&self, name: &str) -> Option<u64> {
        self.volume
            .lookup(&self.source, &self.root, name.as_bytes())
            .unwrap()
    }

    fn inode(&self, name: &str) -> Inode {
        self.volume
            .inode(&self.source, self.lookup(name).unwrap())
            .unwrap()
    }

    /// The requests of a second run of `work`, when the first has left its checkpoints.
    fn settled_cost(&self, work: impl Fn()) -> usize {
        work();
        self.source.requests.set(0);
        work();
        self.source.requests.get()
    }
}

/// 200 numbers below `limit`, in no order.
fn scattered(limit: u64) -> impl Iterator<Item = u64> {
    (1..=200).map(move |step: u64| (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % limit)
}

fn assert_flat(cost: impl Fn(u64) -> usize, size: u64) {
    let (small, large) = (cost(size), cost(10 * size));
    assert!(large < small * 3 / 2, "{small} requests became {large}");
}

#[test]
fn far_blocks_are_found_at_a_flat_cost() {
    // One block in five has data, which is its own number. The others are holes.
    let content = |block: u64| if block % 5 == 0 { block + 1 } else { 0 };
    let cost = |blocks: u64| {
        let image = Mounted::new(|tree| {
            let file = File::create(tree.join("file")).unwrap();
            file.set_len(blocks * BLOCK).unwrap();
            for block in (0..blocks).step_by(5) {
                file.write_all_at(&content(block).to_le_bytes(), block * BLOCK)
                    .unwrap();
            }
        });
        let inode = image.inode("file");
        image.settled_cost(|| {
            for block in scattered(blocks) {
                let mut found = [0xff; 8];
                let mut read = |extent: &_| {
                    image
                        .source
                        .read_extent(extent, block * BLOCK, &mut found)?;
                    Ok(Flow::Stop)
                };
                image
                    .volume
                    .map(&image.source, &inode, block * BLOCK + 9, &mut read)
                    .unwrap();
                assert_eq!(u64::from_le_bytes(found), content(block));
            }
        })
    };
    assert_flat(cost, 2000);
}

#[test]
fn huge_directories_are_searched_and_resumed_at_a_flat_cost() {
    let name = |number: u64| format!("{number:-<250}");
    let cost = |count: u64| {
        let image = Mounted::new(|tree| {
            (0..count).for_each(|number| fs::write(tree.join(name(number)), "").unwrap());
        });
        let list = |position, most| {
            let mut entries = Vec::new();
            let listed =
                image
                    .volume
                    .read_dir(&image.source, &image.root, position, &mut |entry| {
                        entries.push((
                            String::from_utf8(entry.name.to_vec()).unwrap(),
                            entry.id,
                            entry.next,
                        ));
                        Ok(if entries.len() == most {
                            Flow::Stop
                        } else {
                            Flow::Continue
                        })
                    });
            listed.map(|()| entries).unwrap()
        };
        let all = list(0, usize::MAX);
        let mut names: Vec<_> = (0..count).map(name).collect();
        names.sort();
        assert!(all.iter().map(|entry| &entry.0).eq(&names));
        assert_eq!(list(all.last().unwrap().2, 1), []);

        image.settled_cost(|| {
            for index in scattered(count - 1).map(|index| index as usize) {
                let (name, id, next) = &all[index];
                assert_eq!(image.lookup(name), Some(*id));
                assert_eq!(image.lookup(&format!("{name}x")), None);
                assert_eq!(list(*next, 1), all[index + 1..][..1]);
                assert_eq!(list(next - 1, 1), all[index..][..1]);
            }
        })
    };
    assert_flat(cost, 1500);
}

#[test]
fn following_units_are_the_later_files_fragments() {
    let names = ["a", "b", "c", "d"];
    let image = Mounted::new(|tree| {
        for name in names {
            fs::write(tree.join(name), name.repeat(3000)).unwrap();
        }
    });
    let mut fragments = Vec::new();
    for name in names {
        let mapped = image
            .volume
            .map(&image.source, &image.inode(name), 0, &mut |extent| {
                let Data::Encoded { unit, .. } = &extent.data else {
                    panic!("{extent:?}")
                };
                assert!(unit.shared);
                fragments.push(unit.start);
                Ok(Flow::Continue)
            });
        mapped.unwrap();
    }
    for (index, name) in names.iter().enumerate() {
        let mut following = Vec::new();
        let listed = image
            .volume
            .following_units(&image.source, &image.inode(name), &mut |unit| {
                following.push(unit.start);
                Ok(Flow::Continue)
            });
        listed.unwrap();
        assert_eq!(following, fragments[index + 1..]);
    }
}
