# SPDX-License-Identifier: GPL-2.0
"""`zrofs scan`, and how the other commands look inside a file."""

import gzip
import json

import pytest
from firmware import BULK, filesystem, saved, scan
from images import catalog
from images.case import run
from images.trees import KIB, MIB, noise
from test_command import zrofs

WRAPPED = catalog.recipes("wrapped")
MAGICS = [
    *(
        b"hsqs",
        b"sqsh",
        b"shsq",
        b"E=\xcd(",
        b"\xe2\xe1\xf5\xe0",
        b"S\xef\1\0",
        b"gzip\0",
        b"UBI#\1",
    ),
    *(b":\xff&\xed\1\0", b"#!/bin/sh\n#V2.0 Format\n", b"'\5\x19V", b"EFI PART", b"SIF_MAGIC\0"),
]


@pytest.mark.parametrize("image", WRAPPED)
def test_the_filesystem_is_found_and_read(image, tmp_path):
    case, path, inner = WRAPPED[image], catalog.image(image), filesystem(image)
    (found,) = scan(path)
    assert (found["format"], found["wrappers"]) == (case.format, case.wrappers)
    # Only the padding may be missing.
    assert len(inner) - 4096 < found["size"] <= len(inner)
    if found["inner_offset"] is None:
        assert path.read_bytes()[found["offset"] :].startswith(inner)
    manifest = zrofs("ls", "--manifest", saved(tmp_path, inner)).stdout
    for choice in ([], ["--number=1"], [f"--offset={found['offset']}"]):
        assert zrofs("ls", "--manifest", "--inside", *choice, path).stdout == manifest
    done = zrofs("extract", path, tmp_path / "out", "bulk")
    assert f"using the {case.format} image at offset {found['offset']}".encode() in done.stderr
    assert (tmp_path / "out/bulk").read_bytes() == BULK


@pytest.mark.parametrize("image", ["wrapped/firmware"])
def test_every_reading_command_looks_inside(image):
    path = catalog.image(image)
    assert zrofs("cat", path, "bulk").stdout == BULK
    assert json.loads(zrofs("info", "--json", path).stdout)["format"] == "squashfs"
    assert json.loads(zrofs("check", "--json", path).stdout)["damaged"] == []
    assert json.loads(zrofs("map", "--json", path, "bulk").stdout)["size"] == len(BULK)
    assert "version 4.0, little-endian, zlib" in zrofs("scan", path).stdout.decode()


@pytest.mark.parametrize("image", ["wrapped/simg"])
def test_a_disk_is_entered_only_by_extract_or_a_flag(image, tmp_path):
    path = catalog.image(image)
    done = zrofs("ls", path)
    assert (done.stdout, b"--inside" in done.stderr) == (b"disk.img\n", True)
    assert zrofs("ls", "--disk", path).stderr == b""
    assert zrofs("cat", "--format=erofs", path, "bulk").stdout == BULK
    assert [found["format"] for found in scan(path, "--disk")] == ["simg"]
    zrofs("extract", "--disk", path, tmp_path)
    assert (tmp_path / "disk.img").read_bytes() == filesystem(image)


@pytest.mark.parametrize("image", ["wrapped/simg"])
@pytest.mark.parametrize(("kind", "cause"), [("ext4", b"ext4 extents"), ("iso", b"ISO 9660")])
def test_a_file_of_a_foreign_filesystem_is_not_taken_for_the_disk(image, kind, cause, tmp_path):
    tree, disk = tmp_path / "tree", tmp_path / "disk"
    tree.mkdir()
    saved(tree, filesystem(image))
    if kind == "iso":
        run("genisoimage", "-quiet", "-o", disk, tree)
    else:
        run("mke2fs", "-qt", "ext4", "-d", tree, disk, "4M")
    run("img2simg", disk, tmp_path / "sparse", 2048)
    assert cause in zrofs("extract", tmp_path / "sparse", tmp_path / "out").stderr
    assert (tmp_path / "out/disk.img").read_bytes() == disk.read_bytes()


