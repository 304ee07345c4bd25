// SPDX-License-Identifier: GPL-2.0

//! A vector that holds its first item without allocating.

use core::ops::{Deref, DerefMut};
use core::{mem, slice};

use kernel::prelude::*;

/// A random read has one extent and one folio, and would notice an allocation for each.
#[derive(Default)]
pub(crate) enum SmallVec<T> {
    /// No items.
    #[default]
    Empty,
    /// One item.
    One(T),
    /// More.
    Many(KVVec<T>),
}

impl<T> SmallVec<T> {
    /// Appends an item, which is dropped if there is no memory for it.
    #[inline]
    pub(crate) fn push(&mut self, item: T) -> Result {
        match self {
            Self::Empty => *self = Self::One(item),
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

impl<T> Deref for SmallVec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Empty => &[],
            Self::One(item) => slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

impl<T> DerefMut for SmallVec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Empty => &mut [],
            Self::One(item) => slice::from_mut(item),
            Self::Many(items) => items,
        }
    }
}
