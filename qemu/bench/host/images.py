# SPDX-License-Identifier: GPL-2.0
"""The image recipes: shell scripts that make $IMAGE from $TREE."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .corpus import DEBIAN, FIRST, PROGRAMS, Corpus, ScalingCorpus
from .workspace import KIB, MIB, BenchError, cached, zrofs_program

# cramfs holds no file of 16 MiB. xz and LZMA need less data to run for long enough.
LARGE = Corpus(15 * MIB)
SMALL = Corpus(8 * MIB)

HOLDER = """
mkdir in
cp "$TREE" in/image
mke2fs -qt ext4 -b 4096 -O ^has_journal -d in "$IMAGE" $(($(stat -c %s "$TREE") / 1000000 + 48))M
"""


def build(name: str, script: str, tree: Path) -> Path:
    def make(image: Path) -> None:
        variables = {**os.environ, "TREE": str(tree), "IMAGE": str(image)}
        if "$ZROFS" in script:
            variables["ZROFS"] = str(zrofs_program())
        done = subprocess.run(
            ["sh", "-ec", script], env=variables, cwd=image.parent, capture_output=True, check=False
        )
        if done.returncode:
            raise BenchError(f"cannot make {name}: {done.stderr.decode(errors='replace')}")

    return cached(name, f"{script} {tree.name}", make)


@dataclass(frozen=True)
class Image:
    name: str
    script: str
    corpus: Corpus
    unit: int
    """About how many bytes are decoded together."""
    shuffled_files: int | None = None
    """How many files the shuffled load reads, where all would take a C driver many seconds."""

    @property
    def format(self) -> str:
        return self.name.partition("-")[0]

    def path(self) -> Path:
        return build(self.name, self.script, self.corpus.path())

    def holder(self) -> Path:
        """An ext4 image whose one file, `image`, is this image."""
        return build(f"ext4-{self.name}", HOLDER, self.path())


def squashfs(codec: str, unit: int) -> str:
    return f'mksquashfs "$TREE" "$IMAGE" -quiet -all-root -no-xattrs -comp {codec} -b {unit}'


def erofs(options: str) -> str:
    return f'mkfs.erofs --quiet --all-root -T0 -x-1 {options} "$IMAGE" "$TREE"'


def e2compr(corpus: Corpus) -> str:
    size = 2 * corpus.file_size // MIB + 32
    return (
        f'mke2fs -qt ext2 -b 4096 -N 24000 -d "$TREE" "$IMAGE" {size}M\n'
        # mke2fs indexes no directory. e2fsck does, and may exit with 1 for having done so.
        'e2fsck -fyD "$IMAGE" || [ $? = 1 ]\n'
        '"$ZROFS" e2compr compress -m gzip9 -c 8 "$IMAGE"'
    )


def lofi(unit: int) -> str:
    return f'cp "$TREE/{FIRST}" "$IMAGE"; "$ZROFS" lofi compress -a gzip-9 -s {unit} "$IMAGE"'


MKCRAMFS = 'mkfs.cramfs "$TREE" "$IMAGE"'

GZIP = Image("squashfs-gzip", squashfs("gzip", 128 * KIB), LARGE, 128 * KIB)
ZSTD = Image("squashfs-zstd", squashfs("zstd", 128 * KIB), LARGE, 128 * KIB)
XZ_1M = Image("squashfs-xz-1m", squashfs("xz", MIB), SMALL, MIB, 48)
EROFS_PLAIN = Image("erofs-plain", erofs(""), LARGE, 4 * KIB)
EROFS_LZ4 = Image("erofs-lz4", erofs("-zlz4hc"), LARGE, 8 * KIB)
CRAMFS = Image("cramfs", MKCRAMFS, LARGE, 4 * KIB)
WITH_C_DRIVER = [
    GZIP,
    Image("squashfs-lz4", squashfs("lz4", 128 * KIB), LARGE, 128 * KIB),
    ZSTD,
    Image("squashfs-xz", squashfs("xz", 128 * KIB), SMALL, 128 * KIB, 256),
    XZ_1M,
    EROFS_PLAIN,
    EROFS_LZ4,
    Image("erofs-zstd", erofs("-zzstd -C65536"), LARGE, 192 * KIB),
    Image("erofs-lzma", erofs("-zlzma -C65536 -Efragments"), SMALL, 256 * KIB),
    CRAMFS,
]

# A large file in the packed inode. It is in no mean of the emulated stage, which predates it.
PACKED = Image("erofs-packed", erofs("-zzstd -C131072 -Eall-fragments"), LARGE, 384 * KIB)

# These keep their times, which Python compares with those in its compiled files.
EROFS_ROOT = 'mkfs.erofs --quiet --all-root -x-1 {} "$IMAGE" "$TREE"'
ROOTS = [
    Image("squashfs-lz4-root", squashfs("lz4", 128 * KIB), DEBIAN, 128 * KIB),
    Image("squashfs-zstd-root", squashfs("zstd", 128 * KIB), DEBIAN, 128 * KIB),
    Image("erofs-lz4-4k-root", EROFS_ROOT.format("-zlz4hc -Efragments"), DEBIAN, 8 * KIB),
    Image("erofs-lz4-128k-root", EROFS_ROOT.format("-zlz4hc -C131072 -Efragments"), DEBIAN, MIB),
]

FUSE_ROOTS = [
    *(
        Image(f"squashfs-{codec}-root", squashfs(codec, 128 * KIB), DEBIAN, 128 * KIB)
        for codec in ("gzip", "zstd", "xz")
    ),
    Image("erofs-lz4-root", EROFS_ROOT.format("-zlz4hc"), DEBIAN, 8 * KIB),
]

STARTED_FROM = [
    Image("squashfs-zstd-programs", squashfs("zstd", 128 * KIB), PROGRAMS, 128 * KIB),
    Image("squashfs-xz-programs", squashfs("xz", 128 * KIB), PROGRAMS, 128 * KIB),
    Image("erofs-lz4-programs", EROFS_ROOT.format("-zlz4hc"), PROGRAMS, 8 * KIB),
]

# An ext4 disk with related images: that root, a file of their own, and fingerprints. This
# mkfs.erofs stores those as any xattr, so the last step sets the superblock's flag for them.
RELATED_IMAGES = 5
FINGERPRINTED = f"""
mkdir in
cp -a "$TREE" tree
FAKEROOTDONTTRYCHOWN=1 fakeroot python3 - <<'END'
import hashlib, os, pathlib
name = "trusted.erofs.fingerprint"
for path in pathlib.Path("tree").rglob("*"):
    if path.is_file() and not path.is_symlink():
        os.setxattr(path, name, b"sha256:" + hashlib.sha256(path.read_bytes()).digest())
