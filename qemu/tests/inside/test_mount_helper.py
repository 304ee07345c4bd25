# SPDX-License-Identifier: GPL-2.0
"""`mount.zrofs`, under util-linux's `mount`."""

import os
import re
import subprocess
from contextlib import contextmanager

from . import linux
from .marks import DEBIAN, LOFI, SQUASHFS, STABLE, on
from .support import (
    NOBODY,
    Image,
    as_user,
    folder,
    mount_line,
    read,
    sh,
    under_the_c_drivers_names,
    unload,
    watch_log,
    write,
)

FIRMWARE = "wrapped/firmware"


@contextmanager
def helper_installed():
    os.symlink("zrofs", "/sbin/mount.zrofs")
    try:
        yield
    finally:
        os.unlink("/sbin/mount.zrofs")


def fstab(*fields):
    linux.mount(write("fstab", " ".join(fields) + " 0 0\n"), "/etc/fstab", None, 4096)


def effect_of(line):
    """The exit status, the messages, and the lines that the table of mounts has gained."""
    before = read("/proc/mounts").splitlines()
    done = subprocess.run(["sh", "-c", line], capture_output=True, check=False)
    added = [it for it in read("/proc/mounts").splitlines() if it not in before]
    for _ in added:
        sh("umount /mnt")
    return done.returncode, done.stdout, done.stderr, re.sub(rb"loop\d+", b"", b"\n".join(added))


@on(DEBIAN, STABLE, needs=[SQUASHFS, LOFI])
def test_lines_that_need_no_helper_behave_the_same():
    image = Image(SQUASHFS).path
    shifted, other = write("shifted", bytes(4096) + read(image)), write("other", b"text" * 999)
    lines = [
        f"mount -t zrofs {words}"
        for words in (
            f"{image} /mnt",
            f"-v -r {Image(LOFI).path} /mnt",
            f"-o nosuid,noatime,uid=010,threads=single,x-gvfs-hide,nofail {image} /mnt",
            f"-o users,exec {image} /mnt",
            f"-o fsoffset=4k {shifted} /mnt",
            f"-o loop,offset=4096 {shifted} /mnt",
            f"-o X-mount.subdir=data {image} /mnt && ls /mnt",
            f"{image} /mnt && mount -o remount,nodev /mnt",
            f"-f {image} /mnt",
            f"-o bogus {image} /mnt",
            f"-o format=erofs {image} /mnt",
            f"-o nofail {other}.absent /mnt",
            f"{other}.absent /mnt",
            f"{other} /mnt",
            f"{image} /absent",
        )
    ]
    without = [effect_of(line) for line in lines]
    assert {status for status, *_ in without} == {0, 32}
    with helper_installed():
        different = [
            (it, a, b) for it, b in zip(lines, without, strict=True) if (a := effect_of(it)) != b
        ]
    assert not different, "\n".join(map(repr, different))


@on(DEBIAN, STABLE, image=["wrapped/appimage", FIRMWARE, "wrapped/zip", "wrapped/deep"])
def test_fstab_names_a_file_that_holds_an_image(image):
    root, path = folder(), Image(image).path
    fstab(path, root, "zrofs", "defaults,nosuid,x-gvfs-hide,nofail")
    with helper_installed():
        assert sh("mount -a; mount -a") == ""
    source, kind, options = mount_line(root)
    assert (source, kind, "nosuid" in options) == (path, "zrofs", True)
    Image(image).check_bulk(root)
    sh(f"umount {path}")
    assert root.encode() not in read("/proc/mounts")


@on(DEBIAN, STABLE, image=[SQUASHFS])
def test_a_users_line_and_a_kernel_without_the_module(image):
    root = folder()
    fstab(Image(image).path, root, "zrofs", "user,noauto")
    sh("cp /bin/mount set-uid; chmod 4755 set-uid; mount --bind set-uid /bin/mount")
    with helper_installed():
        as_user(NOBODY, sh, f"/bin/mount {root}")
        assert mount_line(root)[1] == "zrofs"
        sh(f"umount {root}")
        unload()
        try:
            sh(f"mount {root}")
        finally:
            sh("insmod /zrofs.ko")
    assert mount_line(root)[1] == "fuse.zrofs"
    Image(image).check_bulk(root)
    sh(f"umount {root}")


@on(DEBIAN, STABLE, image=[FIRMWARE])
def test_the_c_drivers_names_point_to_the_scan(image):
    with under_the_c_drivers_names():
        log = watch_log()
        sh(f"mount -t cramfs {Image(image).path} /mnt", 32)
        assert any("not of that format; 'zrofs scan' lists" in line for line in log())
