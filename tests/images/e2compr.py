# SPDX-License-Identifier: GPL-2.0
"""ext2 volumes from mke2fs: plain, with compressed clusters, and damaged."""

import bz2
import subprocess
import zlib
from functools import partial

from .case import Bad, Case, Keeps, run
from .e2compr_editor import COMPRBLK, MARK, Volume, cluster
from .tree import Entry, Tree, directory, file, symlink
from .trees import HUGE, KIB, STANDARD, TINY, text

KEEPS = Keeps(acls=True)
LOST_AND_FOUND = directory("lost+found", 0o700)


def as_ext2(tree):
    return tree.plus(LOST_AND_FOUND)


def mke2fs(*options, kind="ext2", block_size=1024, inode_size=256):
    def build(tree, image):
        content = sum(len(piece) for entry in tree.entries for _, piece in entry.pieces)
        kib = 400 + 2 * content // KIB + (len(tree.entries) + 40) * block_size // KIB
        kib += 0 if kind == "ext2" else 4096
        run(
            *("env", f"E2FSPROGS_FAKE_TIME={LOST_AND_FOUND.mtime}", "mke2fs", "-q", "-t", kind),
            *("-b", block_size, "-I", inode_size, "-N", len(tree.entries) + 40, *options),
            *("-F", "-d", tree.path, image, f"{kib}k"),
        )

    return build


def indexed(
    algorithm, flags, seed="5f1c0a6e-93b2-4d78-8e41-0c7a9d3b62f5", block_size=1024, more=()
):
    def build(tree, image):
        mke2fs(*more, block_size=block_size)(tree, image)
        for field, value in (
            ("def_hash_version", algorithm),
            ("flags", flags),
            ("hash_seed", seed),
        ):
            run("debugfs", "-w", "-R", f"ssv {field} {value}", image)
        # 1 says that it changed the volume.
        done = subprocess.run(["e2fsck", "-fyD", image], capture_output=True, check=False)
        assert done.returncode <= 1, done.stdout
        volume = Volume(image.read_bytes())
        levels = volume.data[volume.block(volume.inode("long"), 0) + 30]
        assert volume.get(volume.inode("long") + 32) & 0x1000
        assert levels == (block_size == 1024)

    return build


def edited(edit, plain=None):
    def build(tree, image):
        (plain or mke2fs())(tree, image)
        volume = Volume(image.read_bytes())
        edit(volume, tree)
        image.write_bytes(volume.data)

    return build


def compressed(block_size, cluster_blocks, *encodings):
    def edit(volume, tree):
        paths = [entry.path for entry in tree.entries if entry.kind == "f" and not entry.link_to]
        assert sum(volume.compress(path, cluster_blocks, encodings) for path in paths)

    return edited(edit, mke2fs(block_size=block_size))


def long_names():
    """In 1 KiB blocks their index has two levels. High bytes tell signed hashes from unsigned."""
    yield directory(".")
    yield directory("long")
    for number in range(640):
        yield file(f"long/é{number}" + "nü"[number % 2] * (number % 120) + "-" * 4, b"")
    for number in range(420):
        yield file(f"long/{number}" + "x" * (250 - number % 40), b"")


def edges():
    """Holes inside clusters, every depth of indirect block, and the longest fast symlink."""
    pieces = tuple((offset, text(2500, offset)) for offset in range(5 * KIB, 90 * KIB, 9 * KIB))
    yield Entry("perforated", "f", size=100 * KIB, pieces=pieces)
    starts = (0, 10, 12 + 250, 12 + 256 + 250, 12 + 256 + 256**2 - 6)
    pieces = tuple((start * KIB, text(9 * KIB, start)) for start in starts)
    yield Entry("triple-indirect", "f", size=(starts[-1] + 9) * KIB, pieces=pieces)
    yield symlink("fast", "f" * 59)
    yield symlink("slow", "s" * 60)


LONG_NAMES = Tree(long_names)
EDGES = TINY.plus(*edges())
WITH_HOLES = STANDARD.plus(next(edges()))


def case(name, build, tree=STANDARD, keeps=KEEPS):
    return Case(name, build, tree=tree, expect=as_ext2(tree), keeps=keeps)


SIGNED, UNSIGNED = 1, 2
SMALL_GROUPS = ("-g", 256, "-O")
READ_ONLY = "huge_file,dir_nlink,extra_isize,uninit_bg,quota,project"
CHECKSUMS = ("-O", "metadata_csum,metadata_csum_seed")

