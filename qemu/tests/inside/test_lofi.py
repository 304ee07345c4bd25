# SPDX-License-Identifier: GPL-2.0
"""Compressed lofi: the mount, and `zrofs lofi`."""

import os
import struct

from . import linux
from .marks import everywhere
from .support import Image, folder, mount, mount_line, outcome, read, sh, wait_until, write

ISO, EXT2, RAW = "lofi/lzma-8k-iso", "lofi/gzip6-64k-ext2", "lofi/gzip9-4k"
INSIDE = {ISO: ("lzma", "iso9660"), EXT2: ("gzip-6", "ext2")}


def attached():
    return [
        line.split(None, 1)[1].rsplit(None, 1) for line in sh("zrofs lofi list").splitlines()[1:]
    ]


@everywhere(image=[ISO, EXT2])
def test_attach_list_detach(image):
    algorithm, kind = INSIDE[image]
    path = write("a name", read(Image(image).path))
    assert f"algorithm={algorithm}" in mount_line(mount(path))[2]
    device = sh(f"zrofs lofi attach '{path}'").strip()
    assert [path, f"Compressed({algorithm})"] in attached()
    assert read(f"/sys/block/{os.path.basename(device)}/ro") == b"1\n"
    assert "already attached" in sh(f"zrofs lofi attach '{path}'", 1)
    assert "is attached" in sh(f"zrofs lofi uncompress '{path}'", 1)

    root = mount(device, kind=kind)
    assert read(f"{root}/special/owned") == b"owned\n"
    assert os.readlink(f"{root}/special/symlink") == "../data/size-511"
    assert "busy" in sh(f"zrofs lofi detach {device}", 3)
    sh(f"umount {root}; zrofs lofi detach {device}")
    assert path not in sh("zrofs lofi list")
    assert os.listdir("/run/zrofs") == []


@everywhere(image=[RAW])
def test_a_mount_that_losetup_strands_is_seen_and_removed(image):
    path = write("stranded", read(Image(image).path))

    def strand():
        device = sh(f"zrofs lofi attach {path}").strip()
        assert attached().count([path, "Compressed(gzip-9)"]) == 1
        sh(f"busybox losetup -d {device}")
        row = ["-", path, "Compressed(gzip-9)"]
        wait_until(lambda: row in map(str.split, sh("zrofs lofi list").splitlines()))
        return device

    strand()
    for name in (strand, lambda: strand() and path):
        sh(f"zrofs lofi detach {name()}")
        assert os.listdir("/run/zrofs") == []
        assert b"/run/zrofs" not in read("/proc/mounts")


@everywhere()
def test_attach_regular_file():
    path = write("plain", bytes(4096))
    device = sh(f"zrofs lofi attach {path}").strip()
    assert [path, "Regular"] in attached()
    write(device, b"through")
    sh(f"zrofs lofi detach {path}")
    assert read(path).startswith(b"through")
    assert "not attached" in sh(f"zrofs lofi detach {path}", 3)


@everywhere(image=[RAW], part=["stream", "index"])
def test_bad_segment_fails_alone(image, part):
    data = bytearray(read(Image(image).path))
    count = int.from_bytes(data[40:44])
    entry = 48 + 8 * 4
    if part == "stream":
        data[48 + 8 * count + struct.unpack_from(">Q", data, entry)[0] - 1] ^= 1
    else:
        struct.pack_into(">Q", data, entry, 1 << 62)
    disk = os.open(f"{mount(write('damaged', bytes(data)))}/disk.img", os.O_RDONLY)
    content = Image(image).content("disk.img")
    # An index entry ends one segment and starts the next.
    bad = {"stream": [3], "index": [3, 4]}[part]
    for number in range(count - 1):
        wanted = "EIO" if number in bad else content[number * 4096 :][:4096]
        assert outcome(os.pread, disk, 4096, number * 4096) == wanted, number


@everywhere(image=[RAW])
def test_full_disk_leaves_the_input_and_success_keeps_its_owner(image):
    small = folder()
    linux.mount("tmpfs", small, "tmpfs", 0, "size=64k")
    content = Image(image).content("disk.img")
    path = write(f"{small}/disk", content)
    os.chown(path, 12, 34)
    assert "No space left" in sh(f"zrofs lofi compress -s 512 {path}", 3)
    assert (read(path), os.listdir(small)) == (content, ["disk"])
    linux.mount("tmpfs", small, "tmpfs", 32, "size=1m")  # MS_REMOUNT
    sh(f"zrofs lofi compress {path}")
    assert (os.stat(path).st_uid, os.stat(path).st_gid) == (12, 34)
