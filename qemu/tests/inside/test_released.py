# SPDX-License-Identifier: GPL-2.0
"""UUIDs, inode numbers and file handles live on in NFS clients and in overlays' upper layers.

`released.tsv` has what a5626f5 gave. It must never be made anew from a later module.
"""

import os

from . import linux
from .marks import DEBIAN, on
from .support import Image, read

with open(f"{os.path.dirname(__file__)}/released.tsv") as table:
    ROWS = [line.split() for line in table if line[0] != "#"]
IMAGES = sorted({f"released/{row[0]}" for row in ROWS})
FILEID_INO64_GEN_PARENT = 0x82


def identities(root):
    """The rows of a mounted image, without their first column."""
    uuid = linux.ioctl_read(os.open(root, os.O_RDONLY), linux.FS_IOC_GETFSUUID)[1:]
    yield ["uuid", uuid.hex()]
    yield ["fsid", f"{linux.statfs(root).fsid:016x}"]
    paths = ["."]
    for path in paths:
        full = f"{root}/{path}"
        kind, handle = linux.handle_of(full)
        yield [path, str(os.lstat(full).st_ino), f"{kind:x}", handle.hex()]
        if os.path.isdir(full):
            paths += sorted(f"{path}/{name}" for name in os.listdir(full))


@on(DEBIAN, image=IMAGES)
def test_identities_are_those_of_the_first_release(image):
    rows = [row[1:] for row in ROWS if f"released/{row[0]}" == image]
    image = Image(image)
    files = {
        path: (int(number), int(kind, 16), bytes.fromhex(handle))
        for path, number, kind, handle in rows[2:]
    }
    # First, as a client's handle finds nothing in the caches of a new mount.
    root = image.mount()
    top = os.open(root, os.O_RDONLY)
    for path, (number, kind, handle) in reversed(files.items()):
        with_parent = handle + files[os.path.dirname(path) or "."][2]
        for form in ((kind, handle), (FILEID_INO64_GEN_PARENT, with_parent)):
            assert os.fstat(linux.open_handle(top, *form, os.O_PATH)).st_ino == number, path
    bulk = "disk.img" if image.format == "lofi" else "dir/lines"
    assert read(linux.open_handle(top, *files[f"./{bulk}"][1:])) == image.content(bulk)

    assert list(identities(root)) == rows
    for path, (number, *_) in list(files.items())[1:]:
        with os.scandir(f"{root}/{os.path.dirname(path)}") as entries:
            assert {e.name: e.inode() for e in entries}[os.path.basename(path)] == number, path
    image.verify(root)
