# SPDX-License-Identifier: GPL-2.0
"""Each thing that the kernel does with a file or its pages.

A use gets a cold file, in a process of its own. It asserts what must hold on any filesystem, and
returns what only has to be as with the C driver.
"""

import fcntl
import mmap
import os
import signal
import struct
import threading
from typing import NamedTuple

from . import linux
from .pages import (
    MADV_HWPOISON,
    MADV_PAGEOUT,
    MADV_SOFT_OFFLINE,
    PAGE,
    READ_WRITE,
    Pages,
    address_of,
    vector,
)
from .scanner import scanning
from .support import in_child, outcome, read, sh, wait_until, write
from .tasks import Cgroup, Task

USES = {}
MIDDLE = 40 * PAGE
PEEK, POKE, ATTACH = 1, 4, 16


class File(NamedTuple):
    root: str
    wanted: bytes

    @property
    def path(self):
        return f"{self.root}/bulk"

    def open(self, flags=0):
        return os.open(self.path, os.O_RDONLY | flags)

    def make_cold(self):
        os.posix_fadvise(self.open(), 0, 0, os.POSIX_FADV_DONTNEED)


def use(function):
    USES[function.__name__] = function
    return function


@use
def reads(file):
    for advice in range(6):
        file.make_cold()
        descriptor = file.open()
        os.posix_fadvise(descriptor, 0, 0, advice)
        parts = [bytearray(1), bytearray(MIDDLE), bytearray(len(file.wanted))]
        assert os.preadv(descriptor, parts, 5) == len(file.wanted) - 5
        assert b"".join(parts).startswith(file.wanted[5:])
    half_mapped = linux.syscall(9, 0, 2 * PAGE, READ_WRITE, 0x22, -1, 0)
    linux.syscall(10, half_mapped + PAGE, PAGE, 0)
    return {
        "bad advice": outcome(os.posix_fadvise, descriptor, 0, 0, 99),
        "readahead": outcome(linux.syscall, 187, descriptor, 0, MIDDLE),
        "nowait": outcome(os.preadv, descriptor, [bytearray(1)], 0, os.RWF_NOWAIT),
        "bad buffer": outcome(linux.syscall, 17, descriptor, half_mapped + PAGE, PAGE, 0),
        "short buffer": outcome(linux.syscall, 17, descriptor, half_mapped, 2 * PAGE, 0),
        "O_DIRECT": outcome(lambda: file.open(os.O_DIRECT) > 0),
    }


@use
def splices(file):
    (reader, writer), start = os.pipe(), len(file.wanted) - 9000
    assert os.read(reader, os.splice(file.open(), writer, 1 << 16, start)) == file.wanted[start:]
    copy = os.memfd_create("copy")
    assert os.sendfile(copy, file.open(), 0, 1 << 30) == len(file.wanted)
    assert os.pread(copy, 1 << 20, 0) == file.wanted
    return {"copy_file_range": outcome(os.copy_file_range, file.open(), copy, PAGE)}


class Ring:
    """An io_uring of one entry."""

    READ, READ_FIXED, ON_A_WORKER = 22, 4, 16

    def __init__(self):
        settings = bytearray(120)
        self.descriptor = linux.syscall(425, 1, settings)
        (self.tail,) = struct.unpack_from("I", settings, 44)
        self.done, _, _, _, _, self.results = struct.unpack_from("6I", settings, 80)
        self.rings = mmap.mmap(self.descriptor, PAGE)
        self.entry = mmap.mmap(self.descriptor, 64, offset=0x1000_0000)
        self.count = 0

    def run(self, operation, flags, file, address, length):
        self.entry[:] = struct.pack("2B2xi2QI36x", operation, flags, file, 0, address, length)
        struct.pack_into("I", self.rings, self.tail, self.count + 1)
        linux.syscall(426, self.descriptor, 1, 1, 1, 0, 0)
        (result,) = struct.unpack_from("8xi", self.rings, self.results + 16 * (self.count % 2))
        self.count += 1
        struct.pack_into("I", self.rings, self.done, self.count)
        return result

    def register(self, address, length):
        return linux.syscall(427, self.descriptor, 0, vector(address, length), 1)


@use
def io_uring(file):
    ring, size = Ring(), len(file.wanted)
    for flags in (0, Ring.ON_A_WORKER):
        file.make_cold()
        found = bytearray(size)
        assert ring.run(Ring.READ, flags, file.open(), address_of(found), size) == size
        assert found == file.wanted
    # The file's start is read into a pinned copy of its own middle.
    pages = Pages.private(file.path)
    pinned = outcome(ring.register, pages.address + MIDDLE, PAGE)
    if pinned == 0:
        assert ring.run(Ring.READ_FIXED, 0, file.open(), pages.address + MIDDLE, PAGE) == PAGE
        assert pages.bytes(MIDDLE, PAGE) == file.wanted[:PAGE]
    assert read(file.path) == file.wanted
    shared = outcome(Ring().register, Pages(file.path).address, PAGE)
    return {"private buffer": pinned, "shared buffer": shared}


