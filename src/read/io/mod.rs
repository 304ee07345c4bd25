// SPDX-License-Identifier: GPL-2.0

//! A mount's devices, and the caches of their stored bytes.
//!
//! | Module | Job |
//! |---|---|
//! | `devices` | all the devices of a mount, and starting a plan's requests |
//! | `ahead` | fetching bytes that nobody has asked for yet |
//! | `backing` | one device, and its cache |
//! | `image_file` | a regular file as such a device |
//! | `standbys` | the threads that keep reads going when the kernel can make no more |

mod ahead;
mod backing;
mod devices;
mod image_file;
mod standbys;

pub(super) use ahead::STACK_TO_FETCH;
pub(super) use backing::Backing;
pub(super) use devices::Devices;
pub(crate) use devices::{Placement, TOO_DEEP};
pub(super) use standbys::Standbys;
