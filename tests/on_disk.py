# SPDX-License-Identifier: GPL-2.0
"""Prints a directory tree as pickled rows. It is a program, so that it can run under fakeroot."""

import os
import pickle
import stat
import sys
from pathlib import Path

from images.expected import Row, window
from images.tree import TYPE_BITS

KINDS = {bits: kind for kind, bits in TYPE_BITS.items()}


def row(path: Path, name: str) -> tuple[Row, int]:
    found = path.lstat()
    kind = KINDS[stat.S_IFMT(found.st_mode)]
    device = f"{os.major(found.st_rdev)}:{os.minor(found.st_rdev)}" if kind in "bc" else None
    names = os.listxattr(path, follow_symlinks=False)
    return Row(
        name,
        kind,
        stat.S_IMODE(found.st_mode),
        found.st_uid,
        found.st_gid,
        *divmod(found.st_mtime_ns, 10**9),
        links=found.st_nlink,
        size=found.st_size,
        detail=os.readlink(path) if kind == "l" else device,
        xattrs={name: os.getxattr(path, name, follow_symlinks=False) for name in names},
        windows=(window(0, path.read_bytes()),) if kind == "f" else (),
    ), found.st_ino


root = Path(sys.argv[1])
rows = [row(root, "."), *(row(path, str(path.relative_to(root))) for path in root.rglob("*"))]
pickle.dump(rows, sys.stdout.buffer)
