// SPDX-License-Identifier: GPL-2.0

//! Asks an image everything that the module would, within a budget.
//!
//! The control bytes are: the chunk size for a second reading, how many extra devices there are,
//! log2 of the `blocksize` option, and a seed for forged ids and positions.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZeroUsize;

use fastrand::Rng;
use zrofs::format::{
    ClusterQuery, Data, DirEntry, Extent, Flow, Inode, Kind, Options, Result, Source, Unit,
};
use zrofs::image::{Image, Piece, Xattr};
use zrofs::source::HostSource;
use zrofs::walk::Walk;

use super::CONTROL_LEN;

const ENTRIES: usize = 200;
/// Items taken from each listing of extents, entries or units.
const ITEMS: usize = 40;
/// Bytes read from each end of an extent.
const SAMPLE: u64 = 64;

/// A hash of the answer to each question about each path, or its error.
pub type Answers = BTreeMap<(Vec<u8>, &'static str), Result<u64>>;

pub fn run(format: &'static str, control: [u8; CONTROL_LEN], bytes: &[u8]) -> Result {
    let whole = ask(format, control, bytes, None);
    if let Some(size) = NonZeroUsize::new(control[0].into()) {
        assert_agree(&whole, &ask(format, control, bytes, Some(size)));
    }
    whole.values().try_for_each(|answer| answer.map(drop))
}

/// Panics if a question that both could answer got different answers.
pub fn assert_agree(one: &Answers, other: &Answers) {
    for ((path, question), answer) in other {
        if let (Some(Ok(expected)), Ok(got)) = (one.get(&(path.clone(), question)), answer) {
            assert!(
                expected == got,
                "{}: {question} differs",
                path.escape_ascii()
            );
        }
    }
}

pub fn ask(
    format: &'static str,
    [_, devices, block_bits, seed]: [u8; CONTROL_LEN],
    bytes: &[u8],
    chunk_size: Option<NonZeroUsize>,
) -> Answers {
    let mut source = HostSource::new(bytes.to_vec());
    (0..devices % 4).for_each(|_| source.add_device(bytes.to_vec()));
    source.set_chunk_size(chunk_size.unwrap_or(NonZeroUsize::MAX));
    let options = Options {
        format: Some(format),
        block_size: (block_bits != 0).then(|| 1u32.wrapping_shl(block_bits.into())),
        ..Options::default()
    };
    let opened = Image::open(source, options).map_err(|(_, error)| error);
    let (root, image) = match opened.and_then(|image| Ok((image.root()?, image))) {
        Ok(mounted) => mounted,
        Err(error) => {
            assert!(!error.to_string().is_empty());
            return [((Vec::new(), "mount"), Err(error))].into();
        }
    };
    let Image { source, volume } = &image;
    assert!(volume.summary.block_size.is_power_of_two());
    assert_ne!(volume.summary.uuid, [0; 16]);
    volume.describe(&mut |_, value| drop(value.to_string()));

    let mut answers = Answers::new();
    let mut rng = Rng::with_seed(seed.into());
    for entry in Walk::new(&image, b".", root).take(ENTRIES) {
        let mut note = |question, answer| {
            answers
                .entry((entry.path.clone(), question))
                .or_insert(answer);
        };
        let inode = match &entry.inode {
            Ok(inode) => inode,
            Err(error) => {
                note("walk", Err(*error));
                continue;
            }
        };
        let stat = &inode.attributes;
        for time in [stat.atime, stat.mtime, stat.ctime] {
            assert!(time.nanoseconds < 1_000_000_000);
        }
        note(
            "stat",
            Ok(hash((
                stat.kind as u8,
                stat.size,
                stat.number,
                stat.uid,
                stat.links,
            ))),
        );
        if let Some(parent) = &entry.parent {
            note(
                "lookup",
                volume.lookup(source, parent, entry.name()).map(hash),
            );
            let absent = &entry.name()[..entry.name().len() / 2];
            note(
                "other lookup",
                volume.lookup(source, parent, absent).map(hash),
            );
        }
        question(&image, inode, &mut note);
        forge(&image, inode, &mut rng);
    }
    answers
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn flow(taken: usize) -> Result<Flow> {
    Ok(if taken < ITEMS {
        Flow::Continue
    } else {
        Flow::Stop
    })
}

fn question(image: &Image, inode: &Inode, note: &mut dyn FnMut(&'static str, Result<u64>)) {
    let Image { source, volume } = image;
    let size = inode.attributes.size;
    let pairs = |xattrs: Vec<Xattr>| -> Vec<_> {
        xattrs.into_iter().map(|it| (it.name, it.value)).collect()
    };
    note("xattrs", image.xattrs(inode).map(pairs).map(hash));
    let acl = volume.get_xattr(source, inode, b"system.posix_acl_access", &mut [0; 20]);
    note("acl", acl.map(hash));
    let described = volume.describe_inode(inode, &mut |_, value| drop(value.to_string()));
    note("description", described.map(hash));
    if inode.attributes.kind == Kind::Directory {
        note("parent", volume.parent(source, inode).map(hash));
        note("listing", list(image, inode, 0));
    } else {
        note("end", read(image, inode, size.saturating_sub(1)));
        note("start", read(image, inode, 0));
    }
    if inode.attributes.kind == Kind::File {
        let mut units = 0;
        let following = volume.following_units(source, inode, &mut |_: &Unit| {
            units += 1;
            flow(units)
        });
        note("following units", following.map(|()| hash(units)));
    }
    if matches!(inode.attributes.kind, Kind::File | Kind::Directory) {
        use ClusterQuery::*;
        let queries = [
            Size,
            FirstSize,
            Method,
            IsCompressed(1),
            HasFailed,
            UncompressedSectors,
        ];
        let replies = queries.map(|query| volume.query_clusters(source, inode, query));
        note(
            "clusters",
            replies.into_iter().collect::<Result<Vec<_>>>().map(hash),
        );
    }
}

/// Uses numbers that a user can make up: file handles, seek positions and cluster numbers.
fn forge(image: &Image, inode: &Inode, rng: &mut Rng) {
    let Image { source, volume } = image;
    let number = rng.u64(..) >> rng.u32(..64);
    let within = rng.u64(..=inode.attributes.size);
    let _ = read(image, inode, within);
    let _ = list(image, inode, if rng.bool() { within } else { number });
    if inode.attributes.kind == Kind::File {
        let _ = volume.query_clusters(source, inode, ClusterQuery::IsCompressed(number));
    }
    let id = if rng.bool() {
        inode.id ^ (1 << rng.u32(..20))
    } else {
        number
    };
    if let Ok(forged) = image.inode(id) {
        question(image, &forged, &mut |_, _| {});
    }
}

fn list(image: &Image, directory: &Inode, position: u64) -> Result<u64> {
    let mut entries = Vec::new();
    let mut each = |entry: &DirEntry<'_>| {
        entries.push((entry.name.to_vec(), entry.id, entry.next));
        flow(entries.len())
    };
    image
        .volume
        .read_dir(&image.source, directory, position, &mut each)?;
    Ok(hash(entries))
}

fn read(image: &Image, inode: &Inode, offset: u64) -> Result<u64> {
    let source = &image.source;
    let mut samples = Vec::new();
    let mut each = |extent: &Extent| {
        if matches!(&extent.data, Data::Encoded { unit, .. } if unit.is_nested()) {
            let mut bytes = Vec::new();
            image.read_extent(extent, |piece| {
                if let Piece::Bytes(piece) = piece {
                    bytes.extend_from_slice(piece);
                }
                Ok(())
            })?;
            samples.push((extent.offset, extent.len, bytes));
            return flow(samples.len());
        }
        let len = extent.len.min(SAMPLE);
        let mut bytes = vec![0; 2 * len as usize];
        let (first, last) = bytes.split_at_mut(len as usize);
        source.read_extent(extent, extent.offset, first)?;
        source.read_extent(extent, extent.end() - len, last)?;
        match &extent.data {
            Data::Encoded { unit, skip } if unit.divisible && offset != 0 => {
                let prefix = source.decode(unit, skip + len as u32)?;
                assert_eq!(
                    &prefix[*skip as usize..],
                    first,
                    "a prefix decodes otherwise"
                );
            }
            _ => {}
        }
        samples.push((extent.offset, extent.len, bytes));
        flow(samples.len())
    };
    image.volume.map(source, inode, offset, &mut each)?;
    Ok(hash(samples))
}
