// SPDX-License-Identifier: GPL-2.0

//! A vector that holds its first item without allocating.

use core::ops::{Deref, DerefMut};
use core::{mem, slice};

use kernel::prelude::*;

/// A random read has one extent and one folio, and would notice an allocation for each.
#[derive(Default)]
pub(crate) enum Few<T> {
    /// No items.
    #[default]
    None,
    /// One item.
    One(T),
    /// More.
    Many(KVVec<T>),
}

impl<T> Few<T> {
    /// Appends an item, which is dropped if there is no memory for it.
    #[inline]
    pub(crate) fn push(&mut self, item: T) -> Result {
        match self {
            Self::None => *self = Self::One(item),
            Self::Many(items) => items.push(item, GFP_KERNEL)?,
            Self::One(_) => {
                let mut items = KVVec::with_capacity(16, GFP_KERNEL)?;
                if let Self::One(first) = mem::take(self) {
                    items.push(first, GFP_KERNEL)?;
                }
                items.push(item, GFP_KERNEL)?;
                *self = Self::Many(items);
            }
        }
        Ok(())
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::None => &[],
            Self::One(item) => slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

impl<T> DerefMut for Few<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::None => &mut [],
            Self::One(item) => slice::from_mut(item),
            Self::Many(items) => items,
        }
    }
}
