# SPDX-License-Identifier: GPL-2.0
"""FUSE mounts that need ordinary users or the module. tests/test_fuse.py has the rest."""

import os
import random
import signal
import stat

from .marks import DEBIAN, EROFS, SQUASHFS, STABLE, on
from .support import (
    NOBODY,
    Image,
    as_user,
    folder,
    fuse_for_users,
    mount,
    mount_line,
    outcome,
    read,
    sh,
    through_fuse,
    unload,
    wait_until,
    write,
)


def is_mounted(root):
    return f" {root} ".encode() in read("/proc/mounts")


def server():
    return int(sh("pidof zrofs"))


@on(DEBIAN, STABLE, image=["wrapped/appimage"])
def test_an_ordinary_user_mounts(image):
    path, root = write("a, b\\c", read(Image(image).path)), folder()
    fuse_for_users(root)
    command = f"zrofs mount '{path}' {root}"
    assert "only root" in as_user(NOBODY, sh, f"{command} --kernel", 3)
    for ending in f"zrofs umount {root}", f"zrofs umount '{path}'", f"fusermount3 -u {root}", None:
        assert "using FUSE: only root may mount with the module" in as_user(NOBODY, sh, command)
        assert as_user(NOBODY, read, f"{root}/bulk") == Image(image).content("bulk")
        assert as_user(1000, os.listdir, root) == "EACCES"
        assert {"ro", "nosuid", "nodev"} <= set(mount_line(root)[2])
        as_user(NOBODY, sh, ending or f"kill {server()}")
        wait_until(lambda: not sh("pidof zrofs || :"))
        assert not is_mounted(root)
    as_user(NOBODY, sh, f"{command} -o auto_unmount")
    os.kill(server(), signal.SIGKILL)
    wait_until(lambda: not is_mounted(root))


@on(DEBIAN, STABLE, image=[EROFS])
def test_root_without_the_module_mounts_for_all_users(image):
    root = folder()
    unload()
    try:
        assert "module is not loaded" in sh(f"zrofs mount --kernel {Image(image).path} {root}", 3)
        assert "using FUSE" in sh(f"zrofs mount {Image(image).path} {root}")
    finally:
        sh("insmod /zrofs.ko")
    for path, wanted in {
        "special/owned": [b"owned\n", "EACCES"],
        "xattrs/acl-granted": [b"granted", "EACCES"],
        "xattrs/acl-denied": ["EACCES", b"denied"],
    }.items():
        assert [as_user(uid, read, f"{root}/{path}") for uid in (1000, 1001)] == wanted
    assert "trusted.b" not in as_user(1000, os.listxattr, f"{root}/xattrs/each-prefix")
    sh(f"zrofs umount {root}")


def shown(path):
    """What each call gives, or its errno."""
    status = outcome(os.lstat, path)
    if isinstance(status, str):
        return status
    if stat.S_ISDIR(status.st_mode):
        names = outcome(os.listdir, path)
        return names if isinstance(names, str) else {it: shown(f"{path}/{it}") for it in names}
    if stat.S_ISREG(status.st_mode) and status.st_size < 1 << 20:
        return status.st_ino, outcome(lambda: hash(read(path)))
    return status.st_ino, outcome(os.readlink, path)


@on(STABLE, once_on=[DEBIAN], options=["-comp gzip -noI", "-comp lz4"])
def test_damage_gives_the_modules_errnos(options):
    for number in range(20):
        os.makedirs(f"tree/{number % 4}", exist_ok=True)
        write(f"tree/{number % 4}/{number}", b"%d " % number * 300 * number)
    sh(f"mksquashfs tree image -quiet -nopad -b 4096 {options}")
    original, failures = read("image"), ""
    for seed in range(16):
        rng, data = random.Random(seed), bytearray(original)
        data[rng.randrange(96, len(data))] ^= 1 << rng.randrange(8)
        path = write(f"damaged{seed}", bytes(data))
        if (theirs := outcome(mount, path)) != "EINVAL":
            with through_fuse(path) as ours:
                found, wanted = shown(ours), shown(theirs)
            assert found == wanted, f"seed {seed}"
            failures += repr(wanted)
    assert "EIO" in failures or "EUCLEAN" in failures


@on(DEBIAN, STABLE, image=[SQUASHFS])
def test_the_modules_mounts_take_user_spaces_options_and_end_by_name(image):
    root, path = folder(), write("image", bytes(4096) + read(Image(image).path))
    sh(f"zrofs mount -o x-gvfs-hide,noauto,nofail,_netdev,users,exec,offset=4k {path} {root}")
    _, kind, options = mount_line(root)
    assert (kind, "nosuid" in options, "noexec" in options) == ("zrofs", True, False)
    sh(f"zrofs umount {root}; mount -t zrofs -o loop,offset=4096 {path} {root}")
    sh(f"zrofs umount {path}")
    assert not is_mounted(root)
