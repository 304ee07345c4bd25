# SPDX-License-Identifier: GPL-2.0
"""What the EROFS images must show beyond their content."""

import json
import struct

import pytest
from images import catalog
from images.case import run
from images.erofs_fixtures import FOLDER
from images.trees import GIB, noise
from test_images import arguments, zrofs

MIB = 1 << 20
NESTED = 0xFFFF


@pytest.mark.parametrize("name", ["mkfs19-48bit-lz4-fragments", "mkfs19-metabox-lzma"])
@pytest.mark.parametrize("chunks", [[], ["--chunk-size=61"]])
def test_fixture_matches_its_manifest(name, chunks):
    path = FOLDER / f"{name}.img"
    zrofs("check", *chunks, path)
    manifest = zrofs("ls", "--manifest", *chunks, path).stdout
    assert manifest == (FOLDER / "mkfs19.manifest").read_bytes()


def extents(image, path):
    return json.loads(zrofs("map", "--json", *arguments(image), path).stdout)["extents"]


@pytest.mark.parametrize(
    ("image", "path", "shows"),
    [
        ("erofs/lz4-1m", "dense", lambda e: e["stored"] == MIB),
        ("erofs/zstd-1m", "dense", lambda e: e["stored"] == MIB),
        ("erofs/extent-12m", "long", lambda e: e["length"] == 12 * MIB),
        ("erofs/two-algorithms", "data/twin-a", lambda e: e.get("codec") == "zstd"),
        ("erofs/two-algorithms", "data/mixed", lambda e: e.get("codec") == "lz4"),
        ("erofs/lzma-ztailpacking", "data/size-4095", lambda e: 0 < e["stored"] < 4095),
        ("erofs/zstd-all-fragments", "data/twin-b", lambda e: e["shared"] and e["skip"]),
        ("erofs/block1k", "data/mixed", lambda e: e.get("codec") == "stored"),
        ("erofs/chunk-map", "data/sparse", lambda e: e["kind"] == "hole"),
        ("erofs/chunk-map", "data/noise", lambda e: e["length"] > 4096),
        ("erofs/blob-device", "data/noise", lambda e: e["device"] == 1),
        (
            "erofs/mkfs19-metabox-ztailpacking",
            "many/a-name-that-is-quite-long-3",
            lambda e: e["device"] == NESTED,
        ),
    ],
)
def test_case_has_what_it_is_for(image, path, shows):
    assert any(map(shows, extents(image, path)))


@pytest.mark.parametrize("image", ["erofs/chunk-map"])
def test_holes_take_no_sectors(image):
    records = json.loads(zrofs("ls", "--json", *arguments(image), "data").stdout)
    sparse = next(record for record in records if record["path"].endswith("sparse"))
    # 5,000 bytes and 100 bytes, each at the start of a 4 KiB chunk.
    assert sparse["sectors"] == 3 * 8


@pytest.mark.parametrize("size", [GIB, 16 * GIB])
@pytest.mark.parametrize("options", [[], ["-Eforce-chunk-indexes"]])
def test_a_long_chunk_table_shows_its_holes(size, options, tmp_path):
    tree, image = tmp_path / "tree", tmp_path / "image"
    tree.mkdir()
    with (tree / "sparse").open("wb") as sparse:
        # Odd chunks keep mkfs.erofs from choosing larger ones. No sample meets the second.
        for offset in (4096, size // 7 // 8192 * 8192, size - 3 * 4096):
            sparse.seek(offset)
            sparse.write(noise(4096, offset))
        sparse.truncate(size)
    run("mkfs.erofs", "--chunksize=4096", *options, image, tree)
    assert image.stat().st_size > size // 1024
    [record] = json.loads(zrofs("ls", "--json", image, "sparse").stdout)
    assert record["sectors"] == (3 if size == GIB else 2) * 8
    assert json.loads(zrofs("info", "--json", image).stdout)["inodes"] == 2


@pytest.mark.parametrize("image", ["erofs/blob-device", "erofs/tar-index"])
def test_wrong_number_of_devices(image):
    path = catalog.image(image)
    assert b"give device=" in zrofs("cat", path, "data/noise", status=1).stderr
    facts = json.loads(zrofs("info", "--json", path).stdout)
    assert facts["mountable"]
    assert ["extra device 1 of 1 is missing" in warning for warning in facts["warnings"]] == [True]
    twice = [f"--device={path}"] * 2
    assert b"more device=" in zrofs("cat", *twice, path, "data/noise", status=1).stderr


@pytest.mark.parametrize("image", ["erofs/blob-device"])
def test_a_count_of_the_blobs_blocks_is_no_truncation(image, tmp_path):
    *options, path = arguments(image)
    data = bytearray(path.read_bytes())
    # nydus writes no checksum.
    data[1032] &= ~1
    (slot,) = struct.unpack_from("<H", data, 1112)
    data[1060:1064] = data[128 * slot + 64 :][:4]
    assert struct.unpack_from("<I", data, 1060)[0] * 4096 > len(data)
    (tmp_path / "nydus").write_bytes(data)
    assert zrofs("check", *options, tmp_path / "nydus").stderr == b""
