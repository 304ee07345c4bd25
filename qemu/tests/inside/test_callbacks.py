# SPDX-License-Identifier: GPL-2.0
"""Has the kernel call each of the module's callbacks. kCFI traps one whose type is not exact."""

import fcntl
import mmap
import os

from . import linux
from .marks import DEBUG, EROFS, SQUASHFS, on
from .support import Image, counter, drop_caches, mount, mount_line, outcome, read, sh, write
from .test_export import served_by_nfs

INFLATE = "/sys/module/zrofs/parameters/inflate"
NESTED, PLAIN = "sample/squashfs-nested", "sample/erofs-chunks"


@on(DEBUG)
def test_kernel_checks_indirect_calls():
    sh("grep -qw handle_cfi_failure /proc/kallsyms")


@on(DEBUG)
def test_parameter_callbacks():
    for value in (b"kernel\n", b"fast\n"):
        write(INFLATE, value)
        assert read(INFLATE) == value
    assert outcome(write, INFLATE, "neither") == "EINVAL"


@on(DEBUG, image=[SQUASHFS])
def test_mount_callbacks(image):
    image = Image(image)
    root = image.mount("threads=2")
    linux.mount(None, root, None, linux.MS_REMOUNT | linux.MS_RDONLY, "threads=2")
    assert "threads=2" in mount_line(root)[2]
    assert linux.statfs(root).type == int.from_bytes(b"hsqs", "little")
    # A fragment's folios are tagged, so dropping them releases them, and unmounting invalidates
    # them. Dropping caches also shrinks the pool of decoders, and frees inodes.
    assert read(f"{root}/data/size-4097") == image.content("data/size-4097")
    drop_caches()
    decoded = counter(root, "bytes_decoded")
    assert read(f"{root}/data/size-4097") == image.content("data/size-4097")
    assert counter(root, "bytes_decoded") > decoded
    linux.umount(root)


@on(DEBUG, image=[EROFS])
def test_inode_and_file_callbacks(image):
    image = Image(image)
    root = image.mount()
    # Lookups, listings, attributes, symlinks, xattrs and ACLs.
    image.verify(root)
    file, wanted = image.open_bulk(root)
    assert os.lseek(file, 0, os.SEEK_HOLE) == len(wanted)
    assert linux.fiemap(file)[-1].flags & linux.FIEMAP_LAST
    assert linux.ioctl_read(file, linux.FS_IOC_GETFSLABEL).startswith(b"sample\0")
    assert mmap.mmap(file, 0, access=mmap.ACCESS_READ)[:] == wanted
    reader, writer = os.pipe()
    assert os.read(reader, os.splice(file, writer, 100, offset_src=0)) == wanted[:100]
    fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    assert outcome(os.read, os.open(root, os.O_RDONLY), 1) == "EISDIR"


@on(DEBUG, image=[SQUASHFS])
def test_export_callbacks(image):
    image, path = Image(image), "data/size-4097"
    # To check the subtree, the server must find a file's parent, and that one's.
    with served_by_nfs(image.mount(), "subtree_check") as client:
        file = os.open(f"{client}/{path}", os.O_RDONLY)
        drop_caches()
        assert read(file) == image.content(path)


@on(DEBUG, needs=[SQUASHFS, PLAIN, NESTED])
def test_bio_and_work_callbacks():
    # Reads that are waited for, and those that go straight into folios.
    for image in (Image(SQUASHFS), Image(PLAIN)):
        root = mount(linux.loop_device(image.path))
        image.check_bulk(root)
        assert read(f"{root}/data/large") == image.content("data/large")
    # An image in an image is read from a worker.
    nested = Image(NESTED)
    assert read(f"{mount(f'{nested.mount()}/inner')}/note") == nested.content("note")
