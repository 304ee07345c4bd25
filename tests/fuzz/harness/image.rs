// SPDX-License-Identifier: GPL-2.0

//! Asks an image everything that the module would, within a budget.
//!
//! The control bytes are: the chunk size for a second reading, how many extra devices there are and
//! the [`QUICK`] flag, log2 of the `blocksize` option, and a seed for all that is chosen or forged.

use std::fmt::{Display, Write};
use std::hash::Hasher;
use std::num::NonZeroUsize;
use std::rc::Rc;

use fastrand::Rng;
use zrofs_image::format::{
    ClusterQuery, Data, DirEntry, Error, Extent, Flow, Inode, Kind, Options, Result, Signature,
    Source, Unit, Volume,
};

use super::answers::{assert_agree, digest, verdict, Answer, Digest};
use super::source::MemorySource;
use super::{command, CONTROL_LEN};

/// Asks for the small budget.
pub const QUICK: u8 = 0x80;

#[derive(Clone, Copy)]
struct Budget {
    /// Inodes that are visited.
    inodes: usize,
    /// Entries taken from each listing of a directory.
    entries: usize,
    /// Items taken from each listing of extents, units or xattrs.
    items: usize,
}

const LARGE: Budget = Budget {
    inodes: 200,
    entries: 1000,
    items: 40,
};
const SMALL: Budget = Budget {
    inodes: 4,
    entries: 8,
    items: 3,
};

/// Bytes read from each end of an extent.
const SAMPLE: usize = 64;
/// The longest xattr value that Linux passes.
const XATTR_MAX: usize = 64 << 10;

pub fn run(format: &'static str, control: [u8; CONTROL_LEN], bytes: &[u8]) -> Result {
    let whole = ask(format, control, bytes, None);
    if let Some(size) = NonZeroUsize::new(control[0].into()) {
        assert_agree(&whole, &ask(format, control, bytes, Some(size)));
    }
    if control[1] & QUICK == 0 {
        look_for_signatures(format, bytes);
        command::read(bytes, options(format, control), LARGE.inodes);
    }
    verdict(&whole)
}

/// Shows the format's signatures each of its magics that lies where a superblock could.
fn look_for_signatures(format: &str, bytes: &[u8]) {
    for signature in Volume::declaration(format).unwrap().signatures {
        for (at, word) in bytes.windows(4).enumerate().take(2048) {
            if signature.magics.iter().any(|magic| magic == word) {
                (signature.lead)(&bytes[at..bytes.len().min(at + Signature::LOOKAHEAD)]);
            }
        }
    }
}

fn options(format: &'static str, [_, flags, block_bits, _]: [u8; CONTROL_LEN]) -> Options {
    Options {
        format: Some(format),
        block_size: (block_bits != 0).then(|| 1u32.wrapping_shl(block_bits.into())),
        extra_devices: (flags % 4).into(),
    }
}

pub fn ask(
    format: &'static str,
    control @ [_, flags, _, seed]: [u8; CONTROL_LEN],
    bytes: &[u8],
    chunk_size: Option<NonZeroUsize>,
) -> Vec<Answer> {
    let options = options(format, control);
    let source = &MemorySource::new(bytes, options.extra_devices, chunk_size);
    let mut answers = Vec::with_capacity(64);
    let mounted = match &Volume::open(source, &options) {
        Ok(volume) => volume.root(source).map(|root| {
            let reader = Reader {
                source,
                volume,
                budget: if flags & QUICK == 0 { LARGE } else { SMALL },
            };
            reader.walk(root, Rng::with_seed(seed.into()), &mut answers);
        }),
        Err((_, error)) => Err(*error),
    };
    if let Err(error) = mounted {
        assert_ne!(printed_len(&error), 0);
        answers.push(Answer {
            path: 0,
            question: "mount",
            reply: Err(error),
        });
    }
    answers
}

fn printed_len(value: &dyn Display) -> usize {
    struct Counter(usize);
    impl Write for Counter {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0 += text.len();
            Ok(())
        }
    }
    let mut counter = Counter(0);
    write!(counter, "{value}").unwrap();
    counter.0
}

