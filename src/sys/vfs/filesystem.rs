// SPDX-License-Identifier: GPL-2.0

//! What a read-only filesystem does, in safe terms.

use core::ffi::CStr;
use core::ops::Range;

use kernel::prelude::*;

use super::context::{Context, NewSuperBlock};
use super::inode::{Inode, InodeOwner, InodeRef};
use super::opening::Opening;
use super::readahead::Readahead;
use super::replies::{
    DirEmitter, ExtentMap, Handle, NameList, OptionWriter, Seek, Statistics, UserAddress,
};
use super::superblock::{Opened, SuperBlock};
use crate::sys::dax::DaxExtent;
use crate::sys::folio::Unfilled;
use crate::sys::log::Line;

type Show<F> = fn(&SuperBlock<F>) -> Line;
type ReadAt<F> = fn(&SuperBlock<F>, usize, &mut [u8]) -> Result<usize>;
type WriteAt<F> = fn(&SuperBlock<F>, usize, &[u8]) -> Result;

/// A file in a mount's folder in sysfs.
pub(crate) enum SysfsFile<F> {
    /// A line that anyone may read.
    Shown(Show<F>),
    /// The same, which root may set to 0 or 1.
    Switch(Show<F>, fn(&SuperBlock<F>, bool) -> Result),
    /// Bytes for root alone. They come and go a page at a time, each with its offset.
    Binary(Option<ReadAt<F>>, WriteAt<F>),
}

/// A read-only filesystem. A value is one mounted instance.
///
/// Every method runs in process context and may sleep. None is called under RCU.
pub(crate) trait FileSystem: InodeOwner {
    /// What all mounts share.
    type Shared: Send + Sync;
    /// Mount options.
    type Options: Default + Send;
    /// What lasts for as long as it holds one of its further names.
    type Alias: Send + Sync;

    /// What `mount -t` calls it.
    const NAME: &'static CStr;

    /// The files of `/sys/fs/NAME/MAJOR:MINOR`.
    const SYSFS: &'static [(&'static CStr, SysfsFile<Self>)];

    /// Further names, each taken if it is free.
    fn aliases() -> impl Iterator<Item = &'static CStr>;

    /// Called once one of those has been taken.
    fn alias_taken(name: &CStr) -> Option<Self::Alias>;

    /// Makes what all mounts share, once for the module.
    fn shared() -> Result<Self::Shared>;

    /// Takes one option. `ENOPARAM` has the VFS report it as unknown.
    fn parse_option(
        context: &Context,
        options: &mut Self::Options,
        key: &str,
        value: Option<&CStr>,
    ) -> Result;

    /// Whether a mount of a block device is the one mount of that device.
    fn claims_device(options: &Self::Options) -> bool;

    /// Opens the filesystem, which may take the options away.
    fn mount(
        shared: &Self::Shared,
        superblock: &NewSuperBlock<'_>,
        options: &mut Self::Options,
    ) -> Result<Opened<Self>>;

    /// The root directory.
    fn root(superblock: &SuperBlock<Self>) -> Result<InodeRef<Self>>;

    /// Accepts or refuses the options of a remount, which changes nothing.
    fn remount(&self, context: &Context, options: &Self::Options) -> Result;

    /// Writes the options for `/proc/mounts`.
    fn show_options(&self, writer: &mut OptionWriter);

    /// The answer to `statfs`.
    fn statistics(&self) -> Statistics;

    /// Finds `name` in a directory.
    fn lookup(directory: &Inode<Self>, name: &[u8]) -> Result<Option<InodeRef<Self>>>;

    /// Lists a directory, after `.` and `..`.
    fn read_dir(directory: &Inode<Self>, emitter: &mut DirEmitter) -> Result;

    /// Hears that a regular file is being opened.
    fn opened(inode: &Inode<Self>, file: &Opening<'_>);

    /// Fills a folio before it returns.
    fn read_folio(inode: &Inode<Self>, folio: Unfilled) -> Result;

    /// Starts filling folios. Those that fail come back one by one to `read_folio`.
    fn readahead(inode: &Inode<Self>, window: &mut Readahead<'_>);

    /// Called before a `read` of `bytes` that may sleep, with the `size` and `async_size` of the open
    /// file's latest window. Returns whether the reader fills folios itself, where it would wait.
    fn help_readahead(inode: &Inode<Self>, bytes: Range<u64>, latest: (u64, u64)) -> bool;

    /// Where the first of `bytes` lie, for a [DAX](super::Content::dax) file. They start on a page.
    #[cfg_attr(not(has_dax), allow(dead_code))]
    fn dax_extent(inode: &Inode<Self>, bytes: Range<u64>) -> Result<Option<DaxExtent<'_>>>;

    /// The next hole or data at or after `offset`, which is within the file.
    fn seek(inode: &Inode<Self>, offset: u64, wanted: Seek) -> Result<Option<u64>>;

    /// Lists a file's extents for FIEMAP.
    fn extents(inode: &Inode<Self>, map: &mut ExtentMap) -> Result;

    /// Answers an ioctl on a file or directory.
    fn ioctl(inode: &Inode<Self>, command: u32, argument: UserAddress) -> Result;

    /// Lists the xattrs that the caller may see.
    fn list_xattrs(inode: &Inode<Self>, names: &mut NameList<'_>) -> Result;

    /// The length of an xattr's value, which is copied to `value` if it fits.
    fn get_xattr(inode: &Inode<Self>, name: &[u8], value: &mut [u8]) -> Result<Option<usize>>;

    /// What names the inode in a file handle.
    fn handle(inode: &Inode<Self>) -> Handle;

    /// The inode that a file handle names. The handle may be forged.
    fn resolve(superblock: &SuperBlock<Self>, handle: Handle) -> Result<InodeRef<Self>>;

    /// A directory's parent.
    fn parent(directory: &Inode<Self>) -> Result<InodeRef<Self>>;
}
