# SPDX-License-Identifier: GPL-2.0
"""What a reader must find in an image: one row a name, where None stands for anything."""

import hashlib
import os
from collections import Counter
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .case import Case, Keeps, payload_path
from .tree import Entry, Tree

# Of a larger file, only the parts with data and their surroundings are hashed.
WHOLE_FILE = 64 << 20
MARGIN = 64 << 10


class Window(NamedTuple):
    offset: int
    length: int
    sha256: str


class Row(NamedTuple):
    path: str
    kind: str
    permissions: int | None = None
    uid: int | None = None
    gid: int | None = None
    mtime: int | None = None
    nanoseconds: int | None = None
    links: int | None = None
    # The name of another row with the same inode.
    link_to: str | None = None
    size: int | None = None
    # A symlink's target, or a device's `major:minor`.
    detail: str | None = None
    xattrs: Mapping[str, bytes] | None = None
    windows: tuple[Window, ...] = ()


def window(offset: int, data: bytes) -> Window:
    return Window(offset, len(data), hashlib.sha256(data).hexdigest())


def windows(entry: Entry) -> tuple[Window, ...]:
    if entry.size <= WHOLE_FILE:
        return (window(0, entry.content),)
    spans = [(max(0, start - MARGIN), len(piece) + 2 * MARGIN) for start, piece in entry.pieces]
    return tuple(window(start, entry.read(start, length)) for start, length in spans)


def row(entry: Entry, keeps: Keeps, links: int) -> Row:
    device = "{}:{}".format(*entry.device)
    return Row(
        path=entry.path,
        kind=entry.kind,
        permissions=entry.permissions,
        uid=entry.uid,
        gid=entry.gid,
        mtime=entry.mtime if keeps.times else None,
        nanoseconds=entry.nanoseconds if keeps.times and keeps.nanoseconds else None,
        links=links if keeps.hard_links and entry.kind != "d" else None,
        link_to=entry.link_to if keeps.hard_links else None,
        size={"f": entry.size, "l": len(os.fsencode(entry.target))}.get(entry.kind),
        detail={"l": entry.target, "b": device, "c": device}.get(entry.kind),
        xattrs={
            name: value
            for name, value in entry.xattrs.items()
            if keeps.xattrs and (keeps.acls or not name.startswith("system.posix_acl"))
        },
        windows=windows(entry) if entry.kind == "f" else (),
    )


@cache
def of_tree(tree: Tree, keeps: Keeps) -> list[Row]:
    links = Counter(entry.link_to or entry.path for entry in tree.entries)
    return [row(entry, keeps, links[entry.link_to or entry.path]) for entry in tree.entries]


def of_container(size: int, sha256: str) -> list[Row]:
    return [Row(".", "d"), Row("disk.img", "f", size=size, windows=(Window(0, size, sha256),))]


def of_case(case: Case, image: Path) -> list[Row]:
    """What the image itself shows. For a container that is `disk.img`, and not the tree."""
    if case.payload:
        whole = window(0, payload_path(image).read_bytes())
        return of_container(whole.length, whole.sha256)
    return of_tree(case.expect or case.tree, case.keeps)


def of_manifest(manifest: bytes) -> list[Row]:
    """Reads the form that `zrofs ls --manifest` prints."""
    rows = []
    for line in manifest.split(b"\n")[:-1]:
        path, kind, permissions, uid, gid, size, detail = os.fsdecode(line).split("\t")
        rows.append(
            Row(
                path.removeprefix("./"),
                kind,
                int(permissions, 8),
                int(uid),
                int(gid),
                size=None if size == "-" else int(size),
                detail=detail if kind in "lbc" else None,
                windows=(Window(0, int(size), detail),) if kind == "f" else (),
            )
        )
    return rows
