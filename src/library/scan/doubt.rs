// SPDX-License-Identifier: GPL-2.0

//! Reasons to think that an image's bytes are not those that were put into its wrapper.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::format::Result;

type Test = dyn Fn(Range<u64>) -> Result<Option<String>> + Send + Sync;

/// A test that gives a reason, or none if all is well. Most read all that they cover, so they run
/// when an image is opened, and not when it is listed.
#[derive(Clone)]
pub struct Doubt {
    test: Arc<Test>,
    /// Where the image is on the device of the wrapper.
    image: Range<u64>,
}

impl Doubt {
    /// One whose answer depends on where the image is.
    pub(super) fn by_range(
        test: impl Fn(Range<u64>) -> Result<Option<String>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            test: Arc::new(test),
            image: 0..0,
        }
    }

    pub(super) fn certain(reason: String) -> Self {
        Self::by_range(move |_| Ok(Some(reason.clone())))
    }

    /// The checksum of the part that has this label. It is computed once.
    pub(super) fn checksum(
        label: &str,
        matches: impl Fn() -> Result<bool> + Send + Sync + 'static,
    ) -> Self {
        let (label, verdict) = (label.to_owned(), OnceLock::new());
        Self::by_range(move |_| match *verdict.get_or_init(&matches) {
            Ok(true) => Ok(None),
            Ok(false) => Ok(Some(format!("{label} does not match its checksum"))),
            Err(error) if error.is_permanent() => Ok(Some(format!("{label}: {error}"))),
            Err(error) => Err(error),
        })
    }

    pub(super) fn about(&self, image: Range<u64>) -> Self {
        Self {
            test: Arc::clone(&self.test),
            image,
        }
    }

    /// Runs the test.
    pub fn reason(&self) -> Result<Option<String>> {
        (self.test)(self.image.clone())
    }
}

impl fmt::Debug for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Doubt")
    }
}