CASES = [
    case("plain-1k", mke2fs()),
    case("plain-2k-small-inodes", mke2fs(block_size=2048, inode_size=128)),
    case("plain-4k-large-inodes", mke2fs("-U", "clear", block_size=4096, inode_size=1024)),
    case("plain-64k", mke2fs(block_size=65536), TINY),
    case(
        "revision-0",
        mke2fs("-E", "revision=0,no_copy_xattrs", inode_size=128),
        keeps=Keeps(xattrs=False),
    ),
    case("ext3", mke2fs(kind="ext3"), TINY),
    case("meta-groups", mke2fs("-N", 128, *SMALL_GROUPS, "meta_bg,^resize_inode", kind="ext3")),
    case("no-sparse-super", mke2fs(*SMALL_GROUPS, "^sparse_super,^resize_inode,^filetype")),
    case("read-only-features", mke2fs("-O", READ_ONLY)),
    case("checksums-indexed", indexed("half_md4", SIGNED, more=CHECKSUMS), LONG_NAMES),
    case("two-backups", mke2fs(*SMALL_GROUPS, "sparse_super2,meta_bg,^resize_inode", kind="ext3")),
    case("edges", mke2fs(), EDGES),
    case("huge", mke2fs(), HUGE),
    case("unindexed", mke2fs(), LONG_NAMES),
    *(
        case(f"indexed-{algorithm}-{sign}", indexed(algorithm, flags), LONG_NAMES)
        for algorithm in ("legacy", "half_md4", "tea")
        for sign, flags in (("signed", SIGNED), ("unsigned", UNSIGNED))
    ),
    case("indexed-4k-no-seed", indexed("half_md4", SIGNED, "null", 4096), LONG_NAMES),
    case("deflate-1k-32", compressed(1024, 32, "deflate"), WITH_HOLES),
    case("zlib-2k-8", compressed(2048, 8, "zlib"), WITH_HOLES),
    case("mixed-4k-8", compressed(4096, 8, "deflate", "bzip2", "zlib")),
    case("edges-1k-4", compressed(1024, 4, "deflate"), EDGES),
]

OTHERS = ("small", "dir/noise")


def bad(name, damage, cause, intact=(), **rest):
    """Damages a volume in which `text` is compressed in clusters of 8 blocks."""

    def edit(volume, _tree):
        volume.compress("text", 8, ["deflate"])
        damage(volume)

    return Bad(name, edited(edit, mke2fs(inode_size=128)), cause=cause, intact=intact, **rest)


local = partial(bad, intact=OTHERS)


def superblock(offset, value, form="I"):
    return lambda volume: volume.put(1024 + offset, value, form)


def inode(path, offset, value, form="I"):
    return lambda volume: volume.put(volume.inode(path) + offset, value, form)


def entry(offset, value, form, path="dir/sub/leaf"):
    return lambda volume: volume.put(volume.entry(path) + offset, value, form)


def linked(path, other):
    def damage(volume):
        volume.put(volume.entry(path) + 7, volume.data[volume.entry(other) + 7], "B")
        volume.put(volume.entry(path), volume.get(volume.entry(other)))

    return damage


def slot(block, value, path="text"):
    return lambda volume: volume.put(volume.slot(volume.inode(path), block), value)


def head(offset, value, form):
    return lambda volume: volume.put(volume.block(volume.inode("text"), 0) + offset, value, form)


def first_cluster(method, holes, decoded_len, stream):
    """Its checksum is right, so the fault is found further in."""

    def damage(volume):
        slots = [volume.slot(volume.inode("text"), block) for block in range(12)]
        volume.store(slots, cluster(method, holes, decoded_len, stream))

    return damage


def deflated_zeros(count):
    return zlib.compress(bytes(count), wbits=-15)


def xattr_block(offset, value, form):
    def damage(volume):
        volume.put(volume.get(volume.inode("small") + 104) * KIB + offset, value, form)

    return damage


