# SPDX-License-Identifier: GPL-2.0
"""What the command needs a kernel for: mounts that must not give wrong bytes, and targets that fold
case."""

import os

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, STABLE, on
from .support import Image, folder, mount, mount_line, outcome, read, sh, write

PLAIN = "wrapped/zip-stored"


def inner(image):
    """The path of the plain EROFS in it."""
    sh(f"zrofs extract --raw {Image(image).path} inner")
    return os.path.abspath("inner")


def assert_refused(arguments, cause):
    root = folder()
    assert cause in sh(f"zrofs mount {arguments} {root}", 1)
    assert root.encode() not in read("/proc/mounts")


def assert_mounts(command, image):
    root = folder()
    sh(f"{command} {root}")
    Image(image).check_bulk(root)


@on(DEBIAN, STABLE, image=[PLAIN])
def test_a_sparse_image_mounts_only_with_all_its_pieces(image):
    sh(f"img2simg {inner(image)} sparse; simg2simg sparse piece 122880")
    first, *others = sorted(name for name in os.listdir() if name.startswith("piece."))
    assert_mounts(f"zrofs mount {first} --piece {' --piece '.join(others)}", image)
    assert_refused(first, "--piece")
    assert_refused(f"{first} --piece {others[-1]}", "./bulk")
    sh(f"zrofs mount --unverified {first} {folder()}")


@on(DEBIAN, STABLE, image=[PLAIN])
def test_damage_in_a_wrapper_is_not_mounted(image):
    data = bytearray(read(Image(image).path))
    data[len(data) // 2] ^= 1
    assert_refused(write("zip", bytes(data)), "checksum")
    write("ini", f"[a]\nmode=ubi\nimage={inner(image)}\nvol_id=0\nvol_name=a\n")
    sh("/usr/sbin/ubinize -p 16384 -m 512 -o ubi ini")
    data = bytearray(read("ubi"))
    data[9 * 16384 + 512 + 15] ^= 0x33
    assert_refused(write("lost", bytes(data)), "a UBI block is missing")


@on(DEBIAN, STABLE, image=[PLAIN])
def test_a_cut_member_does_not_read_on_into_the_next(image):
    root = folder()
    sh(f"head -c 200k {inner(image)} >cut; tar -cf tar cut inner")
    sh(f"zrofs mount --name cut tar {root}")
    assert outcome(read, f"{root}/bulk") == "EIO"


@on(DEBIAN, STABLE, image=[PLAIN])
def test_standard_input_and_a_nested_image_mount(image):
    assert_mounts(f"gzip -1 <{inner(image)} | zrofs mount -", image)
    assert_mounts("cat inner | zrofs mount /dev/stdin", image)
    sh("mkdir tree; mv inner tree; mksquashfs tree outer -quiet -comp lz4")
    assert_mounts("zrofs mount --name inner outer", image)


@on(DEBIAN, DEBIAN_LATEST, STABLE)
def test_composefs_mounts_with_its_object_store():
    sh("mkdir -p tree store/ab; truncate -s 5000 tree/file; mknod tree/ab c 0 0")
    content = read(write("store/ab/cdef", os.urandom(5000)))
    os.setxattr("tree/file", "trusted.overlay.metacopy", b"")
    os.setxattr("tree/file", "trusted.overlay.redirect", b"/ab/cdef")
    sh("mkfs.erofs --chunksize=4096 -Enosbcrc image tree")
    write("image", bytes.fromhex("9a6278d0") + read("image")[4:])
    assert_refused("image", "--objects")
    root = folder()
    sh(f"zrofs mount -o nosuid --objects store image {root}")
    sh("zrofs extract --objects store image out")
    assert os.listdir(root) == os.listdir("out") == ["file"]
    assert read(f"{root}/file") == read("out/file") == content
    assert {"ro", "nosuid"} <= set(mount_line(root)[2])
    sh(f"umount {root}")
    assert root.encode() not in read("/proc/mounts")


@on(DEBIAN, kind=["ext4", "vfat"])
def test_names_that_the_target_cannot_tell_apart(kind):
    twins = {"HOME": "home", "Icons/a": "icons/b"}
    twins |= {"e\u0301": "\xe9"} if kind == "ext4" else {"dot": "dot."}
    for name in [*twins, *twins.values(), "z"]:
        os.makedirs(os.path.dirname(f"tree/{name}"), exist_ok=True)
        write(f"tree/{name}", name.encode())
    make = "mkfs.ext4 -qO casefold,^has_journal" if kind == "ext4" else "mkfs.fat"
    sh(f"mksquashfs tree image -quiet; truncate -s 4M disk; /usr/sbin/{make} disk")
    sh("modprobe -a nls_cp437 nls_ascii nls_utf8")
    out = f"{mount(linux.loop_device('disk', writable=True), kind=kind, flags=0)}/out"
    sh(f"mkdir {out}; [ {kind} = vfat ] || chattr +F {out}")
    for options in "", "--overwrite":
        said = sh(f"zrofs extract -q {options} image {out}", 1)
        assert said.count("clashes with") == len(said.splitlines()) == 3
        assert "./home: its name clashes with ./HOME" in said
        assert all(read(f"{out}/{name}") == name.encode() for name in [*twins, "z"])
        assert (len(os.listdir(out)), os.listdir(f"{out}/Icons")) == (4, ["a"])
