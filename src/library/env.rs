// SPDX-License-Identifier: GPL-2.0

//! What the portable code needs from its platform, on the host. `sys/env.rs` is the kernel's.

use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

/// A failure of the device.
pub type SystemError = std::io::ErrorKind;

/// The failure in words.
pub fn describe(error: SystemError) -> String {
    match error.to_string() {
        _ if error == SystemError::StorageFull => "no space left on device".into(),
        // `EIO` has no kind of its own.
        words if words == "uncategorized error" => "the device failed".into(),
        words => words,
    }
}

/// A large part of a value that is passed around often. Only the kernel's stack needs it apart.
pub type Apart<T> = T;

/// Makes one, unless memory is short.
pub fn apart<T>(value: T) -> Option<Apart<T>> {
    Some(value)
}

/// A slice on the heap, whose allocation may fail.
#[derive(Debug)]
pub struct Buffer<T>(Vec<T>);

impl<T> Buffer<T> {
    /// `len` default values, or `None` if memory is short.
    pub fn new(len: usize) -> Option<Self>
    where
        T: Default,
    {
        let mut items = Vec::new();
        items.try_reserve_exact(len).ok()?;
        items.resize_with(len, T::default);
        Some(Self(items))
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A vector whose growth may fail. The kernel's holds its first item without allocating.
pub struct SmallVec<T>(Vec<T>);

impl<T> SmallVec<T> {
    /// Appends an item, which is dropped if there is no memory for it.
    pub fn push(&mut self, item: T) -> Result<(), SystemError> {
        self.0.try_reserve(1).or(Err(SystemError::OutOfMemory))?;
        self.0.push(item);
        Ok(())
    }
}

impl<T> Default for SmallVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for SmallVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for SmallVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A value on the heap that the first of its users makes. Until then it is one pointer.
pub struct Lazy<T>(OnceLock<Box<T>>);

impl<T> Lazy<T> {
    /// The value, made by `make` if need be, or `None` if memory is short.
    pub fn get_or_make(&self, make: impl FnOnce() -> Option<T>) -> Option<&T> {
        if let Some(value) = self.0.get() {
            return Some(value);
        }
        let value = Box::new(make()?);
        Some(self.0.get_or_init(|| value))
    }
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

/// Continues a CRC-32C, with no inversion before or after.
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!state, bytes)
}
