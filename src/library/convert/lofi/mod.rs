// SPDX-License-Identifier: GPL-2.0

//! Disk images, as Solaris's `lofiadm` compresses them.
//!
//! | Module | Job |
//! |---|---|
//! | `lzma` | LZMA segments, as `lofiadm` frames them |

mod lzma;

use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use flate2::bufread::ZlibEncoder;
use flate2::Compression;

use super::original::{Job, Original};
use crate::codec::Decoders;
use crate::failure::{ensure, Error, Locate, Result};
pub use crate::format::lofi::layout::ALGORITHMS;
use crate::format::lofi::layout::{self, Header, FLAG_RAW, HEADER_LEN, SECTOR, SIGNATURE_LEN};
use crate::format::lofi::Lofi;
use crate::format::{self, limits, Data, Extent, Flow, Format, Options};
use crate::parallel::in_parallel;
use crate::source::{Device, HostLibrary, HostSource};
use crate::sparse::write_sparse;

const FLAG_COMPRESSED: u8 = 1;

/// A segment is stored raw unless its stream is this much shorter than a full segment.
const LEAST_SAVING: usize = 2048;

/// Whether `file` starts with a signature.
pub fn is_compressed(file: &File) -> Result<bool> {
    let mut bytes = [0; HEADER_LEN];
    let len = file.read_at(&mut bytes, 0)?;
    Ok(!matches!(
        Header::parse(&bytes[..len]),
        Err(format::Error::Foreign)
    ))
}

/// Takes a power of two from 512 bytes to 16 MiB.
pub fn check_segment_size(size: u64) -> Result<u32> {
    ensure!(
        size <= limits::UNIT_DECODED.into(),
        "above the limit of 16 MiB"
    );
    ensure!(
        size >= SECTOR.into() && size.is_power_of_two(),
        "must be a power of two, and at least 512"
    );
    Ok(size as u32)
}

/// Compresses a disk image in segments of `segment_size` bytes, with one of [`ALGORITHMS`].
pub fn compress(job: Job<'_>, algorithm: &str, segment_size: u32) -> Result {
    ensure!(
        ALGORITHMS.contains(&algorithm),
        "lofi has no algorithm {algorithm:?}"
    );
    check_segment_size(segment_size.into()).during(|| "segment size")?;
    job.run(|original| write_compressed(original, algorithm, segment_size))
}

/// Gives back the disk image.
pub fn uncompress(job: Job<'_>) -> Result {
    job.run(write_plain)
}

/// The size of the input.
fn whole_sectors(original: &Original<'_>) -> Result<u64> {
    let size = original.metadata.len();
    ensure!(
        size % u64::from(SECTOR) == 0,
        "the size is not a multiple of {SECTOR}"
    );
    Ok(size)
}

fn write_compressed(original: &Original<'_>, algorithm: &str, segment_size: u32) -> Result {
    let size = whole_sectors(original)?;
    if size == 0 {
        return original.keep_empty();
    }
    ensure!(!is_compressed(&original.file)?, "already compressed");
    let step = u64::from(segment_size);
    let segments = size.div_ceil(step);
    let entries = u32::try_from(segments + 1)
        .map_err(|_| Error::refused("too many segments; use larger ones"))?;
    let len_of = |number: u64| step.min(size - number * step);

    let mut header = algorithm.as_bytes().to_vec();
    header.resize(SIGNATURE_LEN, 0);
    for field in [segment_size, entries, len_of(segments - 1) as u32] {
        header.extend(field.to_be_bytes());
    }
    header.extend(0u64.to_be_bytes());

    original.replace(|file| {
        let progress = original.begin(size);
        let base = layout::index_entry(entries.into())?;
        let mut writer = BufWriter::new(file);
        writer.seek(SeekFrom::Start(base))?;
        let mut stored = 0u64;
        let encode = |number: usize| {
            let plain = original.read(number as u64 * step, len_of(number as u64) as usize)?;
            encode_segment(plain, algorithm, segment_size as usize)
        };
        let append = |number, (flag, bytes): (u8, Vec<u8>)| {
            writer.write_all(&[flag])?;
            writer.write_all(&bytes)?;
            stored += 1 + bytes.len() as u64;
            header.extend(stored.to_be_bytes());
            progress.advance(len_of(number as u64))
        };
        in_parallel(segments as usize, step as usize, encode, append)?;
        writer.flush()?;
        file.write_all_at(&header, 0)?;
        Ok(file.set_len((base + stored).next_multiple_of(SECTOR.into()))?)
    })
}

/// The flag, and the bytes that follow it.
fn encode_segment(plain: Vec<u8>, algorithm: &str, segment_size: usize) -> Result<(u8, Vec<u8>)> {
    if segment_size <= LEAST_SAVING {
        return Ok((FLAG_RAW, plain));
    }
    let stream = if algorithm == "lzma" {
        lzma::encode(&plain)?
    } else {
        let level = Compression::new(if algorithm == "gzip-9" { 9 } else { 6 });
        let mut stream = Vec::new();
        ZlibEncoder::new(&plain[..], level).read_to_end(&mut stream)?;
        stream
    };
    Ok(if stream.len() > segment_size - LEAST_SAVING {
        (FLAG_RAW, plain)
    } else {
        (FLAG_COMPRESSED, stream)
    })
}

fn write_plain(original: &Original<'_>) -> Result {
    if whole_sectors(original)? == 0 {
        return original.keep_empty();
    }
    let source = HostSource::new(Device::open(&original.path)?);
    let image = Lofi::open(&source, &Options::default()).map_err(|error| match error {
        format::Error::Foreign => Error::refused("not compressed"),
        error => error.into(),
    })?;
    let mut segments = Vec::new();
    let mut size = 0;
    image.map(&source, &(), 0, &mut |extent: &Extent| {
        if let Data::Encoded { unit, .. } = &extent.data {
            segments.push(unit.clone());
        }
        size = extent.end();
        Ok(Flow::Continue)
    })?;
    let step = image.summary().unit_size as usize;

    original.replace(|file| {
        let progress = original.begin(size);
        let decode = |number: usize| {
            let unit = &segments[number];
            let stored = original.read(unit.start.offset, unit.stored_len as usize)?;
            let mut plain = vec![0; unit.decoded.capacity() as usize];
            let mut decoders = Decoders::new(HostLibrary::default());
            unit.decode(&mut decoders, &stored, &mut plain)
                .during(|| format!("segment {number}"))?;
            Ok(plain)
        };
        in_parallel(segments.len(), step, decode, |number, plain| {
            progress.advance(plain.len() as u64)?;
            Ok(write_sparse(file, &plain, (number * step) as u64, step)?)
        })?;
        Ok(file.set_len(size)?)
    })
}