@use
def shared_mapping(file):
    pages = Pages(file.path, extra=PAGE)
    end = pages.length - PAGE
    assert pages.bytes(0, end) == file.wanted.ljust(end, b"\0")
    assert in_child(pages.bytes) == file.wanted
    assert in_child(lambda: pages.bytes(end, 1)) == signal.SIGBUS
    assert in_child(lambda: pages.store(0, b"x")) == signal.SIGSEGV
    elsewhere = Pages(file.path, extra=PAGE).address
    pages.address = pages.call(25, pages.length, 3, elsewhere)
    assert pages.bytes() == file.wanted
    return {
        "mprotect": outcome(pages.call, 10, READ_WRITE),
        "msync": outcome(pages.call, 26, 4),
        "writable": outcome(Pages, file.path, protection=READ_WRITE),
    }


@use
def private_mapping(file):
    pages, changed = Pages.private(file.path), bytearray(file.wanted)
    assert pages.bytes(MIDDLE, 1) == file.wanted[MIDDLE : MIDDLE + 1]
    for offset in (0, MIDDLE, pages.tail):
        pages.store(offset, b"\xff")
        changed[offset] = 0xFF
    assert pages.bytes() == in_child(pages.bytes) == changed
    pages.advise(mmap.MADV_DONTNEED)
    assert pages.bytes() == file.wanted
    # As a debugger sets a breakpoint.
    code = Pages(file.path, mmap.MAP_PRIVATE)
    debugged, found = Task(signal.pause), bytearray(8)
    linux.syscall(101, ATTACH, debugged.pid, 0, 0)
    os.waitpid(debugged.pid, 0)
    linux.syscall(101, POKE, debugged.pid, code.address + MIDDLE, 0xCC)
    linux.syscall(101, PEEK, debugged.pid, code.address + MIDDLE + 4, found)
    debugged.kill()
    assert found == bytes(4) + file.wanted[MIDDLE + 8 : MIDDLE + 12]
    assert read(file.path) == file.wanted


@use
def execution(file):
    assert sh(f"{file.root}/echo ran") == "ran\n"


@use
def pinning(file):
    for pages in (Pages(file.path), Pages.private(file.path)):
        assert pages.pinned_bytes() == file.wanted
        assert os.pread(os.open("/proc/self/mem", os.O_RDONLY), pages.size, pages.address) == (
            file.wanted
        )
        backing = write(f"disk{os.getpid()}-{pages.address}", bytes(pages.length))
        disk = os.open(linux.loop_device(backing, writable=True), os.O_WRONLY | os.O_DIRECT)
        assert linux.syscall(1, disk, pages.address, pages.length) == pages.length
        assert read(backing)[: pages.size] == file.wanted
        pipe = pages.pipe_holding(MIDDLE)
        pages.unmap()
        file.make_cold()
        assert os.read(pipe, PAGE) == file.wanted[MIDDLE : MIDDLE + PAGE]


def check_futex(path, offset, pages=None):
    """One process wakes another, each through a mapping of its own."""
    pages = pages or Pages(path)
    assert pages.wait(offset, 0.01) == "ETIMEDOUT"

    def sleep():
        assert Pages(path).wait(offset, 60) == 0

    sleeper = Task(sleep)
    wait_until(lambda: not pages.wake(offset + 4) and pages.wake(offset))
    assert sleeper.end() == 0


@use
def futexes(file):
    for offset in (MIDDLE, Pages(file.path).tail):
        check_futex(file.path, offset)
    return {"private": Pages(file.path, mmap.MAP_PRIVATE).wait(0, 0.01)}


@use
def memory_locks(file):
    found = {}
    for kind, pages in ("shared", Pages(file.path)), ("private", Pages.private(file.path)):
        for on_fault in (0, 1):
            pages.call(325, on_fault)
            assert pages.bytes() == file.wanted
            found[f"{kind} pageout"] = outcome(pages.advise, MADV_PAGEOUT)
            pages.call(150)
    return found


@use
def advice(file):
    found, undo_guards = {}, 103
    for kind, make in ("shared", Pages), ("private", Pages.private):
        for number in [*range(26), 102]:
            pages = make(file.path)
            pages.bytes(MIDDLE, 1)
            found[f"{kind} {number}"] = outcome(pages.advise, number)
            outcome(pages.advise, undo_guards)
            assert pages.bytes() == file.wanted, number
            pages.unmap()
    return found


@use
def migration(file):
    pages, node, move_all = Pages(file.path), struct.pack("Q", 1), 4
    assert pages.bytes() == file.wanted
    found = {"mbind": outcome(pages.call, 237, 2, node, 64, move_all)}
    status = bytearray(4)
    linux.syscall(279, 0, 1, struct.pack("Q", pages.address + MIDDLE), bytes(4), status, move_all)
    found["move_pages"] = status == bytes(4)
    # With one node, this is the way to make a page move.
    for name, offset in ("middle", MIDDLE), ("tail", pages.tail):
        found[f"offline {name}"] = outcome(pages.advise, MADV_SOFT_OFFLINE, offset)
    assert pages.bytes() == read(file.path) == file.wanted
    return found


