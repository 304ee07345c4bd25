// SPDX-License-Identifier: GPL-2.0

//! Block devices whose bytes are memory, and mapping their pages.
//!
//! `fs/dax.c` ties each page to one place in one file, which an image need not respect. So we map
//! the pages ourselves, as cramfs and `/dev/dax` do.
//!
//! | Module | Job |
//! |---|---|
//! | `device` | one mount's view of a device: reading it, and mapping it |
//! | `registry` | the devices and mapped files of all mounts, and what happens when memory fails |
//! | `labels` | marking the pages that we map as ours |
//! | `absent` | what stands for them where DAX is left out |

#[cfg(not(has_dax))]
mod absent;
#[cfg(has_dax)]
mod device;
#[cfg(has_dax)]
mod labels;
#[cfg(has_dax)]
mod registry;

use core::ptr;

#[cfg(not(has_dax))]
pub(crate) use absent::{Dax, Registry};
#[cfg(has_dax)]
pub(crate) use {device::Dax, registry::Registry};

/// Whether this kernel has DAX, and all that mapping it takes.
pub(crate) const IS_SUPPORTED: bool = cfg!(has_dax);

/// Bytes of a file that need no page cache.
pub(crate) struct DaxExtent<'a> {
    /// Whole pages, or all up to the end of the file.
    pub(crate) len: u64,
    /// Their device and where they start on it, unless they are a hole.
    pub(crate) place: Option<(&'a Dax, u64)>,
}

impl DaxExtent<'_> {
    /// Whether `next` goes on where this ends.
    pub(crate) fn is_followed_by(&self, next: &Self) -> bool {
        match (self.place, next.place) {
            (Some((device, start)), Some((other, position))) => {
                ptr::eq(device, other) && start + self.len == position
            }
            (this, other) => this.is_none() && other.is_none(),
        }
    }
}
