# SPDX-License-Identifier: GPL-2.0
"""SquashFS from the real mksquashfs, over its codecs, block sizes and flags."""

from dataclasses import replace
from pathlib import Path

from . import squashfs_bad, squashfs_variants
from .case import Case, Keeps, run
from .squashfs_variants import CODE
from .tree import Tree, directory, file, symlink
from .trees import CROWDED, HUGE, STANDARD, TINY, text


def made(name: str, flags: str, tree: Tree = STANDARD, **details: object) -> Case:
    def build(tree: Tree, image: Path) -> None:
        run("mksquashfs", tree.path, image, "-quiet", "-no-progress", "-mem", "64M", *flags.split())

    return Case(name, build, tree=tree, **details)


def appended(tree: Tree, image: Path) -> None:
    """Adds to an image one top-level entry at a time, which leaves old roots in its tables."""
    for entry in tree.children["."]:
        source = tree.path / entry.path
        flags = "-keep-as-directory -no-recovery -no-exports -root-mode 755"
        run("mksquashfs", source, image, *flags.split())


def embedded(tree: Tree, image: Path) -> None:
    run("mksquashfs", tree.path, image, "-offset", 1237, "-nopad")


# Enough ids, fragments, xattrs and inodes for each table to need a second metadata block.
LONG_TABLES = Tree(
    lambda: [
        directory("."),
        *(
            replace(
                file(f"{number}", text(2100, number) if number < 520 else b""),
                uid=number,
                gid=10_000 + number,
                xattrs={"user.number": b"%d" % number} if number < 520 else {},
            )
            for number in range(1030)
        ),
    ]
)
# At least one target straddles two metadata blocks.
SYMLINKS = TINY.plus(*(symlink(f"long-{n}", f"{n}/" * 2047 + "x") for n in range(4)))

CASES = [
    *(made(codec, f"-comp {codec}") for codec in ("gzip", "lz4", "lzo", "xz", "zstd", "lzma")),
    made("gzip-4k", "-b 4K"),
    made("lz4-8k-tails", "-comp lz4 -Xhc -b 8K -always-use-fragments"),
    made("lzo-32k-no-sparse", "-comp lzo -Xalgorithm lzo1x_1 -b 32K -no-sparse -no-duplicates"),
    made("xz-1m", "-comp xz -b 1M -Xdict-size 50%"),
    made("zstd-1m-no-fragments", "-comp zstd -Xcompression-level 1 -b 1M -no-fragments"),
    made("gzip-no-fragments", "-no-fragments -no-exports -nopad"),
    made("lzma-4k", "-comp lzma -b 4K -no-xattrs", keeps=Keeps(xattrs=False)),
    made("stored", "-noI -noId -noD -noF -noX -b 16K"),
    *(made(f"block-{size}", f"-b {size}", TINY) for size in ("64K", "256K", "512K")),
    *(made(f"stored{flag}", flag, TINY) for flag in ("-noI", "-noD", "-noF")),
    made(
        "gzip-options", "-Xcompression-level 2 -Xwindow-size 9 -Xstrategy fixed,huffman_only", TINY
    ),
    *(
        made(f"xz-bcj-{machine}", f"-comp xz -Xbcj {machine} -b 16K", CODE)
        for machine in ("x86", "arm", "armthumb", "powerpc", "sparc")
    ),
    made("long-tables", "-comp lz4 -b 4K", LONG_TABLES),
    made("long-symlinks", "", SYMLINKS),
    made("long-symlinks-stored", "-noI", SYMLINKS),
    made("crowded", "-comp lz4", CROWDED),
    made("over-4-gib", "-comp lz4 -b 64K", HUGE),
    Case(
        "appended",
        appended,
        tree=squashfs_variants.NESTED,
        keeps=Keeps(times=False, hard_links=False),
    ),
    Case("at-an-offset", embedded, tree=TINY, options={"fsoffset": 1237}),
    *squashfs_variants.CASES,
]

BAD = squashfs_bad.BAD
