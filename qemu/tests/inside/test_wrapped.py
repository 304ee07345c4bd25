# SPDX-License-Identifier: GPL-2.0
"""Files that are not themselves images: `zrofs mount`, and what the module says of them."""

import gzip
import io
import lzma
import os
import tarfile

from .marks import DEBIAN, STABLE, everywhere, on
from .support import (
    Image,
    folder,
    mount,
    mount_line,
    outcome,
    read,
    sh,
    wait_until,
    watch_log,
    write,
)

ISO = "lofi/lzma-8k-iso"
NAMED = {
    "wrapped/appimage": "an ELF program (an AppImage)",
    "wrapped/sif": "a SIF container",
    "wrapped/avm": "AVM's dummy header",
    "wrapped/uimage": "uImage",
    "wrapped/mbr": "an MBR partition table",
    "wrapped/gpt-4k": "a GPT partition table",
    "wrapped/ubi": "a UBI image",
}
LAYERED = [f"wrapped/{name}" for name in ("simg-gpt", "cloop", "lofi", "deep")]
DOWNLOADS = [
    f"wrapped/{name}"
    for name in (
        "zip",
        "zip-stored",
        "tar-gzip",
        "fit",
        "super-extents",
        "nand",
        "swapped",
        "avm-gap",
    )
]


def refusal(path):
    log = watch_log()
    assert outcome(mount, path) == "EINVAL"
    (message,) = log()
    return message


@everywhere(image=[*LAYERED, *DOWNLOADS, "wrapped/appimage", "wrapped/ubi"])
def test_one_mount_shows_the_filesystem_and_one_umount_ends_it(image):
    root, before = folder(), set(os.listdir("/sys/fs/zrofs"))
    mounts = read("/proc/mounts").count(b"\n")
    assert "using the" in sh(f"zrofs mount -o nosuid,threads=1 {Image(image).path} {root}")
    Image(image).check_bulk(root)
    assert mount_line(root)[:2] == (Image(image).path, "zrofs")
    assert {"ro", "nosuid"} <= set(mount_line(root)[2])
    assert read("/proc/mounts").count(b"\n") == mounts + 1
    sh(f"umount {root}")
    wait_until(lambda: set(os.listdir("/sys/fs/zrofs")) <= before)


@on(DEBIAN, STABLE, image=["wrapped/appimage"], needs=[ISO])
def test_choices_and_failures_of_the_command(image):
    root, one = folder(), read(Image(image).path)
    path = write("n" * 255, one + one)
    assert "--number" in sh(f"zrofs mount {path} {root}", 1)
    assert "threads" in sh(f"zrofs mount -n2 -o threads=none {path} {root}", 1)
    assert "No such file" in sh(f"zrofs mount -n2 {path} {root}/missing", 3)
    sh(f"zrofs mount -n2 {path} {root}")
    Image(image).check_bulk(root)
    assert "ISO 9660" in sh(f"zrofs mount {Image(ISO).path} {root}")
    assert os.listdir(root) == ["disk.img"]


@on(DEBIAN, STABLE, image=NAMED)
def test_a_wrapper_is_named(image):
    message = refusal(Image(image).path)
    assert NAMED[image] in message
    assert message.endswith("'zrofs mount' mounts one")


@on(DEBIAN, STABLE, needs=[ISO])
def test_a_stream_or_an_archive_is_named():
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.addfile(tarfile.TarInfo("empty"))
    for data, words in {
        gzip.compress(b"a"): "a gzip stream; decompress it first",
        lzma.compress(b"a", preset=0): "an xz stream; decompress it first",
        bytes.fromhex("28b52ffd2000010000"): "a zstd stream; decompress it first",
        archive.getvalue(): "a tar archive; unpack it first",
        Image(ISO).content("disk.img"): "an ISO 9660 image; mount it with -t iso9660",
        bytes(range(256)) * 200: "not an image of a known format",
    }.items():
        assert words in refusal(write("file", data))
