# SPDX-License-Identifier: GPL-2.0
"""Cgroups, and readers that run beside a test."""

import os
import signal
import time
import traceback

from . import linux
from .support import folder, read, wait_until, write

KIB, MIB = 1 << 10, 1 << 20
# Something that is not stuck ends well within this, even on a busy host.
STUCK_SECONDS = 30


def device_number(device):
    number = os.stat(device).st_rdev
    return f"{os.major(number)}:{os.minor(number)}"


class Cgroup:
    """A new cgroup. At the end of its block its limits are lifted and its tasks killed."""

    def __init__(self, memory="max", parent=None):
        top = parent.path if parent else folder()
        if not parent:
            linux.mount("none", top, "cgroup2", 0)
        write(f"{top}/cgroup.subtree_control", "+memory +io")
        self.path = f"{top}/test-{time.monotonic_ns()}"
        os.mkdir(self.path)
        self.set("memory.max", memory)
        self.tasks, self.throttled = [], set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for device in list(self.throttled):
            self.throttle(device, "max")
        for task in self.tasks:
            task.kill()
        wait_until(lambda: all(task.has_ended() for task in self.tasks))
        os.rmdir(self.path)

    def set(self, name, value):
        write(f"{self.path}/{name}", value)

    def throttle(self, device, bytes_per_second):
        self.throttled.add(device)
        self.set("io.max", f"{device_number(device)} rbps={bytes_per_second}")

    def memory(self, name):
        words = read(f"{self.path}/memory.stat").decode().split()
        return int(words[words.index(name) + 1])

    def memory_stall(self):
        """The microseconds for which some task has waited for memory."""
        return int(read(f"{self.path}/memory.pressure").split()[4].removeprefix(b"total="))

    def bytes_read(self, device):
        lines = (line.split() for line in read(f"{self.path}/io.stat").decode().splitlines())
        own = [words[1:] for words in lines if words[0] == device_number(device)]
        return sum(int(word[7:]) for words in own for word in words if word.startswith("rbytes="))

    def start(self, call, *arguments):
        def work():
            self.set("cgroup.procs", 0)
            call(*arguments)

        self.tasks.append(Task(work))
        return self.tasks[-1]


class Task:
    """A process that calls a function."""

    def __init__(self, call, *arguments):
        self.status = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                call(*arguments)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)

    def has_ended(self):
        if self.status is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status is not None

    def end(self):
        """Its exit status, or None if it is stuck."""
        deadline = time.monotonic() + STUCK_SECONDS
        while not self.has_ended() and time.monotonic() < deadline:
            time.sleep(0.02)
        return self.status

    def kill(self):
        if not self.has_ended():
            os.kill(self.pid, signal.SIGKILL)

    def wait_until_blocked(self):
        """Until it sleeps in the kernel, and has not run for a while."""

        def is_blocked():
            before = read(f"/proc/{self.pid}/status")
            time.sleep(0.2)
            return b"State:\tD" in before and read(f"/proc/{self.pid}/status") == before

        wait_until(is_blocked)


def check_stream(root, period, start=0, end=None):
    """Reads a part of the file `stream` in order, which must repeat `period`."""
    file = os.open(f"{root}/stream", os.O_RDONLY)
    end, repeated = end or os.fstat(file).st_size, period * 2
    for offset in range(start, end, 64 * KIB):
        length, phase = min(64 * KIB, end - offset), offset % len(period)
        assert os.pread(file, length, offset) == repeated[phase : phase + length], offset
