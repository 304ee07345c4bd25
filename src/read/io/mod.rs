// SPDX-License-Identifier: GPL-2.0

//! A mount's devices, and the caches of their stored bytes.
//!
//! | Module | Job |
//! |---|---|
//! | `devices` | all the devices of a mount, and starting a plan's requests |
//! | `backing` | one device, and its cache |
//! | `standbys` | the threads that keep reads going when the kernel can make no more |

mod backing;
mod devices;
mod standbys;

pub(super) use backing::Backing;
pub(super) use devices::Devices;
pub(crate) use devices::{Placement, TOO_DEEP};
pub(super) use standbys::Standbys;
