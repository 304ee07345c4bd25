// SPDX-License-Identifier: GPL-2.0

//! Turns the table of formats into the types that stand for any one of them.

/// Declares each format's module, and defines `any`: the enums over all formats, and `dispatch!`,
/// which runs an expression on whichever format is mounted.
///
/// A format is built if its feature is on. Kbuild turns on one for each folder, and on the host
/// `all-formats` stands for those that Cargo does not list.
macro_rules! formats {
    ($($feature:literal => $module:ident::$name:ident,)*) => {
        $(
            #[cfg(any(feature = $feature, feature = "all-formats"))]
            pub mod $module;
        )*

        mod any {
            use super::{Attributes, Declaration, Error, Format, Options, Result, Source};
            use crate::env::{apart, Apart};

            // There is one a mount.
            #[allow(clippy::large_enum_variant)]
            pub(super) enum AnyFormat {$(
                #[cfg(any(feature = $feature, feature = "all-formats"))]
                $name(Apart<super::$module::$name>),
            )*}

            pub(super) enum AnyNode {$(
                #[cfg(any(feature = $feature, feature = "all-formats"))]
                $name(<super::$module::$name as Format>::Node),
            )*}

            pub(super) const NAMES: &[&str] = &[$(
                #[cfg(any(feature = $feature, feature = "all-formats"))]
                super::$module::$name::NAME,
            )*];

            pub(super) const LEFT_OUT: &[&str] = &[$(
                #[cfg(not(any(feature = $feature, feature = "all-formats")))]
                $feature,
            )*];

            pub(super) const DECLARATIONS: &[Declaration] = &[$(
                #[cfg(any(feature = $feature, feature = "all-formats"))]
                Declaration {
                    name: super::$module::$name::NAME,
                    aliases: super::$module::$name::ALIASES,
                    signatures: super::$module::$name::SIGNATURES,
                    holds: super::$module::$name::HOLDS,
                },
            )*];

            pub(super) const ALIASES: &[(&str, &[&str])] = &[$(
                #[cfg(any(feature = $feature, feature = "all-formats"))]
                (super::$module::$name::NAME, super::$module::$name::ALIASES),
            )*];

            // These have frames of their own, so that only one format's values are on the stack.
            #[inline(never)]
            fn open<F: Format>(source: &impl Source, options: &Options) -> Result<Apart<F>> {
                apart(F::open(source, options)?).ok_or(Error::NoMemory)
            }

            #[inline(never)]
            fn inode<F: Format, T>(
                format: &F,
                source: &impl Source,
                id: u64,
                then: impl FnOnce(Attributes, F::Node) -> Result<T>,
                explain: impl FnOnce(Error) -> Error,
            ) -> Result<T> {
                match format.inode(source, id) {
                    Ok((attributes, node)) => then(attributes, node),
                    Err(error) => Err(explain(error)),
                }
            }

            impl AnyFormat {
                pub(super) fn open(name: &str, source: &impl Source, options: &Options) -> Result<Self> {
                    $(
                        #[cfg(any(feature = $feature, feature = "all-formats"))]
                        if name == super::$module::$name::NAME {
                            return open(source, options).map(Self::$name);
                        }
                    )*
                    Err(Error::Foreign)
                }

                pub(super) fn inode<T>(
                    &self,
                    source: &impl Source,
                    id: u64,
                    then: impl FnOnce(Attributes, AnyNode) -> Result<T>,
                    explain: impl FnOnce(Error) -> Error,
                ) -> Result<T> {
                    match *self {$(
                        #[cfg(any(feature = $feature, feature = "all-formats"))]
                        Self::$name(ref format) => {
                            let format: &super::$module::$name = format;
                            let then = |attributes, node| then(attributes, AnyNode::$name(node));
                            inode(format, source, id, then, explain)
                        }
                    )*}
                }
            }
        }

        macro_rules! dispatch {
            ($any:expr, |$format:ident| $body:expr) => {
                match $any {$(
                    #[cfg(any(feature = $feature, feature = "all-formats"))]
                    AnyFormat::$name(ref $format) => {
                        let $format: &super::$module::$name = $format;
                        $body
                    }
                )*}
            };
            ($volume:expr, $inode:expr, |$format:ident, $node:ident| $body:expr) => {
                match (&$volume.format, &$inode.node) {
                    $(
                        #[cfg(any(feature = $feature, feature = "all-formats"))]
                        (AnyFormat::$name($format), AnyNode::$name($node)) => $body,
                    )*
                    // An inode of another volume; there is none in a build of one format.
                    #[allow(unreachable_patterns)]
                    _ => Err(Error::Foreign),
                }
            };
        }
    };
}
