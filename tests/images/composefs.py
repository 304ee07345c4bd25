# SPDX-License-Identifier: GPL-2.0
"""An image as mkcomposefs lays one out, and its object store. Debian 13 has no such tool."""

import os
import struct
from pathlib import Path

from .case import run

MAGIC = 0xD078629A


def build(folder: Path, files: dict[str, bytes]) -> tuple[Path, Path]:
    """Gives the image and the store. The image also has a whiteout called 00."""
    tree, image, store = folder / "tree", folder / "composefs", folder / "objects"
    tree.mkdir()
    store.mkdir()
    script = ["mknod 00 c 0 0"]
    for name, content in files.items():
        (store / "new").write_bytes(content)
        digest = run("fsverity", "digest", "--compact", store / "new").strip()
        (store / digest[:2]).mkdir(exist_ok=True)
        (store / "new").rename(store / digest[:2] / digest[2:])
        (tree / name).touch()
        os.truncate(tree / name, len(content))
        xattrs = {
            "metacopy": f"0x00240001{digest}",
            "redirect": f"/{digest[:2]}/{digest[2:]}",
            "overlay.opaque": "y",
        }
        script += [
            f"setfattr -n trusted.overlay.{key} -v {it} {name}" for key, it in xattrs.items()
        ]
    script.append(f"mkfs.erofs --chunksize=4096 -Enosbcrc {image} .")
    run("env", "-C", tree, "FAKEROOTDONTTRYCHOWN=1", "fakeroot", "sh", "-ec", "; ".join(script))
    image.write_bytes(struct.pack("<2I", MAGIC, 1) + image.read_bytes()[8:])
    return image, store
