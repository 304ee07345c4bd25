// SPDX-License-Identifier: GPL-2.0

//! Reads an image as the `zrofs` command does, which has a source and a walk of its own.

use zrofs_image::format::{Extent, Flow, Options, Volume};
use zrofs_image::inodes::{Inodes, Walk};
use zrofs_image::source::HostSource;

/// Visits that many entries, and reads the xattrs and the first extent of each.
pub fn read(bytes: &[u8], options: Options, entries: usize) -> Option<()> {
    let mut source = HostSource::new(bytes.to_vec());
    (0..options.extra_devices).for_each(|_| source.add_device(bytes.to_vec()));
    let (source, volume) = (&source, &Volume::open(&source, &options).ok()?);
    let image = Inodes { source, volume };
    let walk = Walk::new(image, b".", image.root().ok()?);
    for inode in walk.take(entries).filter_map(|entry| entry.inode.ok()) {
        let _ = image.xattrs(&inode);
        let mut first =
            |extent: &Extent| image.stream_extent(extent, |_| Ok(())).map(|()| Flow::Stop);
        let _ = volume.map(source, &inode, 0, &mut first);
    }
    Some(())
}
