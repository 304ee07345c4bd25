// SPDX-License-Identifier: GPL-2.0

//! The checksums that wrappers carry.

use sha2::Digest;

use crate::format::Result;
use crate::source::Device;

const STEP: u64 = 256 << 10;

/// The CRC-32 of IEEE 802.3, which most headers carry.
pub fn crc32(parts: &[&[u8]]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    parts.iter().for_each(|part| crc.update(part));
    crc.finalize()
}

/// The same for all of a device.
pub fn crc32_of(device: &Device) -> Result<u32> {
    let mut crc = crc32fast::Hasher::new();
    read_all(device, |bytes| crc.update(bytes))?;
    Ok(crc.finalize())
}

pub fn digest_of<D: Digest>(device: &Device) -> Result<Vec<u8>> {
    let mut digest = D::new();
    read_all(device, |bytes| digest.update(bytes))?;
    Ok(digest.finalize().to_vec())
}

fn read_all(device: &Device, mut sink: impl FnMut(&[u8])) -> Result {
    let mut buffer = Vec::new();
    (0..device.size())
        .step_by(STEP as usize)
        .try_for_each(|at| {
            buffer.resize(STEP.min(device.size() - at) as usize, 0);
            device.read_at(&mut buffer, at).map(|()| sink(&buffer))
        })
}
