# SPDX-License-Identifier: GPL-2.0
"""Large images, for the tests of boots, memory and readahead."""

import os
import re
import shutil
import tarfile
from pathlib import Path

from .case import Case, run
from .tree import Tree, directory, file
from .trees import MIB, noise, text

PACKAGES = ["base-files", "bash", "coreutils", "dpkg", "mount", "perl-base"]


def with_dependencies(packages):
    needs = {}
    for line in run("dpkg-query", "-Wf", "${Package} ${Pre-Depends},${Depends}\n").splitlines():
        package, _, rest = line.partition(" ")
        needs[package] = re.findall(r"(?:^|, ?)([a-z0-9][a-z0-9.+-]+)", rest)
    found = list(packages)
    for package in found:
        found += [other for other in needs[package] if other in needs and other not in found]
    return found


def debian_tar(image):
    """The toolchain's own copies of the packages, and what dpkg needs to verify them."""
    root, packages = Path(os.environ["ZROFS_TOOLCHAIN"]), with_dependencies(PACKAGES)
    listed = {
        line[1:] for line in run("dpkg-query", "-L", *packages).splitlines() if line[:1] == "/"
    }
    database = root / "var/lib/dpkg"
    records = [path for name in packages for path in database.glob(f"info/{name}[.:]*")]
    records += [database / "status", database / "info/format"]
    listed |= {"dev", *(str(path.relative_to(root)) for path in records)}
    with tarfile.open(image.with_name("root.tar"), "w") as tar:
        for name in sorted(listed - {"."}):
            if os.path.lexists(root / name):
                tar.add(root / name, name, recursive=False)
    return image.with_name("root.tar")


def debian(command):
    def build(_tree, image):
        tar = debian_tar(image)
        run("sh", "-c", command, tar, image)
        tar.unlink()

    return build


def eight_files():
    yield directory(".")
    common = text(4 * MIB)
    for number in range(8):
        # Shifted, so that no two blocks are equal.
        yield file(str(number), b"%d" % number * (number + 1) + common)


EIGHT_FILES = Tree(eight_files)


def xz_1m(tree, image):
    run("mksquashfs", tree.path, image, "-quiet", "-comp", "xz", "-b", "1M")


def zstd(tree, image):
    run("mksquashfs", tree.path, image, "-quiet", "-comp", "zstd", "-Xcompression-level", "1")


# The builders below add `stream`, which is too large to hand to a guest beside its image. It is
# zeros, or repeats `period`: text that halves, and is longer than DEFLATE's window.
PERIOD = noise(32771).hex().encode()
PERIODIC = Tree(lambda: [directory("."), file("period", PERIOD)])


def stream(command, size, fill=b""):
    def build(_tree, image):
        root = image.with_name("root")
        root.mkdir()
        (root / "period").write_bytes(PERIOD)
        (root / "stream").write_bytes(fill * (size // (len(fill) or 1) + 1))
        os.truncate(root / "stream", size)
        run("sh", "-ec", command, root, image)
        shutil.rmtree(root)

    return build


SQUASH = 'mksquashfs "$0" "$1" -quiet -Xcompression-level 1'
EXT4 = "mke2fs -q -t ext4 -O ^has_journal -b 4096"
STREAMS = {
    "long-extents": stream('mkfs.erofs -zlz4 -C16384 "$1" "$0"', 2048 * MIB),
    "zeros": stream('mksquashfs "$0" "$1" -quiet -comp lz4 -no-sparse', 128 * MIB),
    # Its chunks are equal, and so stored once.
    "stream-plain": stream(
        'mkfs.erofs --chunksize=4194304 "$1" "$0"', 192 * MIB, PERIOD[: 64 << 10]
    ),
    "stream-32k": stream(f"{SQUASH} -b 32K", MIB, PERIOD),
    "stream-1m": stream(f"{SQUASH} -b 1M", 16 * MIB, PERIOD),
    "stream-on-ext4": stream(
        f'{SQUASH}; rm "$0"/*; mv "$1" "$0"/inner; {EXT4} -d "$0" "$1" 12M', 16 * MIB, PERIOD
    ),
}

SMALL_FILES = Tree(
    lambda: [directory("."), *(file(f"{n:02}", b"%02d" % n + PERIOD[n:4000]) for n in range(16))]
)


def fragments(_tree, image):
    """Each file fills most of a fragment of its own."""
    root = image.with_name("root")
    root.mkdir()
    for number in range(40):
        (root / str(number)).write_bytes((b"%02d" % number + PERIOD).ljust(MIB * 3 // 4))
    run("sh", "-ec", f"{SQUASH} -b 1M", root, image)
    shutil.rmtree(root)


CASES = [
    Case("fragments", fragments, tree=PERIODIC),
    Case("one-fragment", lambda tree, to: run("sh", "-c", SQUASH, tree.path, to), tree=SMALL_FILES),
    *(Case(name, build, tree=PERIODIC) for name, build in STREAMS.items()),
    Case(
        "debian-squashfs", debian('mksquashfs - "$1" -tar -comp zstd -Xcompression-level 3 <"$0"')
    ),
    Case("debian-erofs", debian('mkfs.erofs --tar=f -zlz4 "$1" "$0"')),
    Case("xz-1m", xz_1m, tree=EIGHT_FILES),
    Case("zstd", zstd, tree=EIGHT_FILES),
]
BAD = []
