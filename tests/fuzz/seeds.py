# SPDX-License-Identifier: GPL-2.0
"""Makes a target's seeds unless they are cached, and prints their folder. Run it under fakeroot.

An image seed comes from a recipe of tests/images, applied to a small tree. Each seed starts with
the four control bytes that harness/image.rs and harness/stream.rs describe. The name of a valid
one starts with "good".
"""

import bz2
import contextlib
import hashlib
import lzma
import os
import shutil
import struct
import sys
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from download_seeds import TARGETS as WRAPPERS
from images import catalog, cramfs, e2compr, erofs, lofi, trees, wrapped
from images.case import Case, Recipe
from images.squashfs_variants import narrowed
from images.tree import Entry, Tree, directory, file, hard_link, symlink
from wrapped_seeds import smallest_files

DECODERS = ("inflate", "lzma", "xz", "lzv1", "lzrw3a", "bzip2")
WHOLE_XZ, LZMA2_CHUNKS, MICRO_LZMA = range(3)
LARGEST = 1 << 20
# Each of its mutants inflates half a MiB of free space. `wrapped_seeds` has the same without that.
SLOW = ["wrapped/cloop"]
# The wrappers of these have targets of their own.
SLOW += [f"wrapped/{case.name}" for case in wrapped.DOWNLOADS]
CHUNK_SIZES = [0, 0, 0, 1, 0, 7, 0, 61]

Seeds = Iterator[tuple[str, bytes]]


def compact() -> Iterator[Entry]:
    """One of everything, in few enough bytes that a random change often hits metadata."""
    shared = {"user.shared": trees.text(40), "security.selinux": trees.LABEL}
    rules = {"system.posix_acl_access": trees.acl(6, {1000: 4}, 4, 4, 4)}
    small = replace(file("small", b"a small file\n"), xattrs={**shared, "trusted.own": b"1"})
    yield directory(".")
    yield replace(directory("dir"), xattrs=shared)
    yield directory("dir/sub")
    yield replace(file("dir/sub/leaf", trees.text(300)), xattrs={**shared, **rules})
    yield file("dir/repeats", b"one line after another\n" * 600)
    yield Entry("sparse", "f", size=24_000, pieces=((13_000, b"middle" * 90), (23_990, b"end")))
    yield small
    yield hard_link("dir/twin", small)
    yield symlink("link", "dir/sub/leaf")
    yield Entry("null", "c", 0o666, device=(1, 3))
    yield Entry("fifo", "p")


def wide() -> Iterator[Entry]:
    """Each kind of inode, a directory of several blocks, and units that shrink, or are shared."""
    yield directory(".")
    yield file("mixed", trees.text(20_000) + trees.noise(5000) + trees.text(20_000))
    yield file("shifted", b"shifted" + trees.text(20_000))
    yield Entry("sparse", "f", size=140_000, pieces=((139_000, b"end"),))
    # cramfs and old SquashFS have no room for wide owners and devices.
    yield from (entry for entry in trees.special_files() if "wide" not in entry.path)
    for number in range(36):
        yield symlink(f"{number:02}" + "w" * 240, "mixed")


def indexed() -> Iterator[Entry]:
    """About the fewest names that give an ext2 directory of 1 KiB blocks two levels of index."""
    yield directory(".")
    yield directory("long")
    for number in range(400):
        yield file(f"long/{number:03}" + "ü" * 126, b"")


COMPACT, WIDE, INDEXED = Tree(compact), Tree(wide), Tree(indexed)


def versions(tree: Tree) -> list[Tree]:
    return [tree, *(narrowed(tree, major) for major in (1, 2, 3, 4))]


# What takes the place of a tree that a recipe does not depend on.
SMALLER = {
    **dict.fromkeys(versions(trees.TINY), (COMPACT,)),
    **dict.fromkeys(versions(trees.STANDARD), (COMPACT, WIDE)),
    **dict.fromkeys([erofs.DATA, cramfs.FITTED, e2compr.WITH_HOLES], (COMPACT, WIDE)),
    lofi.ISO_TREE: (COMPACT,),
    wrapped.TREE: (COMPACT,),
}


