# SPDX-License-Identifier: GPL-2.0
"""Relays the guest's output, and judges its kernel's log.

All of it goes through files, so a slow reader of our output never stalls the guest.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from options import FAILED, TIMED_OUT, Options
from silence import Silence

POLL_SECONDS = 0.02
# Not an exit status: the guest hung before it could load the module.
NO_INIT = -1
SILENT_SECONDS = 150
# The boot is silent too, and the debug kernel can take over a second to probe a disk.
BOOT_SECONDS_PER_DISK = 3

STAMP = rb"\[ *\d+\.\d+\] "
REPORT = re.compile(
    STAMP + rb"(?:(?:watchdog: |kernel )?BUG\b|WARNING\b|(?:KASAN|UBSAN|KFENCE|Oops)\b"
    rb"|Kernel panic|general protection fault|rust_kernel: panicked|-+\[ cut here \]"
    rb"|(?:rcu: )?INFO: (?:task .* blocked|rcu_\w+ .*stall|trying to register)"
    rb"|Unable to handle kernel|Internal error|CFI failure|kmemleak: \d+ new suspected"
    rb"|VFS: Busy inodes|Initramfs unpacking failed)"
)
# What ../init logs last.
END = re.compile(STAMP + rb"qemu/run: status (\d+), taint (\d+)")
# A bad page, an oops, a warning and a soft lockup.
BAD_TAINTS = 1 << 5 | 1 << 7 | 1 << 9 | 1 << 14


def send(descriptor: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            time.sleep(POLL_SECONDS)


class Stream:
    """A file that the guest appends to."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)

    def news(self) -> Iterator[bytes]:
        left = os.fstat(self.descriptor).st_size - os.lseek(self.descriptor, 0, os.SEEK_CUR)
        for _ in range(0, left, 1 << 20):
            yield os.read(self.descriptor, 1 << 20)


class Guest:
    """What has been heard from the guest."""

    def __init__(self, work: Path, interactive: bool) -> None:
        self.outputs = {1: Stream(work / "output/stdout"), 2: Stream(work / "output/stderr")}
        self.console = Stream(work / "console")
        self.pulse = Stream(work / "output/pulse")
        self.newline = b"\r\n" if interactive else b"\n"
        self.partial_line = b""
        self.has_pulsed = False
        self.report: str | None = None
        self.status: int | None = None

    def poll(self) -> bool:
        """Relays what is new, and tells whether the guest has pulsed since the last time."""
        # The log comes first: once it shows the end, the output is complete.
        *lines, self.partial_line = b"".join([self.partial_line, *self.console.news()]).split(b"\n")
        for line in lines:
            self.judge(line.rstrip(b"\r"))
        for descriptor, stream in self.outputs.items():
            for data in stream.news():
                send(descriptor, data)
        pulsed = bool(list(self.pulse.news()))
        self.has_pulsed |= pulsed
        return pulsed

    def judge(self, line: bytes) -> None:
        if end := END.search(line):
            self.status = int(end[1])
            if int(end[2]) & BAD_TAINTS:
                self.report = self.report or f"taint {int(end[2])}"
            return
        send(2, line + self.newline)
        if REPORT.match(line) and (self.report is None or "cut here" in self.report):
            self.report = line.decode(errors="replace")


def follow(qemu: subprocess.Popen[bytes], guest: Guest, wanted: Options) -> tuple[int, str | None]:
    """Gives the exit status, and what went wrong with the guest."""
    deadline = time.monotonic() + wanted.timeout
    silence = Silence(qemu.pid)
    boot_patience = SILENT_SECONDS + BOOT_SECONDS_PER_DISK * len(wanted.disks)
    while True:
        stopped = qemu.poll() is not None
        if guest.poll():
            silence.end()
        if guest.status is not None:
            return guest.status, None
        if stopped:
            return FAILED, "the guest stopped before the command ended"
        patience = SILENT_SECONDS if guest.has_pulsed else boot_patience
        if silence.seconds > patience:
            status = TIMED_OUT if guest.has_pulsed else NO_INIT
            return status, f"the guest hung: no sign of life for {patience} s"
        if wanted.command is not None and time.monotonic() > deadline:
            return TIMED_OUT, f"timed out after {wanted.timeout} s"
        time.sleep(POLL_SECONDS)
        silence.extend(POLL_SECONDS)


def supervise(arguments: list[str], work: Path, wanted: Options) -> int:
    """Under emulation on a busy host, a boot can stall before init. That gets a second try."""
    status = boot(arguments, work, wanted)
    if status == NO_INIT:
        print("qemu/run: booting again", file=sys.stderr)
        (work / "console").write_bytes(b"")
        status = boot(arguments, work, wanted)
    return TIMED_OUT if status == NO_INIT else status


def boot(arguments: list[str], work: Path, wanted: Options) -> int:
    interactive = wanted.command is None
    guest = Guest(work, interactive)
    with subprocess.Popen(
        ["setpriv", "--pdeathsig", "TERM", *arguments],
        cwd=work,
        env={**os.environ, "TMPDIR": str(work)},
        stdin=None if interactive else subprocess.DEVNULL,
        stdout=None if interactive else sys.stderr,
        stderr=subprocess.PIPE,
    ) as qemu:
        try:
            status, trouble = follow(qemu, guest, wanted)
        finally:
            # Only a QEMU that ends in good order gives the terminal back as it was.
            if interactive:
                qemu.terminate()
            else:
                qemu.kill()
        complaints = qemu.communicate()[1]
    if trouble:
        send(2, complaints)
        print(f"qemu/run: {trouble}", file=sys.stderr)
    if guest.report:
        print(f"qemu/run: the kernel reported: {guest.report}", file=sys.stderr)
        return FAILED
    return status