/// Counts an item, and says whether more are wanted.
fn take(left: &mut usize) -> Result<Flow> {
    *left = left.saturating_sub(1);
    Ok(if *left == 0 {
        Flow::Stop
    } else {
        Flow::Continue
    })
}

/// An entry that was listed, and is yet to be visited.
struct Child {
    parent: Rc<Inode>,
    parent_path: u64,
    name: Vec<u8>,
    id: u64,
}

type Note<'a> = &'a mut dyn FnMut(&'static str, Result<u64>);

struct Reader<'a> {
    source: &'a MemorySource<'a>,
    volume: &'a Volume,
    budget: Budget,
}

impl Reader<'_> {
    /// Visits entries in random order, so that a small budget can reach any of them.
    fn walk(&self, root: Inode, mut rng: Rng, answers: &mut Vec<Answer>) {
        let volume = self.volume;
        assert!(volume.summary.block_size.is_power_of_two());
        assert_ne!(volume.summary.uuid, [0; 16]);
        volume.facts(&mut |fact| _ = printed_len(&fact));
        if self.budget.inodes == LARGE.inodes {
            let _ = volume.stored_len(self.source);
            let _ = volume.warnings(self.source, &mut |text| _ = printed_len(text));
        }

        let mut pending = Vec::new();
        let mut root = Some(root);
        for _ in 0..self.budget.inodes {
            let child: Option<Child> = match pending.len() {
                0 => None,
                len => Some(pending.swap_remove(rng.usize(..len))),
            };
            let path = digest(child.as_ref().map(|it| (it.parent_path, &it.name, it.id)));
            let note = &mut |question, reply| {
                answers.push(Answer {
                    path,
                    question,
                    reply,
                })
            };
            let inode = match (child, root.take()) {
                (Some(child), _) => self.look_up(&child, note),
                (None, Some(root)) => Ok(root),
                (None, None) => break,
            };
            match inode.map(Rc::new) {
                Ok(inode) => {
                    let found = &mut |entry: &DirEntry<'_>| {
                        pending.push(Child {
                            parent: Rc::clone(&inode),
                            parent_path: path,
                            name: entry.name.to_vec(),
                            id: entry.id,
                        })
                    };
                    self.question(&inode, note, found);
                    self.forge(&inode, &mut rng);
                }
                Err(error) => note("inode", Err(error)),
            }
        }
    }

    fn look_up(&self, child: &Child, note: Note<'_>) -> Result<Inode> {
        let find = |name| self.volume.lookup(self.source, &child.parent, name);
        note("lookup", find(&child.name).map(digest));
        let absent = &child.name[..child.name.len() / 2];
        note("other lookup", find(absent).map(digest));
        self.volume.inode(self.source, child.id)
    }

    fn question(&self, inode: &Inode, note: Note<'_>, found: &mut dyn FnMut(&DirEntry<'_>)) {
        let Self { source, volume, .. } = *self;
        let stat = &inode.attributes;
        for time in [stat.atime, stat.mtime, stat.ctime] {
            assert!(time.nanoseconds < 1_000_000_000);
        }
        let fields = (
            stat.kind as u8,
            stat.size,
            stat.number,
            stat.uid,
            stat.links,
        );
        note("stat", Ok(digest(fields)));
        note("xattrs", self.xattrs(inode));
        let acl = volume.get_xattr(source, inode, b"system.posix_acl_access", &mut [0; 20]);
        note("acl", acl.map(digest));
        let mut room = [0; 40];
        let fingerprint = volume.fingerprint(source, inode, &mut room);
        note("fingerprint", fingerprint.map(digest));
        let described = volume.inode_facts(inode, &mut |fact| _ = printed_len(&fact));
        note("description", described.map(digest));
        if stat.kind == Kind::Directory {
            note("parent", volume.parent(source, inode).map(digest));
            note("listing", self.list(inode, 0, found));
        } else {
            note("end", self.read(inode, stat.size.saturating_sub(1)));
            note("start", self.read(inode, 0));
        }
        if stat.kind == Kind::File {
            let mut left = self.budget.items;
            let following = volume.following_units(source, inode, &mut |_: &Unit| take(&mut left));
            note("following units", following.map(|()| digest(left)));
        }
        if matches!(stat.kind, Kind::File | Kind::Directory) {
            note("clusters", self.clusters(inode));
        }
    }

    /// Uses numbers that a user can make up: file handles, seek positions and cluster numbers.
    fn forge(&self, inode: &Inode, rng: &mut Rng) {
        let Self { source, volume, .. } = *self;
        let number = rng.u64(..) >> rng.u32(..64);
        let within = rng.u64(..=inode.attributes.size);
        let _ = self.read(inode, within);

        // This also reaches the entries that lie beyond the budget from a directory's start.
        let (mut name, mut listed) = (Vec::new(), None);
        let position = if rng.bool() { within } else { number };
        let _ = self.list(inode, position, &mut |entry| {
            entry.name.clone_into(&mut name);
            listed = Some(entry.id);
        });
        if listed.is_some() {
            let _ = volume.lookup(source, inode, &name);
        }
        if inode.attributes.kind == Kind::File {
            let _ = volume.query_clusters(source, inode, ClusterQuery::IsCompressed(number));
        }
        let near = inode.id ^ (1 << rng.u32(..20));
        let id = [number, near, listed.unwrap_or(near)][rng.usize(..3)];
        if let Ok(forged) = volume.inode(source, id) {
            self.question(&forged, &mut |_, _| {}, &mut |_| {});
        }
    }

    fn xattrs(&self, inode: &Inode) -> Result<u64> {
        let Self { source, volume, .. } = *self;
        let (mut all, mut left) = (Digest::default(), self.budget.items);
        volume.list_xattrs(source, inode, &mut |name: &[u8]| {
            let get = |value: &mut [u8]| {
                let len = volume.get_xattr(source, inode, name, value)?;
                len.ok_or(Error::Corrupt("a listed xattr has no value"))
            };
            let mut value = vec![0; get(&mut [])?.min(XATTR_MAX)];
            all.add((name, get(&mut value)?, value));
            take(&mut left)
        })?;
        Ok(all.finish())
    }

    fn clusters(&self, inode: &Inode) -> Result<u64> {
        use ClusterQuery::*;
        let mut all = Digest::default();
        for query in [
            Size,
            FirstSize,
            Method,
            IsCompressed(1),
            HasFailed,
            UncompressedSectors,
        ] {
            all.add(self.volume.query_clusters(self.source, inode, query)?);
        }
        Ok(all.finish())
    }

    fn list(
        &self,
        directory: &Inode,
        from: u64,
        found: &mut dyn FnMut(&DirEntry<'_>),
    ) -> Result<u64> {
        let (mut all, mut left) = (Digest::default(), self.budget.entries);
        let mut each = |entry: &DirEntry<'_>| {
            all.add((entry.name, entry.id, entry.next));
            found(entry);
            take(&mut left)
        };
        self.volume
            .read_dir(self.source, directory, from, &mut each)?;
        Ok(all.finish())
    }

    fn read(&self, inode: &Inode, offset: u64) -> Result<u64> {
        let Self { source, volume, .. } = *self;
        let (mut all, mut left) = (Digest::default(), self.budget.items);
        let mut each = |extent: &Extent| {
            all.add((extent.offset, extent.len));
            let encoded = match &extent.data {
                Data::Encoded { unit, skip } => Some((unit, skip)),
                _ => None,
            };
            if let Some((unit, _)) = encoded.filter(|(unit, _)| unit.is_nested()) {
                all.add(&*volume.decode_nested(source, unit)?);
                return take(&mut left);
            }
            let len = extent.len.min(SAMPLE as u64);
            let sample = &mut [0; SAMPLE][..len as usize];
            for at in [extent.offset, extent.end() - len] {
                source.read_extent(extent, at, sample)?;
                all.add(&*sample);
            }
            if let Some((unit, skip)) = encoded.filter(|(unit, _)| unit.divisible && offset != 0) {
                let room = skip + len as u32;
                let (prefix, whole) = (source.decode(unit, room)?, source.whole(unit)?);
                assert!(
                    *prefix == whole[..room as usize],
                    "a prefix decodes otherwise"
                );
            }
            take(&mut left)
        };
        volume.map(source, inode, offset, &mut each)?;
        Ok(all.finish())
    }
}
