// SPDX-License-Identifier: GPL-2.0

//! Compresses an archive, if its name says so.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use crate::failure::{Error, Result};

/// The levels are the tools' defaults.
pub enum Compression {
    None,
    Gzip,
    Xz,
    Zstd,
    Bzip2,
}

impl Compression {
    /// Refuses a name that promises what cannot be written.
    pub fn of(archive: &Path) -> Result<Self> {
        let suffix = archive.extension().unwrap_or_default().to_string_lossy();
        match &suffix.to_ascii_lowercase()[..] {
            "gz" | "tgz" => Ok(Self::Gzip),
            "xz" | "txz" => Ok(Self::Xz),
            "zst" | "zstd" | "tzst" => Ok(Self::Zstd),
            "bz2" | "tbz" | "tbz2" => Ok(Self::Bzip2),
            "7z" | "br" | "lz" | "lz4" | "lzma" | "lzo" | "tlz" | "z" | "zip" => {
                Err(Error::refused(format!(
                "an archive is not written as .{suffix}: take .gz, .xz, .zst or .bz2, or use a pipe"
            )))
            }
            _ => Ok(Self::None),
        }
    }

    /// Compresses into `file` what `fill` writes.
    pub fn write(self, mut file: &File, fill: impl FnOnce(&mut dyn Write) -> Result) -> Result {
        macro_rules! through {
            ($encoder:expr) => {{
                let mut encoder = $encoder;
                fill(&mut encoder)?;
                Ok(encoder.finish().map(drop)?)
            }};
        }
        match self {
            Self::None => fill(&mut file),
            Self::Gzip => through!(flate2::write::GzEncoder::new(
                file,
                flate2::Compression::default()
            )),
            Self::Xz => through!(liblzma::write::XzEncoder::new(file, 6)),
            Self::Bzip2 => through!(bzip2::write::BzEncoder::new(
                file,
                bzip2::Compression::best()
            )),
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(file, 0)?;
                encoder.include_checksum(true)?;
                through!(encoder)
            }
        }
    }
}
