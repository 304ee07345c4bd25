// SPDX-License-Identifier: GPL-2.0

//! A program written against the library that version 0.1.0 of the `zrofs` package exported, at
//! a5bcdc7. It passes there as it stands, so only add to it.

#![cfg(all(
    feature = "squashfs",
    feature = "erofs",
    feature = "cramfs",
    feature = "e2compr",
    feature = "lofi",
    feature = "simg",
    feature = "cloop"
))]
#![expect(deprecated, reason = "users must be told to move on")]

use std::cell::Cell;
use std::fmt::Display;
use std::io::Read;
use std::sync::Arc;

use zrofs::codec::{self, Codec, Decode, Decoders, Until};
use zrofs::device::{Device, Storage};
use zrofs::format::cramfs::Cramfs;
use zrofs::format::e2compr::superblock::LARGEST_COMPRESSED_BLOCK_SHIFT;
use zrofs::format::e2compr::E2compr;
use zrofs::format::erofs::Erofs;
use zrofs::format::lofi::{self, Lofi};
use zrofs::format::squashfs::Squashfs;
use zrofs::format::{
    cloop, disk, simg, Attributes, ClusterQuery, DirEntry, Error, Extent, Facts, Flow, Foreign,
    Format, Kind, Options, Result, Sink, Source, Summary, Volume,
};
use zrofs::image::{device_numbers, Image, Piece, Xattr};
use zrofs::library::HostLibrary;
use zrofs::scan::{self, Findings, Found, Place, Remark, Settings, Step};
use zrofs::source::{Chunk, HostSource};
use zrofs::walk::{Entry, Walk};

const EROFS: &str = "tests/fixtures/erofs/mkfs19-metabox-lzma.img";

fn released(name: &str) -> Vec<u8> {
    let packed = std::fs::read(format!("tests/fixtures/released/{name}.img.xz")).unwrap();
    let mut bytes = Vec::new();
    (liblzma::read::XzDecoder::new(&packed[..]).read_to_end(&mut bytes)).unwrap();
    bytes
}

fn erofs() -> Image {
    let source = HostSource::new(zrofs::source::Device::open(EROFS).unwrap());
    let Image { source, volume } = Image::open(source, Options::default()).unwrap();
    Image { source, volume }
}

#[test]
fn each_way_to_read_gives_the_same_bytes() -> anyhow::Result<()> {
    let image = erofs();
    let inode = image.resolve(b"mixed", true)?;
    let mut whole = vec![0; 120_011];
    image.read_at(&inode, &mut whole, 0)?;
    assert!(whole.iter().any(|&byte| byte != 0));

    let (mut dense, mut pieces, mut extents) = (Vec::new(), Vec::new(), Vec::new());
    let add = |bytes: &mut Vec<u8>, piece: Piece<'_>| -> Result {
        match piece {
            Piece::Hole(len) => bytes.resize(bytes.len() + len as usize, 0),
            Piece::Bytes(more) => bytes.extend(more),
        }
        Ok(())
    };
    image.read_dense(&inode, |bytes| add(&mut dense, Piece::Bytes(bytes)))?;
    image.read(&inode, |piece| add(&mut pieces, piece))?;
    image.for_each_extent(&inode, 0..inode.attributes.size, |extent, part| {
        image.read_extent(extent, |piece| add(&mut extents, piece))?;
        let mut first = [0];
        image.read_extent_at(extent, &mut first, part.start)?;
        assert_eq!(first[0], whole[part.start as usize]);
        Ok(Flow::Continue)
    })?;
    assert!([dense, pieces, extents].iter().all(|bytes| *bytes == whole));
    assert_eq!(image.read_link(&image.inode(inode.id)?)?, whole);
    Ok(())
}

