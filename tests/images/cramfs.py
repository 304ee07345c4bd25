# SPDX-License-Identifier: GPL-2.0
"""cramfs images: from mkfs.cramfs, from the test builder, and damaged."""

import subprocess
from dataclasses import replace
from functools import partial

from .case import Bad, Case, Keeps, run
from .cramfs_builder import (
    DIRECT,
    EXTENDED_POINTERS,
    HOLES,
    SORTED,
    UNCOMPRESSED,
    VERSION_2,
    Image,
    Style,
    deflated,
    openrg_lzma,
)
from .tree import Tree, directory, file
from .trees import CROWDED, MIB, STANDARD, TINY, text


def fitted(entry):
    """cramfs has 16-bit owners and devices, 8-bit groups, and names of up to 252 bytes."""
    return replace(
        entry,
        path=entry.path.replace("n" * 254, "n" * 251),
        uid=entry.uid & 0xFFFF,
        gid=entry.gid & 0xFF,
        device=(entry.device[0] & 0xFF, entry.device[1] & 0xFF),
    )


def late_evidence():
    """The only files that show the block size come after the entries that mounting looks at."""
    yield directory(".")
    for number in range(600):
        yield file(f"a{number:03}", text(number, number))
    for size in (1500, 3000, 6000, 12_000, 50_000):
        yield file(f"z{size:05}", text(size, size))


FITTED = STANDARD.changed(fitted)
LATE_EVIDENCE = Tree(late_evidence)
LARGEST_FILE = Tree(lambda: [directory("."), file("largest", bytes(16 * MIB - 101) + text(100))])
EMPTY = Tree(lambda: [directory(".")])

case = partial(Case, tree=FITTED, keeps=Keeps(times=False, hard_links=False, xattrs=False))


def mkfs(*options):
    return lambda tree, image: run("mkfs.cramfs", *options, tree.path, image)


def with_inserted_file(tree, image):
    inserted = image.with_name("inserted")
    inserted.write_bytes(text(1000))
    run("mkfs.cramfs", "-i", inserted, tree.path, image)


def built(damage=lambda _: None, **style):
    def build(tree, path):
        image = Image(tree, Style(**style))
        damage(image)
        path.write_bytes(image.data)

    return build


def extended(*pointers, **style):
    return built(flags=VERSION_2 | SORTED | HOLES | EXTENDED_POINTERS, pointers=pointers, **style)


def openrg_style(encode, shift, method, order="<"):
    flags = VERSION_2 | SORTED | shift << 11 | method << 14
    return {"flags": flags, "block_size": 4096 << shift, "encode": encode, "order": order}


def openrg(encode, shift, method, order="<"):
    """7-Zip vouches for it, unless its blocks are stored: it takes method 0 for zlib."""

    def build(tree, image):
        built(**openrg_style(encode, shift, method, order))(tree, image)
        if encode is not bytes:
            for path in ("text", "dir/noise", "small"):
                found = subprocess.check_output(["7z", "e", "-so", "-tcramfs", image, path])
                assert found == tree[path].content, path

    return build


# Each kind of pointer follows each kind.
KINDS = (0, UNCOMPRESSED, DIRECT, DIRECT | UNCOMPRESSED)
EVERY_PAIR = [kind for first in KINDS for second in KINDS for kind in (first, second)]

CASES = [
    case("default", mkfs()),
    case("big-endian", mkfs("-N", "big")),
    case("holes-padded", mkfs("-z", "-p", "-n", "label", "-e", "7")),
    case("big-endian-holes-padded-16k", mkfs("-N", "big", "-z", "-p", "-b", 16384)),
    case("shifted-root", with_inserted_file, tree=TINY),
    *(case(f"block-{size}", mkfs("-b", size)) for size in (512, 2048, 8192, 65536, MIB)),
    *(
        case(f"late-evidence-{size}", mkfs("-b", size), tree=LATE_EVIDENCE)
        for size in (1024, 16384)
    ),
    case("largest-file", mkfs("-z"), tree=LARGEST_FILE),
    case("empty", mkfs(), tree=EMPTY),
    case("version-1-unsorted", built(flags=0)),
    case("crowded", built(), tree=CROWDED),
    case("uncompressed", extended(UNCOMPRESSED), tree=TINY),
    case("direct-8k", extended(DIRECT, block_size=8192), tree=TINY),
    case("direct-uncompressed", extended(DIRECT | UNCOMPRESSED), tree=TINY),
    case(
        "direct-uncompressed-8k",
        extended(DIRECT | UNCOMPRESSED, block_size=8192),
        tree=TINY,
        options={"blocksize": 8192},
    ),
    case("openrg-lzma-64k", openrg(openrg_lzma, 4, 2), tree=TINY),
    case("openrg-lzma-8k-big-endian", openrg(openrg_lzma, 1, 2, ">"), tree=TINY),
    case("openrg-zlib-32k", openrg(deflated, 3, 1), tree=TINY),
    case("openrg-zlib-as-method-0", openrg(deflated, 2, 0), tree=TINY),
    *(case(f"openrg-stored-{4 << n}k", openrg(bytes, n, 0), tree=TINY) for n in (0, 1, 4)),
    case("mixed-pointers", extended(*EVERY_PAIR)),
    case("mixed-pointers-big-endian", extended(*EVERY_PAIR, order=">", padding=512)),
]


