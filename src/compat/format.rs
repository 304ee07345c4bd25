// SPDX-License-Identifier: GPL-2.0

//! The formats, with the wide `Format` trait.

use zrofs_image::env::Buffer;
use zrofs_image::format::Format as Narrow;
pub use zrofs_image::format::*;

/// Solaris compressed lofi.
#[cfg(feature = "lofi")]
pub mod lofi {
    pub use zrofs_image::format::disk::NAME as DISK_NAME;
    pub use zrofs_image::format::lofi::*;
}

/// [`Narrow`], with a method for each thing that any format can do.
pub trait Format: Sized + Send + Sync {
    const NAME: &'static str;

    type Node: Send + Sync;

    fn open(source: &impl Source, options: &Options) -> Result<Self>;

    fn summary(&self) -> Summary;

    fn expected_len(&self) -> u64 {
        0
    }

    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Self::Node)>;

    fn map(
        &self,
        source: &impl Source,
        node: &Self::Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result;

    fn read_dir(
        &self,
        source: &impl Source,
        node: &Self::Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result;

    fn lookup(&self, source: &impl Source, node: &Self::Node, name: &[u8]) -> Result<Option<u64>>;

    fn parent(&self, source: &impl Source, id: u64, node: &Self::Node) -> Result<u64>;

    fn names_parent(
        &self,
        source: &impl Source,
        id: u64,
        node: &Self::Node,
        (parent_id, _parent_number): (u64, u64),
    ) -> Result<bool> {
        Ok(self.parent(source, id, node)? == parent_id)
    }

    fn list_xattrs(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _sink: &mut dyn Sink<[u8]>,
    ) -> Result {
        Ok(())
    }

    fn get_xattr(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _name: &[u8],
        _value: &mut [u8],
    ) -> Result<Option<usize>> {
        Ok(None)
    }

    fn fingerprint(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _value: &mut [u8],
    ) -> Result<Option<usize>> {
        Ok(None)
    }

    fn following_units(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _sink: &mut dyn Sink<Unit>,
    ) -> Result {
        Ok(())
    }

    fn decode_nested(&self, _source: &impl Source, _unit: &Unit) -> Result<Buffer<u8>> {
        Err(Error::Foreign)
    }

    fn query_clusters(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _query: ClusterQuery,
    ) -> Result<Option<u64>> {
        Ok(None)
    }

    fn missing_devices(&self, _source: &impl Source, _warn: Warnings<'_>) {}

    fn oddities(&self, _source: &impl Source, _warn: Warnings<'_>) -> Result {
        Ok(())
    }

    fn verify(&self, _source: &impl Source, _crc: RunningCrc<'_>) -> Result {
        Ok(())
    }

    fn describe(&self, facts: Facts<'_>);

    fn describe_node(&self, _node: &Self::Node, _facts: Facts<'_>) {}
}

/// Defines methods that pass their arguments on to the method of the same name on `$to`.
macro_rules! forward {
    ($to:ident; $(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> $result {
            $to::$name(self, $($argument),*)
        }
    )*};
}

/// Implements [`Format`] for a format of the library. `$own` are the methods of its own type.
macro_rules! implement {
    ($feature:literal, $format:ty $(, $($own:tt)*)?) => {
        #[cfg(feature = $feature)]
        impl Format for $format {
            const NAME: &'static str = <Self as Narrow>::NAME;

            type Node = <Self as Narrow>::Node;

            fn open(source: &impl Source, options: &Options) -> Result<Self> {
                Narrow::open(source, options)
            }

            forward! { Narrow;
                fn summary() -> Summary;
                fn expected_len() -> u64;
                fn inode(source: &impl Source, id: u64) -> Result<(Attributes, Self::Node)>;
                fn map(source: &impl Source, node: &Self::Node, offset: u64, sink: &mut dyn Sink<Extent>) -> Result;
                fn read_dir(
                    source: &impl Source,
                    node: &Self::Node,
                    position: u64,
                    sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>
                ) -> Result;
                fn lookup(source: &impl Source, node: &Self::Node, name: &[u8]) -> Result<Option<u64>>;
                fn parent(source: &impl Source, id: u64, node: &Self::Node) -> Result<u64>;
                fn list_xattrs(source: &impl Source, node: &Self::Node, sink: &mut dyn Sink<[u8]>) -> Result;
                fn get_xattr(source: &impl Source, node: &Self::Node, name: &[u8], value: &mut [u8]) -> Result<Option<usize>>;
                fn following_units(source: &impl Source, node: &Self::Node, sink: &mut dyn Sink<Unit>) -> Result;
            }

            $(forward! { Self; $($own)* })?

            fn missing_devices(&self, source: &impl Source, warn: Warnings<'_>) {
                let _ = Narrow::audit(self, source, Audit::Devices(warn));
            }

            fn oddities(&self, source: &impl Source, warn: Warnings<'_>) -> Result {
                Narrow::audit(self, source, Audit::Fields(warn))
            }

            fn verify(&self, source: &impl Source, crc: RunningCrc<'_>) -> Result {
                Narrow::audit(self, source, Audit::Checksum(crc))
            }

            fn describe(&self, facts: Facts<'_>) {
                Narrow::facts(self, &mut |fact| facts(fact.name(), &fact));
            }

            fn describe_node(&self, node: &Self::Node, facts: Facts<'_>) {
                Narrow::node_facts(self, node, &mut |fact| facts(fact.name(), &fact));
            }
        }
    };
}

implement!("cloop", cloop::Cloop);
implement!("cramfs", cramfs::Cramfs);
implement!("lofi", lofi::Lofi);
implement!("simg", simg::Simg);
implement! { "e2compr", e2compr::E2compr,
    fn query_clusters(source: &impl Source, node: &Self::Node, query: ClusterQuery) -> Result<Option<u64>>;
}
implement! { "erofs", erofs::Erofs,
    fn fingerprint(source: &impl Source, node: &Self::Node, value: &mut [u8]) -> Result<Option<usize>>;
    fn decode_nested(source: &impl Source, unit: &Unit) -> Result<Buffer<u8>>;
}
implement! { "squashfs", squashfs::Squashfs,
    fn names_parent(source: &impl Source, id: u64, node: &Self::Node, parent: (u64, u64)) -> Result<bool>;
}
