# SPDX-License-Identifier: GPL-2.0
"""Images from a newer mkfs.erofs than the toolchain's. See tests/fixtures/erofs/README.md."""

import hashlib
import lzma
from collections.abc import Iterator
from pathlib import Path

from .case import Builder, Case
from .tree import Entry, Tree, directory, file, symlink

FOLDER = Path(__file__).parent.parent / "fixtures/erofs"


def lines(count: int, seed: int) -> bytes:
    words = [hashlib.sha256(b"%d" % (number % 40)).hexdigest()[:20] for number in range(count)]
    return "".join(f"{seed} {number} {word}\n" for number, word in enumerate(words)).encode()


def frozen() -> Iterator[Entry]:
    """What the fixtures hold, so it cannot change without them."""
    yield directory(".")
    yield directory("many")
    for number in range(60):
        yield file(f"many/a-name-that-is-quite-long-{number}", lines(7 * number, number))
    yield file("mixed", lines(3000, 0) + hashlib.shake_128().digest(9000) + lines(500, 1))
    yield file("zeros", bytes(200_000))
    yield symlink("link", "many/" * 100)


FROZEN = Tree(frozen)

OPTIONS = {
    "metabox-ztailpacking": "-zdeflate -b1024 -m1024 -Eztailpacking,dot-omitted --zD=1",
    "metabox-fragments": "-zzstd -m4096 -Efragments,dedupe --zD=1",
    "block64k-zstd": "-zzstd -b65536",
    "block16k-fragments": "-zdeflate -b16384 -Efragments",
}


def unpack(name: str) -> Builder:
    packed = FOLDER / f"{name}.img.xz"
    return lambda _tree, image: image.write_bytes(lzma.decompress(packed.read_bytes()))


CASES = [Case(f"mkfs19-{name}", unpack(name), tree=FROZEN) for name in OPTIONS]
