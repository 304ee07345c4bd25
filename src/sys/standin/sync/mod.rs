// SPDX-License-Identifier: GPL-2.0

//! Sharing between threads.

mod arc;
pub mod lock;

pub use arc::Arc;
pub use lock::{Mutex, SpinLock};

use crate::c;
use crate::ffi::c_char;
use crate::types::Opaque;
pub use crate::{new_mutex, new_spinlock};

/// What lockdep knows the locks made at one place in the source by.
///
/// # Invariants
///
/// `name` ends with NUL.
pub struct LockClass {
    name: &'static str,
    key: Opaque<c::lock_class_key>,
}

// SAFETY: Only lockdep uses the key, from any thread.
unsafe impl Sync for LockClass {}

impl LockClass {
    /// `name` must end with NUL. Lockdep takes the key's address, so the class must be a `static`.
    #[doc(hidden)]
    pub const fn new(name: &'static str) -> Self {
        assert!(matches!(name.as_bytes(), [.., 0]));
        let key = Opaque::uninit();
        Self { name, key }
    }

    fn name(&'static self) -> *const c_char {
        self.name.as_ptr()
    }
}

/// A class of its own for each place that calls this.
#[doc(hidden)]
#[macro_export]
macro_rules! static_lock_class {
    () => {{
        const NAME: &str = ::core::concat!(::core::file!(), ":", ::core::line!(), "\0");
        static CLASS: $crate::sync::LockClass = $crate::sync::LockClass::new(NAME);
        &CLASS
    }};
}
