// SPDX-License-Identifier: GPL-2.0

//! The most that an image may ask for. Each is at or above what the real tools write.

/// Bytes that one unit may decode to. EROFS stops at 12 MiB.
pub const UNIT_DECODED: u32 = 16 << 20;

/// Bytes that one unit may occupy in the image, with room for a stream that grew.
pub const UNIT_STORED: u32 = UNIT_DECODED + (1 << 20);

/// Bytes in a file name.
pub const NAME: usize = 256;

/// Bytes in a symlink's target: `PATH_MAX` less the terminator.
pub const SYMLINK: u64 = 4095;

/// Bytes in a file: the largest `loff_t`, less room to round up to a unit.
pub const FILE: u64 = i64::MAX as u64 - 2 * UNIT_DECODED as u64;
