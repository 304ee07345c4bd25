// SPDX-License-Identifier: GPL-2.0

//! A file that is one compressed stream.

use super::interface::{Bytes, Contents, Cost, Inner, Searcher, Sighting, Sign, Wrapper};
use super::packing::Packing;
use super::region::name_in;
use crate::format::fields::Fields;
use crate::format::foreign::Mark;
use crate::format::{Error, Result};
use crate::scan::doubt::Doubt;

macro_rules! stream {
    ($name:literal, $packing:expr, $is_start:expr, $($at:literal: $mark:literal),*) => {
        Wrapper {
            name: $name,
            sign: Sign::Packed {
                is_start: |bytes, _| $is_start($packing, bytes),
                strays: &[$(Mark { at: $at, bytes: $mark }),*],
            },
            cost: Cost::Header,
            open: |seen, search| open($packing, seen, search),
        }
    };
}

pub const GZIP: Wrapper =
    stream!("gzip", Packing::Gzip, Packing::starts, 0: b"\x1f\x8b\x08\0", 0: b"\x1f\x8b\x08\x08");
pub const XZ: Wrapper = stream!("xz", Packing::Xz, Packing::starts, 0: b"\xfd7zX");
pub const ZSTD: Wrapper = stream!("zstd", Packing::Zstd, Packing::starts, 0: b"\x28\xb5\x2f\xfd");
pub const BZIP2: Wrapper = stream!("bzip2", Packing::Bzip2, Packing::starts, 4: b"1AY&");
pub const LZ4: Wrapper = stream!("lz4", Packing::Lz4, Packing::starts,);
pub const LZMA: Wrapper = stream!("lzma", Packing::Lzma, |_, bytes| is_lzma(bytes) == Ok(true),);

/// The `.lzma` header has no magic, but encoders write few values.
fn is_lzma(bytes: &[u8]) -> Result<bool> {
    let mut fields = Fields::little(bytes);
    let (properties, dictionary, len) = (fields.u8()?, fields.u32()?, fields.u64()?);
    Ok(properties < 225
        && dictionary >= 4096
        && matches!(dictionary >> dictionary.trailing_zeros(), 1 | 3)
        && (len == u64::MAX || (1..1 << 38).contains(&len))
        && fields.u8()? == 0)
}

fn open(packing: Packing, seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let unpacked = packing.unpack(seen.device, seen.at, search)?;
    let (label, is_empty) = (format!("{} stream", seen.name), unpacked.device.size() == 0);
    let mut inner = Inner::new(
        label,
        file_name(seen.bytes),
        seen.at,
        Bytes::Made(unpacked.device),
    );
    match unpacked.damage {
        Some(_) if is_empty && packing == Packing::Lzma => return Err(Error::Foreign),
        Some(error) if is_empty => return Err(error),
        Some(error) => {
            let reason = format!("{}: {error}", inner.label);
            search.lose(seen.at, reason.clone());
            inner.doubts.push(Doubt::certain(reason));
        }
        None => {}
    }
    search.enter(inner)?;
    Ok(Contents::ending_at(unpacked.end))
}

/// The name that a gzip header records, if it has no other optional field.
fn file_name(header: &[u8]) -> Option<String> {
    name_in(header.strip_prefix(b"\x1f\x8b\x08\x08")?.get(6..)?)
}
