// SPDX-License-Identifier: GPL-2.0

//! DAX, in a kernel that has none.

use kernel::prelude::*;

use crate::sys::device::Block;

/// No device has one.
pub(crate) enum Dax {}

impl Dax {
    /// Finds none.
    pub(crate) fn open(_: &Block, _: &Registry) -> Result<Option<Self>> {
        Ok(None)
    }
}

/// It stays empty.
#[derive(Clone)]
pub(crate) struct Registry;

impl Registry {
    pub(in crate::sys) fn new() -> Result<Self> {
        Ok(Self)
    }
}
