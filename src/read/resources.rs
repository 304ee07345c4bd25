// SPDX-License-Identifier: GPL-2.0

//! What the engines of all mounts share.

use kernel::prelude::*;
use kernel::sync::Arc;

use super::decode::Pool;
use super::io::Standbys;
use super::share::Shares;
use crate::sys::shrinker::Shrinker;

/// Decoder state, the groups that share caches, and standby threads.
pub(crate) struct Resources {
    pub(super) pool: Arc<Pool>,
    _shrinker: Shrinker<Pool>,
    pub(crate) shares: Shares,
    pub(super) standbys: Standbys,
}

impl Resources {
    /// Makes them, once for the module.
    pub(crate) fn new() -> Result<Self> {
        let pool = Pool::new()?;
        Ok(Self {
            _shrinker: Shrinker::new(pool.clone())?,
            pool,
            shares: Shares::new()?,
            standbys: Standbys::new()?,
        })
    }
}
