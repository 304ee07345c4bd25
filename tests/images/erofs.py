# SPDX-License-Identifier: GPL-2.0
"""EROFS: each feature of mkfs.erofs with each codec, and what only a test writer can make."""

import os
import tarfile
from dataclasses import replace
from pathlib import Path

from . import erofs_bad, erofs_fixtures
from . import erofs_stores as stores
from .case import Builder, Case, Keeps, device_path, run
from .erofs_writer import Store, Writer, flat
from .tree import Tree, directory, file
from .trees import CROWDED, HUGE, KIB, MIB, STANDARD, TINY, noise, text

ALL = Keeps(nanoseconds=True, acls=True)

# What the codecs and indexes meet, without the rest of the standard tree.
DATA = STANDARD.changed(
    lambda e: e if e.path.split("/")[0] in (".", "data") and e.path != "data/large" else None
)
# The longest extent that the format allows. mkfs.erofs 1.8 ends its own at 8,000 KiB.
LONG = Tree(lambda: [directory("."), file("long", text(KIB).ljust(12 * MIB, b"\0"))])
# It fills a pcluster of 1 MiB.
DENSE = Tree(
    lambda: [
        directory("."),
        file("dense", b"".join(noise(900, seed) + bytes(300) for seed in range(1300))),
    ]
)

CODECS = {"lz4": "-zlz4", "lzma": "-zlzma,level=0", "deflate": "-zdeflate", "zstd": "-zzstd"}
FEATURES = {
    "compact": "",
    # For LZ4, this also turns zero padding off.
    "full-index": "-Elegacy-compress",
    "big": "-C65536",
    "ztailpacking": "-Eztailpacking",
    "fragments": "-Efragments -C16384",
    "all-fragments": "-Eall-fragments -C65536",
    "dedupe": "-Ededupe",
}


def mkfs(options: str) -> Builder:
    """`{device}` in the options stands for the extra device."""

    def build(tree: Tree, image: Path) -> None:
        device = device_path(image, 1)
        if "{device}" in options:
            device.touch()
        run("mkfs.erofs", *(o.format(device=device) for o in options.split()), image, tree.path)

    return build


def made(name: str, options: str, tree: Tree = DATA) -> Case:
    return Case(name, mkfs(options), tree=tree, keeps=ALL, devices=options.count("{device}"))


def two_algorithms(tree: Tree, image: Path) -> None:
    hints = image.with_name("hints")
    hints.write_text("16384 1 size-\n4096 1 twin\n")
    mkfs(f"-zlz4:zstd -C16384 --compress-hints={hints}")(tree, image)


def from_tar(options: str) -> Builder:
    """The archive is also the extra device of an index."""

    def build(tree: Tree, image: Path) -> None:
        tar = device_path(image, 1)
        run("tar", "--format=pax", "--numeric-owner", "-cf", tar, "-C", tree.path, ".")
        run("mkfs.erofs", *options.split(), image, tar)

    return build


def flattened_tar(tree: Tree, image: Path) -> None:
    from_tar("--tar=i")(tree, image)
    image.write_bytes(image.read_bytes() + device_path(image, 1).read_bytes())


def from_tar_headers(tree: Tree, image: Path) -> None:
    headers = image.with_name("headers")
    with tarfile.open(os.devnull, "w") as tar, headers.open("wb") as out:
        for entry in tree.entries:
            out.write(tar.gettarinfo(tree.path / entry.path, entry.path).tobuf())
        out.write(bytes(1024))
    run("mkfs.erofs", "--tar=headerball", image, headers)


def written(name: str, block: int, store: Store, tree: Tree = DATA, packed: Store = flat) -> Case:
    def build(tree: Tree, image: Path) -> None:
        Writer(block, store, packed).write(tree, image)

    return Case(name, build, tree=tree, keeps=ALL)


CASES = [
    *(
        made(f"{codec}-{feature}", f"{CODECS[codec]} {FEATURES[feature]}")
        for codec in CODECS
        for feature in FEATURES
    ),
    made("plain", "", STANDARD),
    made("lz4hc-everything", "-zlz4hc -C32768 -Efragments,dedupe,ztailpacking", STANDARD),
    made("long-prefixes", "--xattr-prefix=user.key- --xattr-prefix=security.sel -x1", STANDARD),
    made("libdeflate", "-zlibdeflate -C8192"),
    made("no-inline", "-Enoinline_data,nosbcrc", TINY),
    Case("compact-inodes", mkfs("-zlz4 -T1500000000 -Eforce-inode-compact"), tree=TINY, keeps=ALL),
    Case("two-algorithms", two_algorithms, tree=DATA, keeps=ALL),
    made("block512", "-b512 -zlz4 -C2048", STANDARD),
    made("block1k", "-b1024 -zdeflate -Efragments"),
    made("block2k", "-b2048"),
    made("lz4-1m", "-zlz4 -C1048576", DENSE),
    made("zstd-1m", "-zzstd -C1048576", DENSE),
    made("chunk-map", "--chunksize=4096"),
    made("chunk-indexes", "--chunksize=16384 -Eforce-chunk-indexes"),
    made("blob-device", "--chunksize=8192 --blobdev={device}"),
    made("crowded", "", CROWDED),
    Case("tar-full", from_tar("--tar=f -zlz4"), tree=DATA),
    Case("tar-index", from_tar("--tar=i"), tree=DATA, devices=1),
    Case("tar-flattened", flattened_tar, tree=DATA),
    Case(
        "tar-headers",
        from_tar_headers,
        tree=DATA,
        expect=DATA.changed(lambda entry: replace(entry, pieces=())),
    ),
    written("block8k-plain", 8 * KIB, flat),
    written("block32k-index", 32 * KIB, stores.full_index()),
    written("block64k-index", 64 * KIB, stores.full_index(), STANDARD),
    replace(written("unified-addresses", 512, stores.full_index(on_device=True)), devices=1),
    replace(written("wide-chunks", 4096, stores.wide_chunks), devices=1),
    *(
        written(f"records-{size}", 4096, stores.records(size, fragments=True))
        for size in (4, 8, 16, 32)
    ),
    # Each file starts far into a long table of 4-byte records.
    written("records-4-packed", 512, stores.fragment, packed=stores.records(4)),
    written("extent-12m", 4096, stores.one_stream(stores.deflate), LONG),
    written("records-huge", 4096, stores.records(32), HUGE),
    *erofs_fixtures.CASES,
]

BAD = erofs_bad.BAD
