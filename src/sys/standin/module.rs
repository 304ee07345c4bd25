// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading. `shim.c` has the entry points, so that they get the kernel's annotations.

use core::cell::UnsafeCell;

use crate::error::{from_result, Result};
use crate::ffi::c_int;

/// What lives from the module's loading to its unloading.
pub trait Module: Sized + Sync + Send {
    /// Runs when the module is loaded. An error refuses the loading.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// The running module.
pub struct ThisModule(());

/// Holds the one [`Module`].
pub struct Slot<M>(UnsafeCell<Option<M>>);

// SAFETY: By the methods' contracts the value is used by one thread at a time, and it is `Send`.
unsafe impl<M: Module> Sync for Slot<M> {}

impl<M: Module> Slot<M> {
    pub const fn empty() -> Self {
        Self(UnsafeCell::new(None))
    }

    /// # Safety
    ///
    /// No other call on this slot runs at the same time.
    pub unsafe fn load(&self) -> c_int {
        from_result(|| {
            let module = M::init(&ThisModule(()))?;
            // SAFETY: By the contract.
            unsafe { *self.0.get() = Some(module) };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// As for [`Slot::load`].
    pub unsafe fn unload(&self) {
        // SAFETY: By the contract.
        unsafe { *self.0.get() = None };
    }
}

/// Declares the module. The keys come in this order.
#[macro_export]
macro_rules! module {
    (
        type: $type:ty,
        name: $name:literal,
        description: $description:literal,
        license: $license:literal,
        alias: [$($alias:literal),* $(,)?] $(,)?
    ) => {
        const _: () = {
            const INFO: &str = ::core::concat!(
                "description=", $description, "\0license=", $license, "\0", $("alias=", $alias, "\0"),*
            );

            #[used(compiler)]
            #[link_section = ".modinfo"]
            static MODINFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static MODULE: $crate::module::Slot<$type> = $crate::module::Slot::empty();

            /// # Safety
            ///
            /// Only the module's `init` function calls this.
            #[no_mangle]
            unsafe extern "C" fn zrofs_standin_load() -> $crate::ffi::c_int {
                // SAFETY: The kernel runs `init` once, and `exit` only after it.
                unsafe { MODULE.load() }
            }

            /// # Safety
            ///
            /// Only the module's `exit` function calls this.
            #[no_mangle]
            unsafe extern "C" fn zrofs_standin_unload() {
                // SAFETY: As above.
                unsafe { MODULE.unload() }
            }
        };
    };
}
