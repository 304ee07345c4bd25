// SPDX-License-Identifier: GPL-2.0

//! The compact index of EROFS against the full one, on images from mkfs.erofs.
//!
//! Files have every length from 1 to 56 logical clusters, so that they end at each entry of the
//! leading small packs, of three large packs and of the trailing small ones.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use zrofs_image::format::{Data, Extent, Flow, Inode};
use zrofs_image::ImageReader;

use crate::{content, open, run, BLOCK};

const MOST_CLUSTERS: usize = 56;

/// Packs `tree` with an inline xattr of `value_len` bytes on each file, which moves its index.
fn make_image(tree: &Path, value_len: usize, options: &[&str]) -> Vec<u8> {
    let (tar, image) = (tree.with_extension("tar"), tree.with_extension("img"));
    let xattr = format!("SCHILY.xattr.user.pad:={}", "x".repeat(value_len));
    run(Command::new("tar")
        .args(["--format=pax", "--pax-option", &xattr, "-cf"])
        .args([&tar, Path::new("-C"), tree, Path::new(".")]));
    run(Command::new("mkfs.erofs")
        .args(["--quiet", "--tar=f", "-x100000", "-b512"])
        .args(options)
        .args([&image, &tar]));
    fs::read(image).unwrap()
}

/// The offset of an inode's index within 32 bytes. An inode is aligned to 32, and as long or twice.
fn index_alignment(bytes: &[u8], inode: &Inode) -> usize {
    let inodes_block = u32::from_le_bytes(bytes[1064..1068].try_into().unwrap());
    let at = inodes_block as usize * BLOCK + inode.id as usize * 32;
    let xattrs_len = 8 + 4 * usize::from(u16::from_le_bytes([bytes[at + 2], bytes[at + 3]]));
    (xattrs_len.next_multiple_of(8) + 8) % 32
}

fn index_kind(image: &ImageReader, inode: &Inode) -> String {
    let mut kind = String::new();
    let mut facts = |_, value: &dyn std::fmt::Display| kind = value.to_string();
    image
        .inodes()
        .volume
        .describe_inode(inode, &mut facts)
        .unwrap();
    kind
}

/// An extent without its address, which depends on how much room the indexes take.
#[derive(Clone, Debug, PartialEq)]
struct Shape {
    offset: u64,
    len: u64,
    stored_and_decoded: Option<(u32, u32)>,
}

fn shapes(image: &ImageReader, inode: &Inode, offset: u64) -> Vec<Shape> {
    let mut shapes = Vec::new();
    let mut each = |extent: &Extent| {
        shapes.push(Shape {
            offset: extent.offset,
            len: extent.len,
            stored_and_decoded: match &extent.data {
                Data::Encoded { unit, .. } => Some((unit.stored_len, unit.decoded.capacity())),
                _ => None,
            },
        });
        Ok(Flow::Continue)
    };
    let mapped = image
        .inodes()
        .volume
        .map(image.inodes().source, inode, offset, &mut each);
    mapped.unwrap();
    shapes
}

/// Checks a file's bytes, and that a map from any cluster or either end of any extent agrees with
/// the map from the start.
fn checked_shapes(image: &ImageReader, inode: &Inode, expected: &[u8]) -> Vec<Shape> {
    assert!(
        image.inodes().read_link(inode).unwrap() == expected,
        "wrong bytes"
    );
    let all = shapes(image, inode, 0);
    let ends = all.iter().flat_map(|s| [s.offset, s.offset + s.len - 1]);
    for offset in ends.chain((0..expected.len() as u64).step_by(BLOCK)) {
        let first = all.partition_point(|shape| shape.offset + shape.len <= offset);
        assert_eq!(shapes(image, inode, offset), all[first..], "from {offset}");
    }
    all
}

fn compare_indexes(options: &[&str]) {
    let directory = tempfile::tempdir().unwrap();
    let tree = directory.path().join("tree");
    fs::create_dir(&tree).unwrap();
    let mut files = Vec::new();
    for clusters in 1..=MOST_CLUSTERS {
        for short_by in [0, 100] {
            let len = clusters * BLOCK - short_by;
            let bytes = content(len as u64, len);
            fs::write(tree.join(len.to_string()), &bytes).unwrap();
            files.push((len.to_string(), clusters, bytes));
        }
    }
    let mut covered = BTreeSet::new();
    for value_len in [1, 9, 17, 25] {
        let bytes = make_image(&tree, value_len, options);
        let compact = open(bytes.clone());
        let legacy = [options, &["-Elegacy-compress"]].concat();
        let full = open(make_image(&tree, value_len, &legacy));
        for (name, clusters, expected) in &files {
            let in_compact = compact.resolve(name, false).unwrap();
            let in_full = full.resolve(name, false).unwrap();
            assert_eq!(
                checked_shapes(&compact, &in_compact, expected),
                checked_shapes(&full, &in_full, expected),
                "file {name} with an xattr of {value_len} bytes"
            );
            if index_kind(&compact, &in_compact) == "compact" {
                assert_eq!(index_kind(&full, &in_full), "full");
                covered.insert((index_alignment(&bytes, &in_compact), *clusters));
            }
        }
    }
    // mkfs.erofs leaves a file uncompressed unless that saves a block.
    for alignment in [0, 8, 16, 24] {
        for clusters in 3..=MOST_CLUSTERS {
            let case = (alignment, clusters);
            assert!(covered.contains(&case), "{case:?} is not covered");
        }
    }
}

#[test]
fn one_block_pclusters() {
    compare_indexes(&["-zlz4", "-C512"]);
}

#[test]
fn big_pclusters() {
    compare_indexes(&["-zlz4", "-C2048"]);
}
