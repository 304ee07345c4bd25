# SPDX-License-Identifier: GPL-2.0
"""Images that are files: the locks, leases and listeners of the filesystems that they lie on."""

import fcntl
import mmap
import os
import signal
from contextlib import ExitStack, contextmanager

from . import linux
from .fuse import served_by_fuse
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, EROFS, LATEST, SQUASHFS, STABLE, everywhere, on
from .scanner import DENY, scanning
from .support import Image, as_user, drop_caches, folder, in_child, mount, outcome, read, sh, write
from .tasks import Task
from .test_export import served_by_nfs

LENGTH = 1 << 16
PATIENCE_SECONDS = 60
# mkfs.xfs makes nothing smaller than 300 MiB.
DISKS = {"ext4": ("32M", "mkfs.ext4 -q"), "xfs": ("300M", "mkfs.xfs -q")}


def local(kind):
    if kind == "tmpfs":
        return mount("none", kind="tmpfs", flags=0)
    (size, mkfs), root = DISKS[kind], folder()
    sh(f"truncate -s {size} disk; {mkfs} disk; mount -t {kind} -o loop disk {root}")
    return root


@contextmanager
def placed(image, layers):
    """Gives the image's path on a stack of filesystems, which are named from the bottom up."""
    bottom, *upper = layers.split("+")
    root = local(bottom)
    write(f"{root}/image", read(image.path))
    with ExitStack() as servers:
        for layer in upper:
            if layer == "nfs":
                root = servers.enter_context(served_by_nfs(root))
            elif layer == "overlay":
                root = mount("overlay", f"lowerdir={root}:{folder()}", "overlay")
            else:
                mode = layer.removeprefix("fuse_")
                root = servers.enter_context(served_by_fuse(f"{root}/image", mode))
        yield f"{root}/image"


def read_into_own_mount(path, inside, flags):
    """The filesystem below takes a page fault in the mount while it holds the image's lock."""
    signal.alarm(PATIENCE_SECONDS)
    with mmap.mmap(os.open(inside, os.O_RDONLY), 2 * LENGTH, access=mmap.ACCESS_COPY) as mapping:
        file, done = os.open(path, os.O_RDONLY | flags), 0
        while done < LENGTH:
            done += os.preadv(file, [memoryview(mapping)[done:LENGTH]], done)
        return mapping[:]


def check_faults_under_the_lock(image, layers, options=None):
    image = Image(image)
    wanted = read(image.path)[:LENGTH] + image.content("bulk")[LENGTH : 2 * LENGTH]
    with placed(image, layers) as path:
        for flags in (os.O_DIRECT, 0):
            root = mount(path, options)
            assert as_user(1000, read_into_own_mount, path, f"{root}/bulk", flags) == wanted
            drop_caches()
            image.check_bulk(root)
            assert read(f"{root}/data/large") == image.content("data/large")
            linux.umount(root)


@on(STABLE, LATEST, DEBUG, layers=["tmpfs+nfs", "tmpfs+nfs+overlay"], image=[SQUASHFS])
def test_reader_of_an_image_on_nfs_cannot_hang_its_mount(image, layers):
    check_faults_under_the_lock(image, layers)


@on(
    LATEST,
    DEBUG,
    layers=[
        "ext4",
        "tmpfs",
        "tmpfs+overlay",
        "ext4+overlay",
        "tmpfs+fuse_cached",
        "tmpfs+fuse_direct",
        "tmpfs+nfs+overlay+overlay",
        "tmpfs+nfs+fuse_passthrough",
    ],
    image=[EROFS],
)
def test_faults_under_the_lock_of_the_image(image, layers):
    check_faults_under_the_lock(image, layers)


@on(DEBUG, layers=["xfs", "xfs+overlay"], image=[SQUASHFS])
def test_faults_under_the_lock_of_xfs(image, layers):
    check_faults_under_the_lock(image, layers)


