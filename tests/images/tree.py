# SPDX-License-Identifier: GPL-2.0
"""A source tree: entries in memory, and on demand a directory for the real mkfs tools."""

import atexit
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

TYPE_BITS = {
    "f": stat.S_IFREG,
    "d": stat.S_IFDIR,
    "l": stat.S_IFLNK,
    "b": stat.S_IFBLK,
    "c": stat.S_IFCHR,
    "p": stat.S_IFIFO,
    "s": stat.S_IFSOCK,
}


@dataclass(frozen=True)
class Entry:
    """One name. The root's path is `.`, and the others are like `a/b`."""

    path: str
    kind: str
    permissions: int = 0o644
    uid: int = 0
    gid: int = 0
    mtime: int = 1_500_000_000
    nanoseconds: int = 0
    xattrs: Mapping[str, bytes] = field(default_factory=dict)
    # A file's length, and its bytes by offset. What lies between the pieces is a hole.
    size: int = 0
    pieces: tuple[tuple[int, bytes], ...] = ()
    target: str = ""
    device: tuple[int, int] = (0, 0)
    # For a hard link, the path of the first name. The other fields repeat that entry's.
    link_to: str | None = None

    @property
    def mode(self) -> int:
        return TYPE_BITS[self.kind] | self.permissions

    @property
    def parent(self) -> str:
        return os.path.dirname(self.path) or "."

    @property
    def name(self) -> bytes:
        return os.fsencode(os.path.basename(self.path))

    @property
    def content(self) -> bytes:
        """A file's bytes, or a symlink's target."""
        return os.fsencode(self.target) if self.kind == "l" else self.read(0, self.size)

    def read(self, offset: int, length: int) -> bytes:
        data = bytearray(max(0, min(length, self.size - offset)))
        for start, piece in self.pieces:
            low, high = max(start, offset), min(start + len(piece), offset + len(data))
            if low < high:
                data[low - offset : high - offset] = piece[low - start : high - start]
        return bytes(data)


def file(path: str, data: bytes, permissions: int = 0o644) -> Entry:
    return Entry(path, "f", permissions, size=len(data), pieces=((0, data),))


def directory(path: str, permissions: int = 0o755) -> Entry:
    return Entry(path, "d", permissions)


def symlink(path: str, target: str) -> Entry:
    return Entry(path, "l", 0o777, target=target)


def hard_link(path: str, first: Entry) -> Entry:
    return replace(first, path=path, link_to=first.path)


class Tree:
    """Made on first use. `generate` gives the root first, and a directory before its entries."""

    def __init__(self, generate: Callable[[], Iterable[Entry]]) -> None:
        self.generate = generate

    @cached_property
    def entries(self) -> list[Entry]:
        return list(self.generate())

    @cached_property
    def children(self) -> dict[str, list[Entry]]:
        """Each directory's entries, sorted by name."""
        found: dict[str, list[Entry]] = {e.path: [] for e in self.entries if e.kind == "d"}
        for entry in sorted(self.entries[1:], key=lambda entry: entry.name):
            found[entry.parent].append(entry)
        return found

    def __getitem__(self, path: str) -> Entry:
        return next(entry for entry in self.entries if entry.path == path)

    def changed(self, change: Callable[[Entry], Entry | None]) -> "Tree":
        """A tree with each entry changed, or left out."""
        return Tree(lambda: filter(None, map(change, self.entries)))

    def plus(self, *extra: Entry) -> "Tree":
        return Tree(lambda: [*self.entries, *extra])

    @cached_property
    def path(self) -> Path:
        """The tree on disk. Its owners, devices and xattrs exist only in this fakeroot session."""
        if "FAKEROOTKEY" not in os.environ:
            raise RuntimeError("a tree goes to disk only while an image is built")
        root = Path(tempfile.mkdtemp(prefix="zrofs-tree-"))
        atexit.register(shutil.rmtree, root)
        for entry in self.entries[1:]:
            create(root, entry)
        for entry in self.entries:
            set_attributes(root / entry.path, entry)
        return root


def create(root: Path, entry: Entry) -> None:
    path = root / entry.path
    if entry.link_to:
        os.link(root / entry.link_to, path, follow_symlinks=False)
    elif entry.kind == "d":
        path.mkdir()
    elif entry.kind == "l":
        path.symlink_to(entry.target)
    elif entry.kind == "f":
        with path.open("wb") as out:
            for offset, piece in entry.pieces:
                out.seek(offset)
                out.write(piece)
            out.truncate(entry.size)
    else:
        os.mknod(path, entry.mode, os.makedev(*entry.device))


def set_attributes(path: Path, entry: Entry) -> None:
    # Each call is a round trip to fakeroot, which takes an unknown file to be root's.
    if entry.uid or entry.gid:
        os.lchown(path, entry.uid, entry.gid)
    if entry.kind != "l" and (entry.kind, entry.permissions) != ("f", 0o644):
        path.chmod(entry.permissions)
    for name, value in entry.xattrs.items():
        os.setxattr(path, name, value, follow_symlinks=False)
    time = entry.mtime * 10**9 + entry.nanoseconds
    os.utime(path, ns=(time, time), follow_symlinks=False)