#[test]
fn paths_and_their_errors() -> anyhow::Result<()> {
    let image = erofs();
    let (names, inode) = image.canonicalize(b"/a/../text", false)?;
    assert_eq!(names, [b"text"]);
    assert_eq!(
        device_numbers(&Attributes {
            device: 0x103,
            ..inode.attributes
        }),
        (1, 3)
    );
    let xattrs: Vec<Xattr> = image.xattrs(&inode)?;
    assert!(xattrs
        .iter()
        .all(|Xattr { name, value: _ }| !name.is_empty()));

    let missing = image.resolve(b"missing", true).err().unwrap();
    assert_eq!(missing.to_string(), "no such file or directory");
    assert!(missing.downcast_ref::<std::io::Error>().is_some());
    let refusal = Image::open(HostSource::new(vec![1; 4096]), Options::default());
    assert_eq!(refusal.err(), Some((None, codec::Error::Foreign)));
    Ok(())
}

#[test]
fn a_walk_can_be_cut_short() -> Result {
    let image = erofs();
    let mut walk = Walk::new(&image, b".", image.root()?).max_depth(2);
    let mut names = Vec::new();
    while let Some(entry) = walk.next() {
        if entry.name() == b"many" {
            assert_eq!(walk.depth(), 2);
            walk.prune();
        }
        let Entry {
            path,
            inode,
            parent,
        } = entry;
        assert_eq!(parent.is_none(), inode?.id == image.volume.summary.root);
        names.push(String::from_utf8(path).unwrap());
    }
    assert!(names.contains(&"./a/link".into()) && names.contains(&"./many".into()));
    assert!(!names.iter().any(|name| name.starts_with("./many/")));
    Ok(())
}

/// An image behind 100 bytes of something else.
struct Shifted(Vec<u8>);

impl Storage for Shifted {
    fn size(&self) -> u64 {
        self.0.len() as u64 + 100
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> codec::Result {
        for (byte, at) in buffer.iter_mut().zip(offset as usize..) {
            *byte = at.checked_sub(100).map_or(0xff, |at| self.0[at]);
        }
        Ok(())
    }
}

#[test]
fn a_scan_of_own_storage() -> Result {
    let file = Device::new(Arc::new(Shifted(released("squashfs"))));
    let done = Cell::new(0);
    let tell = |bytes| done.set(bytes);
    let settings = Settings {
        options: Options::default(),
        devices: &[],
        keep_disks: false,
        progress: Some(&tell),
    };
    let Findings { found, remarks } = scan::scan(&file, &settings)?;
    let [Found {
        place,
        device,
        size,
        format,
        variant,
    }] = &found[..]
    else {
        panic!("{} images", found.len());
    };
    let Place {
        offset,
        route,
        inner_offset,
        wrappers,
    } = place;
    assert_eq!((*offset, *inner_offset, *format), (100, 100, "squashfs"));
    assert!(wrappers.is_empty() && *size <= device.size() && variant.starts_with("version 4.0"));
    assert!(!route
        .iter()
        .any(|step| matches!(step, Step::Disk { .. } | Step::Volume(_))));
    assert!(remarks
        .iter()
        .all(|Remark { place: _, text }| text.is_empty()));
    assert_eq!(done.get(), file.size());

    let disk = scan::scan_disk(&released("lofi-gzip").into(), 0, &Settings::default())?;
    assert!(scan::holds_disk(disk.found[0].format) && !scan::holds_disk(format));
    Ok(())
}

fn open<F: Format>(name: &str) -> (HostSource, F) {
    let source = HostSource::new(released(name));
    let format = F::open(&source, &Options::default()).unwrap();
    (source, format)
}

/// What `describe` tells, by the trait and by `Volume`.
fn described<F: Format>(name: &str) -> String {
    let (source, format) = open::<F>(name);
    let (mut own, mut any) = (String::new(), String::new());
    format.describe(&mut |name: &'static str, value: &dyn Display| {
        own += &format!("{name}={value};")
    });
    let volume = Volume::open(&source, &Options::default()).unwrap();
    volume.describe(&mut |name, value| any += &format!("{name}={value};"));
    assert_eq!((&own, F::NAME), (&any, volume.name));
    assert_eq!(format.expected_len(), volume.expected_len());
    format.missing_devices(&source, &mut |text| panic!("{text}"));
    format
        .oddities(&source, &mut |text| panic!("{text}"))
        .unwrap();
    own
}