@use
def compaction(file):
    pages = Pages(file.path)
    assert pages.bytes() == file.wanted
    write("/proc/sys/vm/compact_memory", 1)
    assert pages.bytes() == read(file.path) == file.wanted


@use
def poisoning(file):
    pages, found = Pages(file.path), {}
    for name, offset in ("middle", MIDDLE), ("tail", pages.tail):
        assert pages.bytes() == file.wanted
        found[name] = outcome(pages.advise, MADV_HWPOISON, offset)
    assert pages.bytes() == read(file.path) == file.wanted
    return found


class Faults:
    """A userfaultfd."""

    MISSING, WRITE_PROTECT, ASYNCHRONOUS = 1, 2, 1 << 15

    def __init__(self, features=0):
        self.descriptor = linux.syscall(323, 0)
        self.ask(0xC018_AA3F, 0xAA, features, 0)

    def ask(self, command, *words):
        return linux.syscall(
            16, self.descriptor, command, bytearray(struct.pack("5Q", *[*words, 0, 0][:5]))
        )

    def register(self, address, length, mode):
        return self.ask(0xC020_AA00, address, length, mode)


@use
def userfaultfd(file):
    # A read stops at its buffer, whose handler reads the same file.
    faults, buffer = Faults(), mmap.mmap(-1, PAGE, flags=mmap.MAP_PRIVATE)
    faults.register(address_of(buffer), PAGE, Faults.MISSING)
    reader = threading.Thread(target=os.preadv, args=(file.open(), [buffer], MIDDLE))
    reader.start()
    os.read(faults.descriptor, 32)
    file.make_cold()
    assert read(file.path) == file.wanted
    faults.ask(0xC028_AA03, address_of(buffer), Pages(file.path).address, PAGE)
    reader.join()
    assert buffer[:] == file.wanted[MIDDLE : MIDDLE + PAGE]

    # Writes to a private mapping are tracked, which leaves a marker in each empty entry.
    tracker, pages = Faults(Faults.ASYNCHRONOUS), Pages.private(file.path)
    pages.bytes(0, 1)
    tracking = outcome(tracker.register, pages.address, pages.length, Faults.WRITE_PROTECT)
    if tracking == 0:
        tracker.ask(0xC018_AA06, pages.address, pages.length, 1)
    for offset in (0, MIDDLE):
        pages.store(offset, file.wanted[offset : offset + 1])
    assert pages.bytes() == file.wanted
    other = Pages(file.path)
    missing = outcome(faults.register, other.address, other.length, Faults.MISSING)
    return {"tracking": tracking, "missing": missing}


@use
def fanotify(file):
    with scanning(file.root, "/tmp"):
        assert Task(read, file.path).end() == 0
        assert Pages(file.path).bytes() == file.wanted


@use
def leases_and_locks(file):
    own, other = file.open(), file.open()
    everything = struct.pack("2h4x2qi4x", fcntl.F_RDLCK, 0, 0, 0, 0)
    fcntl.flock(own, fcntl.LOCK_EX)
    assert outcome(fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB) == "EAGAIN"
    fcntl.fcntl(own, fcntl.F_OFD_SETLK, everything)
    fcntl.lockf(other, fcntl.LOCK_SH)
    found = {
        "read lease": outcome(fcntl.fcntl, own, fcntl.F_SETLEASE, fcntl.F_RDLCK),
        "write lease": outcome(fcntl.fcntl, other, fcntl.F_SETLEASE, fcntl.F_WRLCK),
        "write lock": outcome(fcntl.lockf, own, fcntl.LOCK_EX | fcntl.LOCK_NB),
    }
    assert read(other) == file.wanted
    return found


@use
def loop_on_top(file):
    whole = len(file.wanted) // 512 * 512
    for direct in (False, True):
        file.make_cold()
        device = os.open(linux.loop_device(file.path), os.O_RDONLY)
        outcome(fcntl.ioctl, device, 0x4C08, direct)
        assert os.pread(device, 1 << 20, 0) == file.wanted[:whole]


def read_for_ever(file):
    descriptor = file.open()
    while True:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(descriptor, 1 << 20, 0) == file.wanted


@use
def freezer(file):
    """A frozen reader holds up no other."""
    with Cgroup() as cgroup:
        reader = cgroup.start(read_for_ever, file)
        for _ in range(3):
            wait_until(lambda: read(f"{cgroup.path}/cgroup.procs"))
            cgroup.set("cgroup.freeze", 1)
            wait_until(lambda: b"frozen 1" in read(f"{cgroup.path}/cgroup.events"))
            assert read(file.path) == file.wanted
            cgroup.set("cgroup.freeze", 0)
        assert not reader.has_ended()
    return {"FIFREEZE": outcome(fcntl.ioctl, file.open(), 0xC004_5877)}
