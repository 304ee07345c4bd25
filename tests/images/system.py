# SPDX-License-Identifier: GPL-2.0
"""Large images for the tests that have a boot of their own."""

import os
import re
import tarfile
from pathlib import Path

from .case import Case, run
from .tree import Tree, directory, file
from .trees import MIB, text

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


CASES = [
    Case(
        "debian-squashfs", debian('mksquashfs - "$1" -tar -comp zstd -Xcompression-level 3 <"$0"')
    ),
    Case("debian-erofs", debian('mkfs.erofs --tar=f -zlz4 "$1" "$0"')),
    Case("xz-1m", xz_1m, tree=EIGHT_FILES),
    Case("zstd", zstd, tree=EIGHT_FILES),
]
BAD = []
