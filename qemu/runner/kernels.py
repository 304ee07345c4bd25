# SPDX-License-Identifier: GPL-2.0
"""The guest kernels, and their modules."""

import lzma
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

FOREIGN = ["debian-arm64-16k", "debian-armhf", "debian-riscv64"]
PACKAGED = ["debian", "debian-latest", "debian-6.1", *FOREIGN]
NAMES = [*PACKAGED, "stable", "debug", "latest", "small"]
WITH_PMEM = ["debian", "debian-latest", "debug"]

# What the kernels that we build have built in.
BOOT_MODULES = ["virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "loop", "overlay"]
C_DRIVERS = ["squashfs", "erofs", "cramfs"]


class Architecture(NamedTuple):
    # Debian's.
    name: str
    # GNU's.
    triple: str
    loader: str


AMD64 = Architecture("amd64", "x86_64-linux-gnu", "lib64/ld-linux-x86-64.so.2")
ARM64 = Architecture("arm64", "aarch64-linux-gnu", "lib/ld-linux-aarch64.so.1")
ARMHF = Architecture("armhf", "arm-linux-gnueabihf", "lib/ld-linux-armhf.so.3")
RISCV64 = Architecture("riscv64", "riscv64-linux-gnu", "lib/ld-linux-riscv64-lp64d.so.1")


def architecture_of(kernel: str) -> Architecture:
    return next((it for it in (ARM64, ARMHF, RISCV64) if it.name in kernel), AMD64)


class Kernel(NamedTuple):
    name: str
    # As scripts/kernel prints it.
    directory: Path

    @property
    def architecture(self) -> Architecture:
        return architecture_of(self.name)

    @property
    def packaged(self) -> bool:
        return self.name in PACKAGED

    @property
    def image(self) -> Path:
        return self.directory / ("vmlinux.boot" if self.packaged else "arch/x86/boot/bzImage")

    @property
    def modules(self) -> Path:
        (folder,) = self.directory.glob("root/lib/modules/*")
        return folder

    def with_dependencies(self, names: list[str]) -> list[Path]:
        """The files of those that are modules of this kernel, each after what it needs."""
        index = self.modules / "modules.dep"
        listed = index.read_text() if index.exists() else ""
        present = [name for name in names if re.search(rf"/{name}\.ko[.a-z]*:", listed)]
        if not present:
            return []
        place = ["--dirname", str(self.directory / "root"), "--set-version", self.modules.name]
        command = ["modprobe", "--config=/dev/null", *place, "--show-depends", "--all", *present]
        paths = re.findall(r"(?m)^insmod (.*\.ko\S*)", subprocess.check_output(command, text=True))
        # Those are optional, and need instructions that ARMv7 lacks.
        return [Path(path) for path in dict.fromkeys(paths) if "/arch/arm/crypto/" not in path]

    def module_index(self) -> dict[str, bytes]:
        """What BusyBox's modprobe reads, less the aliases of hardware, which take it seconds."""
        aliases = (self.modules / "modules.alias").read_bytes().splitlines(keepends=True)
        return {
            "modules.dep": (self.modules / "modules.dep").read_bytes(),
            "modules.builtin": (self.modules / "modules.builtin").read_bytes(),
            "modules.alias": b"".join(a for a in aliases if b":" not in a or b" virtio:" in a),
        }


def unpacked(module: Path) -> tuple[str, bytes]:
    """A module's name and content, without its compression."""
    data = module.read_bytes()
    return (module.stem, lzma.decompress(data)) if module.suffix == ".xz" else (module.name, data)
