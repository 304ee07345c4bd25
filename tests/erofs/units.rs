// SPDX-License-Identifier: GPL-2.0

//! Units and identities, on images of one directory of files.

use std::fs;
use std::process::Command;

use zrofs_image::format::{Data, Extent, Flow, Source, Unit};
use zrofs_image::ImageReader;

use crate::{content, open, run};

/// The files are named by their numbers.
fn image_of(files: &[Vec<u8>], options: &[&str]) -> ImageReader {
    let (tree, image) = (
        tempfile::tempdir().unwrap(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    for (number, bytes) in files.iter().enumerate() {
        fs::write(tree.path().join(number.to_string()), bytes).unwrap();
    }
    run(Command::new("mkfs.erofs")
        .args(options)
        .args([image.path(), tree.path()]));
    open(fs::read(image).unwrap())
}

fn units(image: &ImageReader, name: &str) -> Vec<Unit> {
    let inode = image.resolve(name, false).unwrap();
    let mut units = Vec::new();
    let mut each = |extent: &Extent| {
        if let Data::Encoded { unit, .. } = &extent.data {
            units.push(unit.clone());
        }
        Ok(Flow::Continue)
    };
    image
        .inodes()
        .volume
        .map(image.inodes().source, &inode, 0, &mut each)
        .unwrap();
    units
}

#[test]
fn following_units_are_those_of_the_next_file() {
    let files = [content(1, 50_000), content(2, 200_000)];
    let image = image_of(&files, &["-zlz4", "-Eall-fragments", "--workers=0"]);
    let tail = units(&image, "0").pop().unwrap().start;
    let mut next: Vec<_> = units(&image, "1").iter().map(|unit| unit.start).collect();
    next.retain(|&start| start != tail);
    assert!(next.len() > 3);

    let mut listed = Vec::new();
    let mut each = |unit: &Unit| {
        assert!(unit.shared);
        listed.push(unit.start);
        Ok(Flow::Continue)
    };
    let first = image.resolve("0", false).unwrap();
    image
        .inodes()
        .volume
        .following_units(image.inodes().source, &first, &mut each)
        .unwrap();
    assert_eq!(listed, next);
}

#[test]
fn the_start_of_a_unit_decodes_alone() {
    let file = [content(3, 100_000)];
    for codec in ["-zlz4", "-zlzma", "-zdeflate", "-zzstd"] {
        let image = image_of(&file, &[codec]);
        let unit = &units(&image, "0")[0];
        assert!(unit.divisible);
        assert_eq!(
            image.inodes().source.decode(unit, 3000).unwrap(),
            file[0][..3000],
            "{codec}"
        );
    }
}

#[test]
fn a_short_read_verifies_a_zstd_checksum() {
    let file = [vec![7; 100_000]];
    let image = image_of(&file, &["-zzstd"]);
    let unit = &units(&image, "0")[0];
    let mut context = zstd_safe::CCtx::create();
    context
        .set_parameter(zstd_safe::CParameter::ChecksumFlag(true))
        .unwrap();
    let mut frame = vec![0; 1000];
    let len = context.compress2(&mut frame[..], &file[0]).unwrap();
    frame.truncate(len);

    let mut start = [0; 10];
    image
        .inodes()
        .source
        .decode_held(unit, &frame, &mut start)
        .unwrap();
    assert_eq!(start, [7; 10]);
    frame[len - 1] ^= 1;
    assert!(image
        .inodes()
        .source
        .decode_held(unit, &frame, &mut start)
        .is_err());
}

#[test]
fn a_null_uuid_is_derived_from_the_image() {
    let options = ["-T0", "-Uclear", "-Enosbcrc"];
    let uuid = |byte| {
        image_of(&[vec![byte]], &options)
            .inodes()
            .volume
            .summary
            .uuid
    };
    assert_ne!(uuid(1), [0; 16]);
    assert_eq!(uuid(1), uuid(1));
    assert_ne!(uuid(1), uuid(2));
}
