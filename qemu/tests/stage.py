# SPDX-License-Identifier: GPL-2.0
"""The files and disks that one boot is given."""

import marshal
import os
import py_compile
import shutil
import string
import subprocess
import sys
from functools import cache
from pathlib import Path

from images import catalog, expected
from images.case import device_path, payload_path
from images.tree import TYPE_BITS
from kernels import architecture_of

GUEST = Path("/host/stage")
PMEM_SIZE = 16 << 20
DISK_NAMES = [first + last for first in ["", *"abcdefgh"] for last in string.ascii_lowercase]


@cache
def checker(architecture):
    script = Path(__file__).parents[2] / "scripts/program"
    return subprocess.check_output([script, "zrofs-guest", architecture], text=True).rstrip("\n")


def hex_of(text):
    return None if text is None else os.fsencode(text).hex()


def line_of(row):
    """The form that ../guest/src/listing.rs reads."""
    xattrs = row.xattrs
    if xattrs is not None:
        xattrs = ",".join(f"{hex_of(name)}={value.hex()}" for name, value in xattrs.items())
    fields = row._replace(
        path="" if row.path == "." else hex_of(row.path),
        kind=TYPE_BITS[row.kind],
        link_to=hex_of(row.link_to),
        detail=hex_of(row.detail),
        xattrs=xattrs,
        windows=",".join(":".join(map(str, window)) for window in row.windows),
    )
    return "\t".join("-" if field is None else str(field) for field in fields) + "\n"


class Stage:
    """A folder that becomes /host/stage. The methods give paths in the guest."""

    def __init__(self, folder, machine):
        self.folder = folder
        self.machine = machine
        self.disks = []
        self.devices = []
        self.written = {}
        folder.mkdir()
        shutil.copy(checker(architecture_of(machine.kernel).name), folder)

    def write(self, data):
        """Equal files share the guest's memory."""
        if data not in self.written:
            name = self.written[data] = f"file{len(self.written)}"
            (self.folder / name).write_bytes(data)
        return GUEST / self.written[data]

    def listing(self, rows):
        return self.write("".join(map(line_of, rows)).encode())

    def source(self, path, kind):
        """`kind` is "file", "disk" or "disk-4k"."""
        if kind == "file":
            return self.write(path.read_bytes())
        self.disks.append(f"--{kind}={path}")
        return f"/dev/vd{DISK_NAMES[len(self.disks) - 1]}"

    def pmem(self):
        """Adds /dev/pmem0, which is empty."""
        path = self.folder.with_name("pmem")
        if not self.devices:
            path.write_bytes(bytes(PMEM_SIZE))
            self.devices.append(f"--pmem={path}")

    def mount(self, name, kind):
        """An image of the catalog, as zrofs-guest takes it."""
        recipe, image = catalog.recipe(name), catalog.image(name)
        devices = [device_path(image, number + 1) for number in range(recipe.devices)]
        words = ["zrofs", f"source={self.source(image, kind)}"]
        words += [f"device={self.source(device, kind)}" for device in devices]
        return ",".join(words + [f"{key}={value}" for key, value in recipe.options.items()])

    def case_listing(self, name):
        return self.listing(expected.of_case(catalog.recipe(name), catalog.image(name)))

    def sample(self, name):
        """Lays an image out for `inside.support.Image`."""
        home = self.folder / name
        if home.exists():
            return
        home.mkdir(parents=True)
        case, image = catalog.recipe(name), catalog.image(name)
        if case.payload:
            content = {"disk.img": payload_path(image).read_bytes()}
        else:
            content = {e.path: e.content for e in case.tree.entries if e.kind == "f"}
        files = {
            "image": self.source(image, "file"),
            "listing": self.case_listing(name),
            "content": self.write(marshal.dumps(content, 2)),
        }
        for number in range(1, case.devices + 1):
            files[f"device{number}"] = self.source(device_path(image, number), "file")
        for link, target in files.items():
            (home / link).symlink_to(target)

    def python(self):
        """Adds the `inside` package, compiled here where that is quick."""
        package = self.folder / "inside"
        shutil.copytree(Path(__file__).with_name("inside"), package)
        for source in package.glob("*.py"):
            compiled = package / f"__pycache__/{source.stem}.{sys.implementation.cache_tag}.pyc"
            unchecked = py_compile.PycInvalidationMode.UNCHECKED_HASH
            py_compile.compile(source, compiled, doraise=True, invalidation_mode=unchecked)