for number in range(1, {RELATED_IMAGES} + 1):
    pathlib.Path("tree/own").write_text(str(number))
    options = f"--quiet -zlz4 -C{{2048 << number}} -Enosbcrc --xattr-prefix={{name}}"
    assert os.system(f"mkfs.erofs {{options}} in/{{number}} tree") == 0
    with open(f"in/{{number}}", "r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, 1032)[0] | 0x20]), 1032)
END
mke2fs -qt ext4 -b 4096 -O ^has_journal -d in "$IMAGE" 1G
"""
RELATED = Image("erofs-related", FINGERPRINTED, DEBIAN, 8 * KIB)

E2COMPR = Image("e2compr", e2compr(LARGE), LARGE, 32 * KIB)
GZIP_32K = Image("squashfs-gzip-32k", squashfs("gzip", 32 * KIB), LARGE, 32 * KIB)
LOFI = Image("lofi", lofi(128 * KIB), LARGE, 128 * KIB)


def scaling(factor: int) -> list[Image]:
    """An image of each format. Small units and quick codecs leave the metadata's cost in view."""
    corpus = ScalingCorpus(factor * 6 * MIB, factor * 1000, factor)
    scripts = {
        "squashfs": squashfs("lz4", 4 * KIB),
        "erofs": erofs("-zlz4"),
        "e2compr": e2compr(corpus),
        "lofi": lofi(4 * KIB),
    }
    within_limit = ScalingCorpus(factor * 3 * MIB // 2, corpus.entries, factor)
    return [
        *(Image(f"{name}-x{factor}", script, corpus, 4 * KIB) for name, script in scripts.items()),
        Image(f"cramfs-x{factor}", MKCRAMFS, within_limit, 4 * KIB),
    ]