@pytest.mark.parametrize("image", ["wrapped/firmware"])
def test_several_images_are_listed_and_chosen_from(image, tmp_path):
    first = filesystem(image)
    tree = tmp_path / "tree"
    tree.mkdir()
    # This one is stored as it is, and is only a file of the second image.
    saved(tree, first)
    run("mkfs.erofs", tmp_path / "second", tree)
    path = saved(tmp_path, b"abc" + first + (tmp_path / "second").read_bytes())
    offsets = [3, 3 + len(first)]
    assert [found["offset"] for found in scan(path)] == offsets
    done = zrofs("ls", path, status=1)
    assert all(word in done.stderr for word in (b"2 images", b"erofs", b"--number", b"--offset"))
    for choice in ("--number=2", f"--offset={offsets[1]}", "--format=erofs"):
        assert zrofs("ls", choice, path).stdout == b"file\n"
    assert zrofs("cat", "-n3", path, "bulk").stdout == BULK
    assert b"there is no image 4" in zrofs("ls", "-n4", path, status=1).stderr
    zrofs("ls", "--offset=4", path, status=1)


@pytest.mark.parametrize("image", ["wrapped/ubi"])
def test_ubi_images_that_follow_each_other_stay_apart(image, tmp_path):
    data = catalog.image(image).read_bytes()
    one, other = scan(saved(tmp_path, data + data))
    assert other["offset"] - one["offset"] == len(data)


@pytest.mark.parametrize("image", ["wrapped/ubi-static"])
def test_damage_in_a_static_volume_is_detected(image, tmp_path):
    data = bytearray(catalog.image(image).read_bytes())
    # SquashFS stores noise as it is, with no checksum of its own.
    data[data.index(BULK[100 * KIB :][:32])] ^= 1
    done = zrofs("cat", saved(tmp_path, data), "bulk", status=1)
    assert b"UBI block checksum mismatch" in done.stderr


@pytest.mark.parametrize("image", ["wrapped/firmware"])
def test_a_cut_download_is_called_truncated(image, tmp_path):
    path = saved(tmp_path, catalog.image(image).read_bytes()[: 100 * KIB])
    assert b"squashfs: truncated image" in zrofs("ls", path, status=1).stderr


@pytest.mark.parametrize("image", ["wrapped/firmware"])
def test_a_damaged_image_is_not_searched(image, tmp_path):
    data = filesystem(image)
    path = saved(tmp_path, data[:12] + bytes(4) + data[16:] + data)
    assert b"invalid block size" in zrofs("check", path, status=1).stderr


@pytest.mark.parametrize("image", ["wrapped/firmware"])
def test_magics_alone_give_no_hit_and_hide_nothing(image, tmp_path):
    data = filesystem(image)
    decoys = b"".join(magic * 2000 + noise(2000) + magic + bytes(2000) for magic in MAGICS)
    decoys += data[:96] * 2000 + noise(MIB)
    assert scan(saved(tmp_path, decoys), status=1) == []
    assert [it["offset"] for it in scan(saved(tmp_path, b"x" + decoys + data))] == [1 + len(decoys)]


@pytest.mark.parametrize("image", ["wrapped/firmware", "wrapped/avm"])
def test_an_image_is_found_across_the_edge_of_a_window(image, tmp_path):
    for before in (0, 1, 3, 4, 29, 1080, 1081, 1100):
        offset = 256 * KIB - before
        path = saved(tmp_path, b"\xff" * offset + filesystem(image))
        assert [found["offset"] for found in scan(path)] == [offset]


def test_a_stream_that_holds_no_image_is_named(tmp_path):
    path = saved(tmp_path, gzip.compress(bytes(10_000)))
    for command in ("scan", "ls"):
        assert b"it is a gzip stream, and holds no image" in zrofs(command, path, status=1).stderr