def bad(name, damage, cause, **rest):
    return Bad(name, built(damage), cause=cause, **rest)


def inode(path, **fields):
    return lambda image: image.set(path, **fields)


def points_at(path, other):
    def damage(image):
        image.put(image.inodes[path] + 4, "I", image.word(image.inodes[other] + 4))
        image.set(path, offset_words=image.contents[other] // 4)

    return damage


def renamed(name):
    return lambda image: image.put(image.inodes["text"] + 12, "4s", name)


def pointer(index, change):
    def damage(image):
        offset = image.contents["text"] + 4 * index
        image.put(offset, "I", change(image.word(offset)))

    return damage


def flip_in_second_block(image):
    image.data[image.word(image.contents["text"] + 4) - 1] ^= 1


def cut(where):
    def damage(image):
        del image.data[where(image) :]

    return damage


TRUNCATIONS = {
    "superblock": lambda _: 40,
    "inode": lambda image: image.inodes["text"] + 6,
    "name": lambda image: image.inodes["text"] + 14,
    "pointers": lambda image: image.contents["text"] + 10,
    "block": lambda image: image.word(image.contents["text"]) + 10,
}
OTHERS = ("small", "dir/noise")

BAD = [
    bad("unknown-flag", lambda image: image.put(8, "I", 0x1_0003), "unsupported feature: cramfs"),
    bad("unknown-method", lambda image: image.put(8, "I", 0xC003), "cramfs compression method"),
    Bad(
        "openrg-lzma-length",
        built(inode("text", size=39_999), **openrg_style(openrg_lzma, 0, 2)),
        cause="header has the wrong length",
        intact=OTHERS,
    ),
    bad("crc", inode("text", uid=1), "checksum (CRC)", module_names_it=False, intact=OTHERS),
    bad("root-is-a-file", inode(".", mode=0o100644), "the root is not a directory"),
    bad("root-misplaced", inode(".", offset_words=30), "root directory is in the wrong place"),
    bad("cycle", points_at("dir/sub", "."), "as in a cycle", intact=OTHERS),
    bad("directory-in-itself", points_at("dir/sub", "dir"), "as in a cycle", intact=OTHERS),
    bad("entry-past-directory", inode("dir/sub", size=14), "outside its directory", intact=OTHERS),
    bad("name-without-length", inode("dir/sub/leaf", name_words=0), "invalid name", intact=OTHERS),
    bad("empty-name", renamed(b""), "invalid name"),
    bad("slash-in-name", renamed(b"a/b"), "invalid name"),
    bad("nul-in-name", renamed(b"a\0b"), "invalid name"),
    bad("dot-dot-name", renamed(b".."), "invalid name"),
    bad("file-type", inode("text", mode=0o170644), "no valid file type", intact=OTHERS),
    bad("no-data", inode("text", offset_words=0), "a size but no data", intact=OTHERS),
    bad("long-symlink", inode("link", size=5000), "symlink longer than", intact=OTHERS),
    bad("backward-pointer", pointer(3, lambda _: 100), "go backwards", intact=OTHERS),
    bad("long-block", pointer(9, lambda end: end + 9000), "block is too long", intact=OTHERS),
    bad("short-raw-block", pointer(3, lambda end: end | UNCOMPRESSED), "wrong length"),
    bad("decodes-short", inode("text", size=40_001), "wrong length", intact=OTHERS),
    bad("decodes-long", inode("text", size=39_999), "corrupt image", intact=OTHERS),
    bad("checksum", flip_in_second_block, "corrupt image", intact=OTHERS),
    Bad("block-size-option", built(), cause="not a power of two", options={"blocksize": 256}),
    *(bad(f"cut-in-{name}", cut(where), "truncated") for name, where in TRUNCATIONS.items()),
]
