# SPDX-License-Identifier: GPL-2.0
"""A mapping by its address, and the system calls on its pages, for x86-64."""

import ctypes
import mmap
import os
import struct

from . import linux
from .support import outcome

PAGE = mmap.PAGESIZE
READ, READ_WRITE = mmap.PROT_READ, mmap.PROT_READ | mmap.PROT_WRITE
MADV_PAGEOUT, MADV_HWPOISON, MADV_SOFT_OFFLINE = 21, 100, 101
FUTEX_WAIT, FUTEX_WAKE = 0, 1


def vector(address, length):
    return struct.pack("2Q", address, length)


def address_of(buffer):
    return ctypes.addressof(linux.argument(buffer))


class Pages:
    """All of a file. It stays mapped until it is unmapped, or its process ends."""

    def __init__(self, path, flags=mmap.MAP_SHARED, protection=READ, extra=0):
        file = os.open(path, os.O_RDONLY)
        self.size = os.fstat(file).st_size
        self.length = self.size + -self.size % PAGE + extra
        self.address = linux.syscall(9, 0, self.length, protection, flags, file, 0)
        # Where the last page starts.
        self.tail = (self.size - 1) // PAGE * PAGE
        os.close(file)

    @classmethod
    def private(cls, path):
        return cls(path, mmap.MAP_PRIVATE, READ_WRITE)

    def bytes(self, offset=0, length=None):
        return ctypes.string_at(self.address + offset, length or self.size - offset)

    def store(self, offset, data):
        ctypes.memmove(self.address + offset, data, len(data))

    def call(self, number, *arguments):
        """A system call that takes an address and a length first."""
        return linux.syscall(number, self.address, self.length, *arguments)

    def unmap(self):
        self.call(11)

    def advise(self, advice, offset=None):
        """For one page, or for all."""
        if offset is None:
            return self.call(28, advice)
        return linux.syscall(28, self.address + offset, PAGE, advice)

    def pinned_bytes(self):
        """As another process would get them."""
        found = bytearray(self.size)
        to, source = vector(address_of(found), self.size), vector(self.address, self.size)
        return bytes(found[: linux.syscall(310, os.getpid(), to, 1, source, 1, 0)])

    def pipe_holding(self, offset):
        """A pipe that holds a reference to the page itself."""
        reader, writer = os.pipe()
        assert linux.syscall(278, writer, vector(self.address + offset, PAGE), 1, 0) == PAGE
        os.close(writer)
        return reader

    def wait(self, offset, seconds):
        """Sleeps on the word there, as a futex between processes."""
        word = int.from_bytes(self.bytes(offset, 4), "little")
        timeout = struct.pack("2Q", int(seconds), int(seconds % 1 * 1e9))
        return outcome(linux.syscall, 202, self.address + offset, FUTEX_WAIT, word, timeout)

    def wake(self, offset):
        """Tells whether somebody slept there."""
        return linux.syscall(202, self.address + offset, FUTEX_WAKE, 1) == 1
