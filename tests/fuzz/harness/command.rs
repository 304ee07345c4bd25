// SPDX-License-Identifier: GPL-2.0

//! Reads an image as the `zrofs` command does, which has a source and a walk of its own.

use zrofs::format::{Extent, Flow, Options};
use zrofs::image::Image;
use zrofs::source::HostSource;
use zrofs::walk::Walk;

/// Visits that many entries, and reads the xattrs and the first extent of each.
pub fn read(bytes: &[u8], options: Options, entries: usize) -> Option<()> {
    let mut source = HostSource::new(bytes.to_vec());
    (0..options.extra_devices).for_each(|_| source.add_device(bytes.to_vec()));
    let image = Image::open(source, options).ok()?;
    let walk = Walk::new(&image, b".", image.root().ok()?);
    for inode in walk.take(entries).filter_map(|entry| entry.inode.ok()) {
        let _ = image.xattrs(&inode);
        let mut first =
            |extent: &Extent| image.read_extent(extent, |_| Ok(())).map(|()| Flow::Stop);
        let _ = image.volume.map(&image.source, &inode, 0, &mut first);
    }
    Some(())
}
