# SPDX-License-Identifier: GPL-2.0
"""Starting containers from related images, and weighing the memory that they hold."""

import operator

from . import loads
from .images import RELATED_IMAGES
from .machine import HOLDER, Machine
from .results import Sample
from .rows import Row, Side

# Each container is an overlay on a mount of its own, in which Python starts.
START = (
    "for number in $(seq {count}); do "
    "mkdir -p /tmp/fleet/$number; cd /tmp/fleet/$number; mkdir image upper work root; "
    "mount -t {side.driver} -o X-mount.noloop,ro,{side.options} "
    f"{HOLDER}/$((number % {RELATED_IMAGES} + 1)) image; "
    "mount -t overlay -o lowerdir=image,upperdir=upper,workdir=work none root; "
    f"chroot root {loads.PYTHON}; done"
)
STOP = """
[ $(grep -c ' /tmp/fleet/.*inode_share' /proc/mounts) = {count} ]
for each in /tmp/fleet/*; do busybox umount $each/root $each/image; done
rm -r /tmp/fleet
"""


def start(machine: Machine, row: Row, side: Side) -> Sample:
    device = machine.device(side, row.setting)
    machine.guest.agent.load([["shell " + START.format(count=row.containers, side=side)]])
    with machine.mounted("ext4", f"/dev/{device}", HOLDER):
        machine.settle()
        free, cached, before = machine.free_memory(), machine.page_cache(), machine.traffic(device)
        seconds, idle = map(float, machine.ask("run", "/").split()[:2])
        # What the programs themselves had goes back after a grace period.
        machine.ask("shell", "sleep 0.3")
        memory, cached = free - machine.free_memory(), machine.page_cache() - cached
        requests, fetched = map(operator.sub, machine.traffic(device), before)
        machine.ask("shell", STOP.format(count=row.containers))
    busy = row.cpus * seconds - idle
    return Sample(seconds, busy, fetched, memory, row.containers, requests, cached)


def compare(machine: Machine, row: Row, runs: int) -> tuple[list[Sample], list[Sample]]:
    """Our samples and the rival's. They alternate, and so does who goes first."""
    samples: dict[Side, list[Sample]] = {row.ours: [], row.rivals[0]: []}
    for run in range(runs):
        for side in list(samples)[:: 1 if run % 2 else -1]:
            samples[side].append(start(machine, row, side))
    return samples[row.ours], samples[row.rivals[0]]
