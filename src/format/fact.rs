// SPDX-License-Identifier: GPL-2.0

//! What a format tells of an image or a file, for `zrofs info`, `map` and `scan`.

use core::fmt;

use super::fields::Endian;
use crate::codec::Codec;

/// One thing that is known. It shows as its value.
#[derive(Clone, Copy)]
pub enum Fact<'a> {
    /// The version of the format.
    Version(&'a dyn fmt::Display),
    /// The byte order.
    ByteOrder(Endian),
    /// A codec that the image uses. There may be several.
    Codec(Codec),
    /// A way in which the image departs from its format. There may be several.
    Variant(&'a dyn fmt::Display),
    /// An optional part of the format that the image uses. There may be several.
    Feature(&'static str),
    /// The named time, in seconds since 1970.
    Time(&'static str, u32),
    /// The named count or size.
    Number(&'static str, u64),
    /// Anything else, by name.
    Text(&'static str, &'a dyn fmt::Display),
}

/// Takes facts, one by one.
pub type FactSink<'a> = &'a mut dyn FnMut(Fact<'_>);

/// Takes the name of each fact, and its value as text. A name that repeats makes a list.
pub type Facts<'a> = &'a mut dyn FnMut(&'static str, &dyn fmt::Display);

impl Fact<'_> {
    /// What it is a fact about, in a few lower-case words.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Version(_) => "version",
            Self::ByteOrder(_) => "byte order",
            Self::Codec(_) => "codec",
            Self::Variant(_) => "variant",
            Self::Feature(_) => "feature",
            Self::Time(name, _) | Self::Number(name, _) | Self::Text(name, _) => name,
        }
    }
}

impl fmt::Display for Fact<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(text) | Self::Variant(text) | Self::Text(_, text) => text.fmt(f),
            Self::ByteOrder(endian) => endian.name().fmt(f),
            Self::Codec(codec) => codec.name().fmt(f),
            Self::Feature(name) => name.fmt(f),
            Self::Time(_, seconds) => seconds.fmt(f),
            Self::Number(_, number) => number.fmt(f),
        }
    }
}
