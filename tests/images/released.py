# SPDX-License-Identifier: GPL-2.0
"""The images whose identities users keep. See tests/fixtures/released/README.md."""

import hashlib
import lzma
from collections.abc import Iterator
from pathlib import Path

from .case import Case, Keeps, payload_path
from .tree import Entry, Tree, directory, file, hard_link, symlink

FOLDER = Path(__file__).parent.parent / "fixtures/released"

LINES = b"".join(b"line %d\n" % (number // 9) for number in range(2600))
PAYLOAD = (LINES + hashlib.shake_128().digest(4096)).ljust(55 * 512, b"\0")


def frozen() -> Iterator[Entry]:
    """What the fixtures hold, so it cannot change without them."""
    small = file("small", b"a small file\n")
    yield directory(".")
    yield directory("dir")
    yield directory("dir/empty")
    yield file("dir/lines", LINES)
    yield file("empty", b"")
    yield small
    yield hard_link("dir/twin", small)
    yield symlink("link", "dir/lines")
    yield Entry("null", "c", 0o666, device=(1, 3))


FROZEN = Tree(frozen)
AS_EXT2 = FROZEN.plus(directory("lost+found", 0o700))
NAMES_ONLY = Keeps(times=False, hard_links=False)


def fixture(name: str, **details: object) -> Case:
    def unpack(_tree: Tree, image: Path) -> None:
        image.write_bytes(lzma.decompress((FOLDER / f"{name}.img.xz").read_bytes()))
        if "payload" in details:
            payload_path(image).write_bytes(PAYLOAD)

    return Case(name, unpack, tree=FROZEN, **details)


CASES = [
    fixture("squashfs"),
    fixture("squashfs-v2", keeps=NAMES_ONLY),
    fixture("squashfs-v3"),
    fixture("erofs"),
    fixture("erofs-no-uuid"),
    fixture("cramfs", keeps=NAMES_ONLY),
    fixture("cramfs-big", keeps=NAMES_ONLY),
    fixture("e2compr", expect=AS_EXT2),
    fixture("e2compr-no-uuid", expect=AS_EXT2),
    fixture("lofi-gzip", payload="raw"),
    fixture("lofi-lzma", payload="raw"),
]
BAD = []
