# SPDX-License-Identifier: GPL-2.0
"""What the kernel still holds when the module goes."""

import os
import time
from contextlib import contextmanager

from . import linux
from .marks import DEBUG, LATEST, SQUASHFS, STABLE, on
from .support import Image, folder, outcome, read, sh, unload, wait_until, write

DELETE_MODULE = 176


def stays_blocked(process):
    def is_blocked():
        time.sleep(0.1)
        return read(f"/proc/{process}/stat").rpartition(b")")[2].split()[0] == b"D"

    return all(is_blocked() for _ in range(5))


@contextmanager
def stuck_sync():
    """A `sync` that waits at a new superblock, and so holds the one that was made before it."""
    dmsetup, name, root = "dmsetup --noudevsync", f"test{os.getpid()}", folder()
    below = sh("truncate -s 8M disk; mkfs.ext4 -q disk; /usr/sbin/losetup -f --show disk").strip()
    sh(f"{dmsetup} create {name} --table '0 16384 linear {below} 0'; losetup -d {below}")
    device = "/dev/" + sh(f"dmsetup info -c --noheadings -o blkdevname {name}").strip()
    linux.mount(device, root, "ext4", 0)
    write(f"{root}/dirty", bytes(1 << 16))
    sh(f"{dmsetup} suspend --nolockfs {name}")
    syncer = os.fork()
    if syncer == 0:
        os.sync()
        os._exit(0)
    try:
        wait_until(lambda: stays_blocked(syncer))
        yield
        assert stays_blocked(syncer)
    finally:
        sh(f"{dmsetup} resume {name}")
        status = os.waitpid(syncer, 0)[1]
        sh(f"umount {root}; {dmsetup} remove --deferred {name}")
    assert status == 0


@contextmanager
def freshly_loaded():
    """Whatever superblock the module makes is then the newest."""
    unload()
    sh("insmod /zrofs.ko")
    try:
        yield
    finally:
        sh("[ -e /sys/module/zrofs ] || insmod /zrofs.ko")


@on(STABLE, LATEST, DEBUG)
def test_unload_during_sync():
    with freshly_loaded(), stuck_sync():
        assert outcome(linux.syscall, DELETE_MODULE, "zrofs", 0) == 0


@on(STABLE, LATEST, DEBUG, image=[SQUASHFS])
def test_last_unmount_during_sync(image):
    with freshly_loaded():
        root = Image(image).mount()
        with stuck_sync():
            linux.umount(root)
            assert outcome(linux.syscall, DELETE_MODULE, "zrofs", 0) == "EAGAIN"
        unload()