def build(recipe: Recipe, tree: Tree) -> bytes:
    with tempfile.TemporaryDirectory() as work:
        image = Path(work, "image")
        recipe.build(tree, image)
        with image.open("rb") as built:
            built.seek(int(str(recipe.options.get("fsoffset", 0)), 0))
            return built.read()


def builds(recipe: Recipe) -> list[bytes]:
    if isinstance(recipe, Case) and recipe.tree in SMALLER:
        # A builder that edits some file of its own tree fails on any other.
        with contextlib.suppress(Exception):
            return [build(recipe, tree) for tree in SMALLER[recipe.tree]]
    return [build(recipe, INDEXED if recipe.tree is e2compr.LONG_NAMES else recipe.tree)]


def without_free_space(volume: bytes) -> bytes:
    """An ext2 volume up to its last block that holds anything."""
    block_size = 1024 << min(int.from_bytes(volume[1048:1052], "little"), 6)
    return volume[: -(-len(volume.rstrip(b"\0")) // block_size) * block_size]


def short_containers() -> Seeds:
    """lofi's recipes have many segments, or long ones. A writer stores short ones as they are."""
    payload = b"one line after another\n" * 356 + trees.noise(516)
    for algorithm in ("gzip", "gzip-6", "gzip-9", "lzma"):
        for size in (4096, 8192):
            yield f"good-{algorithm}-{size}", bytes(4) + lofi.container(payload, algorithm, size)


def image_seeds(format_name: str) -> Seeds:
    if format_name == "lofi":
        yield from short_containers()
    if format_name == "wrapped":
        yield from ((f"good-smallest-{name}", bytes(4) + data) for name, data in smallest_files())
    for number, (name, recipe) in enumerate(catalog.recipes(format_name).items()):
        valid = isinstance(recipe, Case)
        if recipe.tree in (trees.CROWDED, trees.HUGE) or name in SLOW:
            continue
        block_bits = max(int(str(recipe.options.get("blocksize", 0))).bit_length() - 1, 0)
        control = bytes([CHUNK_SIZES[number % 8], recipe.devices, block_bits, number % 256])
        for index, built in enumerate(builds(recipe)):
            image = without_free_space(built) if format_name == "e2compr" else built
            # The harness gives the image itself as each extra device, so those read wrongly.
            verdict = "good" if valid and not recipe.devices else "bad"
            if len(image) <= LARGEST:
                yield f"{verdict}-{name.partition('/')[2]}-{index}", control + image


def literal_streams(target: str, plain: bytes) -> Iterator[tuple[int, bytes]]:
    """LZV1 and LZRW3-A have no library. Literals are enough, as any changed byte makes a match."""
    step, start = (32, b"") if target == "lzv1" else (16, bytes(4))
    runs = [plain[at : at + step] for at in range(0, len(plain), step)]
    heads = [bytes([(len(run) - 1) << 3]) if target == "lzv1" else bytes(2) for run in runs]
    yield 0, start + b"".join(head + run for head, run in zip(heads, runs, strict=True))


def wrapped_lzma_streams(plain: bytes) -> Iterator[tuple[int, bytes]]:
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 1, "dict_size": 1 << 16}]
    yield WHOLE_XZ, lzma.compress(plain, check=lzma.CHECK_CRC32, filters=filters)
    yield WHOLE_XZ, lzma.compress(plain, check=lzma.CHECK_CRC64, filters=filters)
    # With no check, a changed byte reaches the filter. Python knows those from delta to SPARC.
    for number in range(lzma.FILTER_DELTA, lzma.FILTER_SPARC + 1):
        chain = [{"id": number}, *filters]
        yield WHOLE_XZ, lzma.compress(plain, check=lzma.CHECK_NONE, filters=chain)
    chunks = lzma.compress(plain, lzma.FORMAT_RAW, filters=filters)
    yield LZMA2_CHUNKS, chunks
    # A compressed chunk is five bytes of header, the properties, and a stream with no end mark.
    if chunks[0] >= 0x80:
        yield MICRO_LZMA, bytes([chunks[5] ^ 0xFF]) + chunks[7:-1]