def endless_holes(volume):
    """Makes `dir/noise` 16 GiB, out of two indirect blocks that name a third, empty one."""
    noise = volume.inode("dir/noise")
    top, middle, bottom = (volume.block(noise, index) for index in range(3))
    for at, below in ((top, middle), (middle, bottom), (bottom, 0)):
        volume.data[at : at + KIB] = (below // KIB).to_bytes(4, "little") * 256
    volume.put(noise + 96, top // KIB)
    volume.put(noise + 108, 3)


def cut(where):
    def damage(volume):
        del volume.data[where(volume) :]

    return damage


def refused(name, *options, cause, kind="ext2"):
    return Bad(name, mke2fs(*options, kind=kind), cause=f"unsupported feature: {cause}")


TRUNCATIONS = {
    "superblock": lambda _: 1200,
    "descriptors": lambda _: 2052,
    "inodes": lambda volume: volume.inode("") + 50,
    "directory": lambda volume: volume.block(volume.inode("dir/sub"), 0) + 20,
    "indirect-block": lambda volume: volume.slot(volume.inode("text"), 14),
    "cluster": lambda volume: volume.block(volume.inode("text"), 20) + 100,
}
FULL = 12 * KIB

BAD = [
    refused("ext4", kind="ext4", cause="ext4 extents"),
    *(refused(name, "-O", name, cause=f"ext4 {name}") for name in ("flex_bg", "inline_data")),
    bad("needs-replay", superblock(96, 0x7), "journal that needs replay"),
    bad("unknown-feature", superblock(96, 0x8000_0003), "unsupported feature: ext2 feature"),
    bad("unknown-algorithm", superblock(200, 0x84), "unsupported feature: e2compr algorithms"),
    bad("revision", superblock(76, 2), "unsupported feature: ext2 revision"),
    bad("block-size", superblock(24, 0xFFFF_FFFF), "invalid block size"),
    bad("empty-groups", superblock(40, 0), "block groups are empty"),
    bad("huge-groups", superblock(32, 1 << 31), "larger than its bitmap"),
    bad("huge-inode-count", superblock(0, 0xFFFF_FFFF), "counts disagree"),
    bad("inode-size", superblock(88, 100, "H"), "invalid inode size"),
    bad("inode-table", lambda volume: volume.put(2048 + 8, 1 << 30), "block number out of range"),
    bad("root-is-a-file", inode("", 0, 0o100644, "H"), "the root is not a directory"),
    local("cycle", linked("dir/sub/leaf", "dir"), "in a cycle", module_names_it=False),
    local("two-parents", linked("null", "dir/sub"), "has two parents", module_names_it=False),
    local("empty-name", entry(6, 0, "B"), "invalid name"),
    local("slash-in-name", entry(8, b"a/bc", "4s"), "invalid name"),
    local("nul-in-name", entry(8, b"a\0bc", "4s"), "invalid name"),
    local("entry-length-zero", entry(4, 0, "H"), "length of directory entry"),
    local("entry-past-block", entry(4, 2000, "H"), "length of directory entry"),
    local("reserved-inode", entry(0, 7, "I"), "inode number out of range"),
    local("inode-past-end", entry(0, 1 << 31, "I"), "inode number out of range"),
    local("deleted-inode", inode("text", 26, 0, "H"), "inode is not in use"),
    local("directory-hole", slot(0, 0, "dir/sub"), "hole in directory"),
    local("huge-directory", inode("dir/sub", 4, 1 << 31), "invalid directory size"),
    local("size-near-2-63", inode("text", 108, 0x7FFF_FFFF), "larger than its block map"),
    local("long-fast-symlink", inode("link", 4, 61), "does not fit in its inode"),
    local("extents-flag", inode("text", 32, 0x8_0000), "unsupported feature: ext4 extents"),
    local("block-past-end", slot(0, 1 << 30, "dir/sub/leaf"), "block number out of range"),
    bad("shared-indirect-blocks", endless_holes, "indirect blocks overlap", module_names_it=False),
    local("cluster-size", inode("text", 32, COMPRBLK | 7 << 23), "invalid cluster size"),
    local("stray-mark", slot(11, 0), "corrupt image"),
    local("mark-in-plain-file", slot(0, MARK, "dir/sub/leaf"), "stray mark"),
    local("gap-in-cluster", slot(10, 0), "gap in the slots"),
    local("cluster-magic", head(0, 0x8EC7, "H"), "wrong magic"),
    local("cluster-checksum", head(40, b"damaged!", "8s"), "checksum mismatch"),
    local("long-holemap", head(3, 5, "B"), "holemap is too long"),
    local("huge-decoded-length", head(8, 1 << 31, "I"), "invalid lengths"),
    local("huge-stream-length", head(12, 0xFFFF_FFFF, "I"), "invalid lengths"),
    local("stream-past-blocks", head(12, 9000, "I"), "longer than its blocks"),
    local("policy-as-method", first_cluster(3, 0, FULL, b"x"), "invalid method"),
    local("unknown-method", first_cluster(12, 0, FULL, b"x"), "unsupported feature: e2compr"),
    local("holes-overflow", first_cluster(21, 1, FULL, deflated_zeros(FULL)), "overflow"),
    local("decodes-short", first_cluster(21, 0, FULL, deflated_zeros(FULL - 1)), "wrong length"),
    local("decodes-long", first_cluster(21, 0, FULL, deflated_zeros(FULL + 1)), "corrupt image"),
    local("lzv1-distance", first_cluster(0, 0, FULL, b"\0a\1\5"), "before the output"),
    local("lzrw3a-prefix", first_cluster(8, 0, FULL, b"\2\0\0\0ab"), "invalid lzrw3a prefix"),
    local("bzip2-header", first_cluster(4, 0, FULL, b"BZ0xx"), "unsupported feature: bzip2"),
    local("bzip2-bomb", first_cluster(4, 0, FULL, bz2.compress(bytes(1 << 20))), "too long"),
    bad("xattr-magic", xattr_block(0, 0, "I"), "invalid xattr block"),
    bad("xattr-value", xattr_block(32 + 8, 1 << 31, "I"), "outside its block"),
    *(bad(f"cut-in-{name}", cut(where), "truncated") for name, where in TRUNCATIONS.items()),
]
