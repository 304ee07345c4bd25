// SPDX-License-Identifier: GPL-2.0

//! A growing array on the heap.

use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut, Range};
use core::ptr::{self, NonNull};
use core::slice;

use super::{allocate, deallocate, AllocError, Allocator, Flags, KVec};

/// Owns a run of `T` in memory from `A`.
///
/// # Invariants
///
/// `start` is what `allocate` gives for `capacity` values, and the first `len` of them are valid.
pub struct Vec<T, A: Allocator> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    _owns: PhantomData<(T, A)>,
}

// SAFETY: The vector owns its values, and any thread may free the memory.
unsafe impl<T: Send, A: Allocator> Send for Vec<T, A> {}
// SAFETY: A shared vector gives only `&T`.
unsafe impl<T: Sync, A: Allocator> Sync for Vec<T, A> {}

impl<T, A: Allocator> Vec<T, A> {
    /// An empty vector, which has no allocation.
    pub const fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            capacity: 0,
            _owns: PhantomData,
        }
    }

    /// An empty vector with room for `capacity` values.
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        let mut this = Self::new();
        this.reserve(capacity, flags)?;
        Ok(this)
    }

    /// Makes room for `additional` more values. The vector is unchanged if that fails.
    #[inline]
    pub fn reserve(&mut self, additional: usize, flags: Flags) -> Result<(), AllocError> {
        if self.capacity - self.len >= additional {
            return Ok(());
        }
        let needed = self.len.checked_add(additional).ok_or(AllocError)?;
        self.grow(needed.max(self.capacity.saturating_mul(2)), flags)
    }

    fn grow(&mut self, capacity: usize, flags: Flags) -> Result<(), AllocError> {
        let start = allocate::<T, A>(capacity, flags)?;
        // SAFETY: `reserve` asks for no less than `len`, and the new memory is apart from the old.
        // By the invariant the values are valid, and they are not used again where they were.
        unsafe {
            start.copy_from_nonoverlapping(self.start, self.len);
            deallocate::<T, A>(self.start, self.capacity);
        }
        (self.start, self.capacity) = (start, capacity);
        Ok(())
    }

    /// Appends a value, which is dropped if there is no memory for it.
    #[inline]
    pub fn push(&mut self, value: T, flags: Flags) -> Result<(), AllocError> {
        self.reserve(1, flags)?;
        // SAFETY: There is now room at `len`.
        unsafe { self.start.add(self.len).write(value) };
        self.len += 1;
        Ok(())
    }

    /// How many values fit without another allocation.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The room after the values.
    pub fn spare_capacity_mut(&mut self) -> &mut [MaybeUninit<T>] {
        // SAFETY: By the invariant this is the rest of our memory, and its type needs no content.
        unsafe {
            let spare = self.start.add(self.len).as_ptr();
            slice::from_raw_parts_mut(spare.cast(), self.capacity - self.len)
        }
    }

    /// Gives up the ownership, as the start, the length and the capacity.
    pub fn into_raw_parts(self) -> (*mut T, usize, usize) {
        let this = ManuallyDrop::new(self);
        (this.start.as_ptr(), this.len, this.capacity)
    }

    /// # Safety
    ///
    /// `start` and `capacity` come from [`Vec::into_raw_parts`] on this type, nothing else owns
    /// them, and the first `len` values, no more than `capacity`, are valid.
    pub unsafe fn from_raw_parts(start: *mut T, len: usize, capacity: usize) -> Self {
        Self {
            // SAFETY: By the contract, it is a vector's pointer.
            start: unsafe { NonNull::new_unchecked(start) },
            len,
            capacity,
            _owns: PhantomData,
        }
    }
}

impl<T: Clone, A: Allocator> Vec<T, A> {
    /// `len` copies of `value`.
    pub fn from_elem(value: T, len: usize, flags: Flags) -> Result<Self, AllocError> {
        let mut this = Self::with_capacity(len, flags)?;
        (0..len).try_for_each(|_| this.push(value.clone(), flags))?;
        Ok(this)
    }

    /// Appends copies of `values`: all, or none.
    pub fn extend_from_slice(&mut self, values: &[T], flags: Flags) -> Result<(), AllocError> {
        self.reserve(values.len(), flags)?;
        let mut values = values.iter();
        values.try_for_each(|value| self.push(value.clone(), flags))
    }
}

// Linux 6.12 has it for no other allocator.
impl<T> Default for KVec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, A: Allocator> Deref for Vec<T, A> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T, A: Allocator> DerefMut for Vec<T, A> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariant, and the vector is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<'a, T, A: Allocator> IntoIterator for &'a Vec<T, A> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T, A: Allocator> IntoIterator for &'a mut Vec<T, A> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T, A: Allocator> IntoIterator for Vec<T, A> {
    type Item = T;
    type IntoIter = IntoIter<T, A>;

    fn into_iter(mut self) -> IntoIter<T, A> {
        IntoIter {
            left: 0..mem::take(&mut self.len),
            memory: self,
        }
    }
}

/// Moves a vector's values out.
///
/// # Invariants
///
/// `memory` is empty, and the values at the places in `left` are valid and ours.
pub struct IntoIter<T, A: Allocator> {
    memory: Vec<T, A>,
    left: Range<usize>,
}

impl<T, A: Allocator> Iterator for IntoIter<T, A> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let place = self.left.next()?;
        // SAFETY: By the invariant, and the place has just gone from `left`.
        Some(unsafe { self.memory.start.add(place).read() })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<T, A: Allocator> Drop for IntoIter<T, A> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

impl<T, A: Allocator> Drop for Vec<T, A> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, and neither the values nor their memory is used again.
        unsafe {
            ptr::drop_in_place::<[T]>(&mut **self);
            deallocate::<T, A>(self.start, self.capacity);
        }
    }
}
