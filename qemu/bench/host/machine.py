# SPDX-License-Identifier: GPL-2.0
"""The guest's state: mounts, caches, memory, devices and module parameters."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from . import loads
from .guest import Disk, Guest
from .rows import Setting, Side
from .workspace import KIB, MIB

TIGHT_MEMORY = 12 * MIB
HOLDER = "/tmp/holder"
IMAGE_FILE = f"{HOLDER}/image"
INFLATE = "/sys/module/zrofs/parameters/inflate"
SECTOR = 512
SLOW_IOPS = 3000
DEFAULT_READAHEAD_KIB = 128

# Inodes and dentries go back only after an RCU grace period, and then sit in empty slabs.
SETTLE = """
for round in 1 2; do echo 3 >/proc/sys/vm/drop_caches; sleep 0.05; done
for slab in /sys/kernel/slab/*; do [ -L "$slab" ] || echo 1 >"$slab/shrink"; done
"""


def disk_of(side: Side, setting: Setting) -> Disk:
    if setting is Setting.FILE:
        return Disk(side.image.holder())
    iops = SLOW_IOPS if setting is Setting.IOPS else 0
    return Disk(side.image.path(), setting is Setting.LATENCY, iops, setting is Setting.DAX)


class Machine:
    def __init__(self, guest: Guest) -> None:
        self.guest = guest
        self.ask = guest.agent.ask
        self.loops: dict[str, str] = {}
        self.module: Path | None = None
        self.default_readahead = DEFAULT_READAHEAD_KIB
        for disk in list(guest.devices.values())[:1]:
            self.default_readahead = int(self.ask("read", f"/sys/block/{disk}/queue/read_ahead_kb"))
        # The host backs guest memory on first touch, which no timed pass should pay for.
        with self.leaving_available(64 * MIB):
            self.ask("shell", f"mkdir {HOLDER}")

    def device(self, side: Side, setting: Setting) -> str:
        return self.guest.devices[disk_of(side, setting)]

    def use_module(self, module: Path | None) -> None:
        """Loads another build of zrofs, or the guest's own again."""
        if module != self.module:
            unload = "until busybox rmmod zrofs; do sleep 0.01; done"
            self.ask("shell", f"{unload}; busybox insmod {self.guest.modules[module]}")
            self.module = module

    def drop_caches(self) -> None:
        self.ask("write", "/proc/sys/vm/drop_caches", 3)

    def traffic(self, device: str) -> tuple[int, int]:
        """The requests that a disk has served, and their bytes."""
        fields = self.ask("read", f"/sys/block/{device}/stat").split()
        return int(fields[0]), int(fields[2]) * SECTOR

    def page_cache(self) -> int:
        """With that of block devices."""
        self.ask("write", "/proc/sys/vm/stat_refresh", 1)
        sizes = re.findall(r"(?m)^(?:Buffers|Cached): +(\d+)", self.ask("read", "/proc/meminfo"))
        return sum(map(int, sizes)) * KIB

    def free_memory(self) -> int:
        """To the page: MemFree leaves out the megabytes that wait in per-CPU lists."""
        self.ask("write", "/proc/sys/vm/stat_refresh", 1)
        counts = re.findall(r"(?:pages free|count:) +(\d+)", self.ask("read", "/proc/zoneinfo"))
        return sum(map(int, counts)) * loads.PAGE

    def settle(self) -> None:
        """Frees all that can be freed, so that the free pages show what is really in use."""
        self.ask("shell", SETTLE)

    def read_seconds(self, disk: Disk) -> float:
        """The time of one cold 4 KiB read from the bare disk."""
        count = 100
        size = disk.path.stat().st_size
        self.guest.agent.load(loads.scattered(self.guest.devices[disk], size, count))
        return min(float(self.ask("run", "/dev").split()[0]) for _ in range(3)) / count

    @contextlib.contextmanager
    def leaving_available(self, size: int) -> Iterator[None]:
        self.drop_caches()
        available = self.ask("read", "/proc/meminfo").partition("MemAvailable:")[2].split()[0]
        self.ask("pin", int(available) * KIB - size)
        try:
            yield
        finally:
            self.ask("unpin")

    @contextlib.contextmanager
    def loop_devices(self, file: str, count: int) -> Iterator[list[str]]:
        attach = f"device=$(losetup -f); losetup -r $device {file}; echo $device\n"
        devices = self.ask("shell", attach * count).split()
        try:
            yield devices
        finally:
            self.ask("shell", "\n".join(f"losetup -d {device}" for device in devices))

    @contextlib.contextmanager
    def mounted(self, driver: str, source: str, target: str, options: str = "") -> Iterator[str]:
        """Yields the agent's timing of the mount."""
        times = self.ask("mount", driver, source, target, options)
        try:
            yield times
        finally:
            self.ask("unmount", target)

    @contextlib.contextmanager
    def under(self, setting: Setting, side: Side) -> Iterator[None]:
        """Sets up what a setting needs for a whole row."""
        with contextlib.ExitStack() as stack:
            if setting is Setting.TIGHT:
                stack.enter_context(self.leaving_available(TIGHT_MEMORY))
            if setting is Setting.FILE:
                holder = f"/dev/{self.device(side, setting)}"
                stack.enter_context(self.mounted("ext4", holder, HOLDER))
                buffered, direct = stack.enter_context(self.loop_devices(IMAGE_FILE, 2))
                self.ask("direct-loop", direct)
                self.loops = {"buffered": buffered, "direct": direct}
            yield

    @contextlib.contextmanager
    def cold_mount(self, side: Side, setting: Setting, target: str) -> Iterator[str]:
        """Applies a side's settings, drops the caches and mounts. Yields the mount's timing."""
        self.use_module(side.module)
        source = f"/dev/{self.device(side, setting)}"
        queues = [source]
        if side.loop:
            source = self.loops[side.loop]
            queues.append(source)
        elif setting is Setting.FILE:
            source = IMAGE_FILE
        readahead = side.readahead_kib or self.default_readahead
        for device in queues:
            path = f"/sys/block/{device.removeprefix('/dev/')}/queue/read_ahead_kb"
            self.ask("write", path, readahead)
        with contextlib.ExitStack() as stack:
            if side.inflate:
                stack.callback(self.ask, "write", INFLATE, self.ask("read", INFLATE).strip())
                self.ask("write", INFLATE, side.inflate)
            self.drop_caches()
            times = stack.enter_context(self.mounted(side.driver, source, target, side.options))
            if source == IMAGE_FILE and side.readahead_kib:
                # With no device of its own, the mount has its own readahead setting.
                self.ask("shell", f"echo {readahead} | tee /sys/class/bdi/erofs-*/read_ahead_kb")
            yield times