#[test]
fn each_format_has_the_wide_trait() -> Result {
    assert!(described::<Squashfs>("squashfs").contains("version=4.0;byte order=little-endian;"));
    assert!(described::<Erofs>("erofs").contains("codec=lz4;"));
    assert!(described::<Cramfs>("cramfs-big").contains("byte order=big-endian;"));
    assert!(described::<E2compr>("e2compr").contains("codec=deflate;"));
    assert!(described::<Lofi>("lofi-lzma").contains("algorithm=lzma;segment size=8192;"));
    assert_eq!((simg::Simg::NAME, cloop::Cloop::NAME), ("simg", "cloop"));

    let (source, cramfs) = open::<Cramfs>("cramfs");
    assert!(matches!(
        cramfs.verify(&source, &mut |_| 0),
        Err(Error::Corrupt(_))
    ));

    let (source, ext2) = open::<E2compr>("e2compr");
    let (_, root) = ext2.inode(&source, ext2.summary().root)?;
    assert!(Format::query_clusters(&ext2, &source, &root, ClusterQuery::Method)?.is_some());
    assert!(ext2.superblock.block_shift <= LARGEST_COMPRESSED_BLOCK_SHIFT);

    let (source, lofi) = open::<Lofi>("lofi-gzip");
    let id = lofi.lookup(&source, &(), lofi::DISK_NAME.as_bytes())?;
    assert_eq!(
        (id, lofi.summary().magic),
        (disk::lookup(b"disk.img"), lofi::MAGIC)
    );
    assert_eq!(lofi.fingerprint(&source, &(), &mut [])?, None);
    Ok(())
}

/// A format of the program's own, with only the methods that it had to have.
struct Blank(disk::Disk);

impl Format for Blank {
    const NAME: &'static str = "blank";

    type Node = ();

    fn open(source: &impl Source, _: &Options) -> Result<Self> {
        let size = source.size(0).ok_or(Error::Foreign)?;
        Ok(Self(disk::Disk {
            size,
            stored: 0,
            compressed: false,
        }))
    }

    fn summary(&self) -> Summary {
        self.0.summary()
    }

    fn inode(&self, _: &impl Source, id: u64) -> Result<(Attributes, ())> {
        Ok((self.0.inode(id)?, ()))
    }

    fn map(&self, _: &impl Source, (): &(), _: u64, _: &mut dyn Sink<Extent>) -> Result {
        Err(Error::Truncated)
    }

    fn read_dir(
        &self,
        _: &impl Source,
        (): &(),
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        disk::read_dir(position, sink)
    }

    fn lookup(&self, _: &impl Source, (): &(), name: &[u8]) -> Result<Option<u64>> {
        Ok(disk::lookup(name))
    }

    fn parent(&self, _: &impl Source, _: u64, (): &()) -> Result<u64> {
        Ok(disk::root())
    }

    fn describe(&self, facts: Facts<'_>) {
        facts("disk size", &self.0.size);
    }
}

#[test]
fn the_trait_can_be_implemented() -> Result {
    let (source, blank) = open::<Blank>("cramfs");
    assert_eq!(blank.inode(&source, disk::root())?.0.kind, Kind::Directory);
    assert!(blank.names_parent(&source, 2, &(), (disk::root(), 1))?);
    Ok(())
}

#[test]
fn the_lower_layers() -> Result {
    let mut output = [0; 4];
    let mut decoders = Decoders::new(HostLibrary::default());
    decoders.decode(Codec::Lz4, b"\x40text", &mut output, Until::StreamEnd)?;
    assert_eq!(&output, b"text");

    let source = HostSource::new(b"PK\x03\x04".to_vec());
    let chunk: Chunk = source.stored(zrofs::format::Location::main(1))?;
    assert_eq!(
        (chunk[0], Foreign::identify(&source)),
        (b'K', Some(Foreign::Zip))
    );
    assert_eq!(!zrofs::env::crc32c(u32::MAX, b"123456789"), 0xe306_9283);
    assert!(std::hint::black_box(zrofs::plan::tuning::MAX_REQUEST) >= 4096);
    use zrofs::plan::tuning::{DENSE_FAULTS_SHARE, STREAM_START};
    assert_eq!((DENSE_FAULTS_SHARE, STREAM_START), (8, 128 << 10));
    Ok(())
}