def streams(target: str, plain: bytes) -> Iterator[tuple[int, bytes]]:
    """The variant and the bytes of some encodings of `plain`."""
    if target == "inflate":
        for level, strategy in ((0, 0), (9, 0), (9, zlib.Z_FIXED), (9, zlib.Z_HUFFMAN_ONLY)):
            for variant, bits in enumerate((-zlib.MAX_WBITS, zlib.MAX_WBITS)):
                encoder = zlib.compressobj(level, zlib.DEFLATED, bits, 2, strategy)
                yield variant, encoder.compress(plain) + encoder.flush()
    elif target == "lzma":
        for lc, lp, pb in ((3, 0, 2), (0, 0, 0), (1, 3, 4)):
            filters = [{"id": lzma.FILTER_LZMA1, "preset": 1, "lc": lc, "lp": lp, "pb": pb}]
            yield (pb * 5 + lp) * 9 + lc, lzma.compress(plain, lzma.FORMAT_RAW, filters=filters)
    elif target == "xz":
        yield from wrapped_lzma_streams(plain)
    elif target == "bzip2":
        yield 0, bz2.compress(plain, 1)
    else:
        yield from literal_streams(target, plain)


def stream_seeds(target: str) -> Seeds:
    periods = b"".join(trees.noise(period) * 40 for period in range(1, 10))
    skewed = b"".join(bytes([value]) * (1 << value // 2) for value in range(20))
    plains = [b"x", trees.text(200), trees.text(3000), trees.noise(300), periods, skewed]
    for number, plain in enumerate(plains):
        for index, (variant, stream) in enumerate(streams(target, plain)):
            for partial, room in enumerate((len(plain), len(plain) * 2 // 3)):
                if partial and target == "xz" and variant != MICRO_LZMA:
                    continue
                control = struct.pack("<BBH", variant, partial, room)
                yield f"good-{number}-{index}-{partial}", control + stream


def profile_seeds() -> Iterator[tuple[str, bytes]]:
    for count, paths in (0, b""), (1, b"/a\0"), (9, b"/usr/bin/python3\0/" + b"x" * 4094 + b"\0"):
        stored = [struct.pack("<QII", n << 17, 4096 << n, n % 2) for n in range(count)]
        pieces = [struct.pack("<QII", n << 40, 1 << 25, 17 * (n % 2)) for n in range(count)]
        counts = struct.pack("<16x3I", 0 if paths else 2**32 - 1, count, count)
        rest = b"".join([counts, *stored, *pieces, paths])
        start = b"zrofsprf" + struct.pack("<3I", 1, 20 + len(rest), zlib.adler32(rest))
        yield f"good-{count}", bytes(4) + start + rest


def main() -> None:
    target = sys.argv[1]
    is_format = target not in DECODERS
    group = "wrapped" if target == "scan" or target in WRAPPERS else target
    recipes = catalog.group_folder(group).name
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    key = hashlib.sha256(recipes.encode() + code).hexdigest()[:12]
    store = Path(os.environ["ZROFS_BUILD"], "fuzz", "seeds", target)
    if not (store / key).exists():
        shutil.rmtree(store, ignore_errors=True)
        work = store / "partial"
        work.mkdir(parents=True)
        seeds = image_seeds(group) if is_format else stream_seeds(target)
        if target in WRAPPERS:
            # A quick scan gets more windows, as each member and each reading takes one.
            seeds = (
                (f"good-{name}", bytes([0, 0, 9, 0]) + data)
                for name, data in smallest_files(WRAPPERS[target])
            )
        for name, seed in profile_seeds() if target == "profile" else seeds:
            (work / name).write_bytes(seed)
        work.rename(store / key)
    print(store / key)


if __name__ == "__main__":
    main()