@on(DEBUG, layers=["ext4", "xfs", "tmpfs"], image=[SQUASHFS])
def test_writer_of_an_image_cannot_hang_its_mount(image, layers):
    image = Image(image)
    with placed(image, layers) as path:
        file, wanted = image.open_bulk(mount(path))
        with open(path, "ab", buffering=0) as appended:
            appended.write(mmap.mmap(file, LENGTH, access=mmap.ACCESS_READ))
        assert read(path)[-LENGTH:] == wanted[:LENGTH]


@everywhere(image=[SQUASHFS])
def test_image_shrinks_in_its_page_cache(image):
    image = Image(image)
    with placed(image, "ext4") as path:
        file, wanted = image.open_bulk(mount(path))
        (extent,) = linux.fiemap(file, 300_000, 1)
        os.truncate(path, extent.physical + 1)
        assert outcome(os.pread, file, 100, 300_000) == "EIO"
        write(path, read(image.path))
        assert os.pread(file, 100, 300_000) == wanted[300_000:300_100]


@on(STABLE, LATEST, in_place=[True, False], needs=[SQUASHFS, EROFS])
def test_image_is_replaced_on_the_server_between_mounts(in_place):
    exported = local("tmpfs")
    with served_by_nfs(exported) as client:
        for image in (Image(SQUASHFS), Image(EROFS)):
            write(f"{exported}/image", read(image.path))
            root = mount(f"{client}/image")
            assert linux.statfs(root).type == linux.statfs(image.mount()).type
            image.check_bulk(root)
            linux.umount(root)
            if not in_place:
                os.rename(f"{exported}/image", f"{exported}/old")


@on(
    DEBIAN,
    DEBIAN_LATEST,
    DEBUG,
    layers=["ext4", "tmpfs", "ext4+overlay", "tmpfs+overlay"],
    image=[SQUASHFS],
)
def test_scanner_is_asked_only_at_the_mount(image, layers):
    image, (bottom, *upper) = Image(image), layers.split("+")
    below = top = local(bottom)
    write(f"{below}/image", read(image.path))
    if upper:
        top = mount("overlay", f"lowerdir={below}:{folder()}", "overlay")
    with scanning(below, reads=DENY):
        assert outcome(mount, f"{top}/image") == "EPERM"
    with scanning(below, top):
        root = mount(f"{top}/image")
    with scanning(below, top, root):
        assert Task(image.check_bulk, root).end() == 0


@contextmanager
def write_lease(path, yields):
    """Another process holds the lease. The block must ask it to let go."""
    reader, writer = os.pipe()
    holder = os.fork()
    if holder == 0:
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
            fcntl.fcntl(os.open(path, os.O_RDWR), fcntl.F_SETLEASE, fcntl.F_WRLCK)
            os.write(writer, b"held")
            signal.sigwait([signal.SIGIO])
            os.write(writer, b"asked")
            if not yields:
                signal.pause()
        finally:
            os._exit(0)
    os.close(writer)
    try:
        assert os.read(reader, 4) == b"held"
        yield
    finally:
        os.kill(holder, signal.SIGKILL)
        os.waitpid(holder, 0)
    assert os.read(reader, 5) == b"asked"


@on(STABLE, LATEST, DEBUG, leased=["image", "device"], image=["sample/erofs-devices"])
def test_mount_waits_for_a_lease_to_be_broken(image, leased):
    image = Image(image)
    path, device = write("image", read(image.path)), write("device", read(f"{image.home}/device1"))
    with write_lease(leased, yields=True):
        image.check_bulk(mount(path, f"device={device}"))


@everywhere(image=[SQUASHFS])
def test_signal_ends_the_wait_for_a_lease(image):
    path = write("image", read(Image(image).path))

    def attempt():
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.5, 0.5)
        return mount(path)

    with write_lease(path, yields=False):
        assert in_child(attempt) == "EINTR"
