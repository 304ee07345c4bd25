# SPDX-License-Identifier: GPL-2.0
"""The method: cold passes, trials of the rival's settings, alternation and checks."""

import contextlib
import math
import operator
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

from . import loads
from .guest import Agent
from .machine import Machine
from .results import Sample, mean
from .rows import Kind, Row, Side
from .workspace import BenchError

MOUNT = "/tmp/mount"
RUN_SECONDS = 0.3
MOST_PASSES = 16
TRIAL_SECONDS = 0.4
MOST_TRIALS = 4
IDLE_MOUNTS = [f"{MOUNT}{index}" for index in range(20)]


class Bout:
    """Measures one row."""

    def __init__(self, machine: Machine, host: Agent, row: Row) -> None:
        self.machine, self.row = machine, row
        self.plans = {}
        self.expected = {}
        for image in {row.ours.image, row.rivals[0].image}:
            self.plans[image] = row.load(image)
            if loads.is_program(self.plans[image]):
                self.expected[image] = ["1", "0"]
            else:
                host.load(self.plans[image])
                self.expected[image] = host.ask("digest", image.corpus.path()).split()
        machine.ask("shell", f"mkdir -p {MOUNT} {' '.join(IDLE_MOUNTS)}")

    def verify(self, side: Side, seen: list[str]) -> None:
        """Compares operations and bytes, and the digest if there is one, with the source tree's."""
        expected = self.expected[side.image][: len(seen)]
        if seen != expected:
            raise BenchError(f"{side} read {seen}, but the source tree gives {expected}")

    def cold_pass(
        self,
        side: Side,
        *,
        check: bool = False,
        around: Callable[[], AbstractContextManager[None]] = contextlib.nullcontext,
    ) -> Sample:
        """Runs the load once on a new mount. `check` then hashes what that left in the cache."""
        machine, row = self.machine, self.row
        plan = self.plans[side.image]
        machine.guest.agent.load(plan)
        device = machine.device(side, row.setting)
        weigh = check and row.kind is Kind.SCALING and bool(plan)
        if weigh:
            machine.settle()
        before = machine.traffic(device)
        with machine.cold_mount(side, row.setting, MOUNT) as mounting:
            free = machine.free_memory() if weigh else 0
            cached = machine.page_cache() if check else 0
            with around():
                reply = machine.ask("run", MOUNT) if plan else mounting
            memory = free - machine.free_memory() if weigh else 0
            cached = machine.page_cache() - cached if check else 0
            requests, fetched = map(operator.sub, machine.traffic(device), before)
            seconds, idle, *counts = reply.split()
            self.verify(side, counts)
            if check and not loads.is_program(plan):
                self.verify(side, machine.ask("digest", MOUNT).split())
        busy = row.cpus * float(seconds) - float(idle)
        operations = int(counts[0]) if counts else 1
        return Sample(float(seconds), busy, fetched, memory, operations, requests, cached)

    def decoding_seconds(self) -> float:
        """The load's time in the decoder alone, on one worker that has a CPU to itself."""
        machine, side = self.machine, replace(self.row.ours, options="threads=single")
        machine.guest.agent.load(self.plans[side.image])
        times = []
        for _ in range(3):
            with machine.cold_mount(side, self.row.setting, MOUNT):
                machine.ask("run", MOUNT)
                counter = "cat /sys/fs/zrofs/*/decode_nanoseconds 2>/dev/null || echo 0"
                times.append(int(machine.ask("shell", counter)) / 1e9)
        return statistics.median(times)

    def idle_mounts(self, side: Side) -> Sample:
        """The memory that a mount keeps once it has been used and the caches are dropped."""
        machine = self.machine
        machine.guest.agent.load(self.plans[side.image])
        # Mounts of one device would share a superblock.
        disk = f"/dev/{machine.device(side, self.row.setting)}"
        with machine.loop_devices(disk, len(IDLE_MOUNTS)) as loops, contextlib.ExitStack() as stack:
            machine.settle()
            free = machine.free_memory()
            for loop, target in zip(loops, IDLE_MOUNTS, strict=True):
                stack.enter_context(machine.mounted(side.driver, loop, target, side.options))
                self.verify(side, machine.ask("digest", target).split())
            machine.settle()
            pinned = free - machine.free_memory()
        return Sample(memory_bytes=pinned, operations=len(IDLE_MOUNTS))

    def fastest(self, sides: tuple[Side, ...]) -> tuple[Side, float]:
        """The fastest side and the time of its pass. Plainly slower ones drop out early."""
        totals = dict.fromkeys(sides, 0.0)
        rounds = 0
        while True:
            rounds += 1
            for side in totals:
                totals[side] += self.cold_pass(side).seconds
            best = min(totals, key=totals.__getitem__)
            totals = {side: total for side, total in totals.items() if total < 1.5 * totals[best]}
            if len(totals) == 1 or totals[best] > TRIAL_SECONDS or rounds == MOST_TRIALS:
                return best, totals[best] / rounds

    def compare(self, runs: int, rival: Side | None) -> tuple[Side, list[Sample], list[Sample]]:
        """The rival's settings, found unless given, then our samples and the rival's."""
        row = self.row
        first = rival or row.rivals[0]
        if row.kind is Kind.FETCH:
            ours, theirs = (self.cold_pass(side, check=True) for side in (row.ours, first))
            return first, [ours], [theirs]
        if row.kind is Kind.IDLE:
            pairs = [(self.idle_mounts(row.ours), self.idle_mounts(first)) for _ in range(runs)]
        else:
            # The first pass of each side pays for QEMU's translation of its code.
            self.cold_pass(row.ours)
            self.cold_pass(first)
            first, seconds = self.fastest((rival,) if rival else row.rivals)
            passes = min(math.ceil(RUN_SECONDS / seconds), MOST_PASSES)
            pairs = [self.run(first, passes, index) for index in range(runs)]
        return first, [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def run(self, rival: Side, passes: int, number: int) -> tuple[Sample, Sample]:
        """One run of each side. Their passes alternate, and so does who goes first."""
        ours: list[Sample] = []
        theirs: list[Sample] = []
        turns = [(self.row.ours, ours), (rival, theirs)]
        for index in range(passes):
            for side, samples in turns if (number + index) % 2 else reversed(turns):
                samples.append(self.cold_pass(side, check=index == 0))
        return summary(ours), summary(theirs)


def summary(passes: list[Sample]) -> Sample:
    """Memory is weighed only in the first pass."""
    first = passes[0]
    return replace(mean(passes), memory_bytes=first.memory_bytes, cache_bytes=first.cache_bytes)
