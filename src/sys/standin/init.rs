// SPDX-License-Identifier: GPL-2.0

//! Making a value at the address that it keeps. Only the memory for it can fail to come.

use core::marker::PhantomData;

use crate::alloc::Flags;
use crate::error::Result;

/// Something that can make a `T` in place.
///
/// # Safety
///
/// [`PinInit::__pinned_init`] leaves a valid `T` in the slot.
#[must_use]
pub unsafe trait PinInit<T>: Sized {
    /// # Safety
    ///
    /// `slot` is aligned and writable, and the value will be dropped there without being moved.
    #[doc(hidden)]
    unsafe fn __pinned_init(self, slot: *mut T);
}

// SAFETY: The value is written to the slot.
unsafe impl<T> PinInit<T> for T {
    unsafe fn __pinned_init(self, slot: *mut T) {
        // SAFETY: By the contract.
        unsafe { slot.write(self) }
    }
}

/// A smart pointer whose value can be made in place.
pub trait InPlaceInit<T> {
    /// The pointer, in a form that cannot move its value.
    type PinnedSelf;

    /// Allocates, and has `init` make the value there.
    fn pin_init(init: impl PinInit<T>, flags: Flags) -> Result<Self::PinnedSelf>;
}

/// # Invariants
///
/// The closure leaves a valid `T` in its slot.
struct FromClosure<F, T>(F, PhantomData<fn(*mut T)>);

// SAFETY: By the invariant.
unsafe impl<T, F: FnOnce(*mut T)> PinInit<T> for FromClosure<F, T> {
    unsafe fn __pinned_init(self, slot: *mut T) {
        (self.0)(slot)
    }
}

/// # Safety
///
/// Given a slot as [`PinInit::__pinned_init`] is, `init` leaves a valid `T` in it.
#[doc(hidden)]
pub unsafe fn from_closure<T>(init: impl FnOnce(*mut T)) -> impl PinInit<T> {
    FromClosure(init, PhantomData)
}

/// What `#[pin_data]` implements.
///
/// # Safety
///
/// A field that `Pinned` names is never moved out of a pinned `Self`.
#[doc(hidden)]
pub unsafe trait PinData {
    /// Has a field of the same name for each that is marked `#[pin]`.
    type Pinned;
}

/// For code that only has to compile.
#[doc(hidden)]
pub fn never<T>() -> T {
    unreachable!()
}

/// Makes a [`PinInit`] for a `#[pin_data]` struct. It is written as a struct expression is, and
/// `field <- init` makes a `#[pin]` field in place.
#[macro_export]
macro_rules! pin_init {
    ($type:ident { $($fields:tt)* }) => {
        $crate::pin_init!(@$type [] [] $($fields)*,)
    };
    (@$type:ident $all:tt [$($pinned:ident)*] $field:ident <- $init:expr, $($rest:tt)*) => {
        $crate::pin_init!(@add $type $all [$($pinned)* $field] ($field __pinned_init $init) $($rest)*)
    };
    (@$type:ident $all:tt $pinned:tt $field:ident : $value:expr, $($rest:tt)*) => {
        $crate::pin_init!(@add $type $all $pinned ($field write $value) $($rest)*)
    };
    (@$type:ident $all:tt $pinned:tt $field:ident, $($rest:tt)*) => {
        $crate::pin_init!(@add $type $all $pinned ($field write $field) $($rest)*)
    };
    (@add $type:ident [$($all:tt)*] $pinned:tt $one:tt $($rest:tt)*) => {
        $crate::pin_init!(@$type [$($all)* $one] $pinned $($rest)*)
    };
    (@$type:ident [$(($field:ident $how:ident $value:expr))*] [$($pinned:ident)*] $(,)?) => {{
        // The caller's expressions stay outside the closure and its `unsafe`, so none can end it early.
        let ($($field,)*) = ($($value,)*);
        // These compile only if each field is set once and aligned, and each `<-` is for a `#[pin]`.
        let _ = || -> $type { $type { $($field: $crate::init::never()),* } };
        let _ = |this: &$type| { $(let _ = &this.$field;)* };
        let _ = |_marked: <$type as $crate::init::PinData>::Pinned| { $(let () = _marked.$pinned;)* };
        // SAFETY: The closure initialises every field. Those that it makes in place stay there, by
        // the contract of `PinData`.
        unsafe {
            $crate::init::from_closure(move |slot: *mut $type| {
                $($crate::pin_init!(@$how $field, &raw mut (*slot).$field);)*
            })
        }
    }};
    (@write $value:ident, $slot:expr) => { ::core::ptr::write($slot, $value) };
    (@__pinned_init $init:ident, $slot:expr) => { $crate::init::PinInit::__pinned_init($init, $slot) };
}

/// What `#[pin_data]` adds to a struct.
#[doc(hidden)]
#[macro_export]
macro_rules! __pin_data {
    (
        $(#[$_meta:meta])*
        $_visibility:vis struct $name:ident $(<$($T:ident $(: $bound:path)?),*>)? { $($fields:tt)* }
    ) => {
        $crate::__pin_data!(@{$name [$($($T $(: $bound)?),*)?] [$($($T),*)?]} [] $($fields)*);
    };
    (@$head:tt [$($pinned:tt)*]
        #[pin] $(#[$_meta:meta])* $_visibility:vis $field:ident : $type:ty $(, $($rest:tt)*)?
    ) => {
        $crate::__pin_data!(@$head [$($pinned)* ($field $type)] $($($rest)*)?);
    };
    (@$head:tt $pinned:tt #[$_meta:meta] $($rest:tt)*) => {
        $crate::__pin_data!(@$head $pinned $($rest)*);
    };
    (@$head:tt $pinned:tt $_visibility:vis $_field:ident : $_type:ty $(, $($rest:tt)*)?) => {
        $crate::__pin_data!(@$head $pinned $($($rest)*)?);
    };
    (@{$name:ident [$($bounds:tt)*] [$($T:tt)*]} [$(($field:ident $type:ty))*]) => {
        #[allow(dead_code, private_bounds, unreachable_pub)]
        const _: () = {
            pub struct Pinned {
                $($field: (),)*
            }

            // SAFETY: Safe code gets `&mut Self` from a pin only through `Unpin` or `Drop`, and the
            // implementations below leave no room for the struct's own.
            unsafe impl<$($bounds)*> $crate::init::PinData for $name<$($T)*> {
                type Pinned = Pinned;
            }

            // The lifetime lets a bound that can never hold be written.
            impl<'pin, $($bounds)*> ::core::marker::Unpin for $name<$($T)*>
            where
                (&'pin (), $($type,)*): ::core::marker::Unpin,
            {
            }

            trait MustNotImplementDrop {}
            #[allow(drop_bounds)]
            impl<Any: ::core::ops::Drop> MustNotImplementDrop for Any {}
            impl<$($bounds)*> MustNotImplementDrop for $name<$($T)*> {}
        };
    };
}
