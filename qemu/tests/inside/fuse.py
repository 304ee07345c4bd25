# SPDX-License-Identifier: GPL-2.0
"""A FUSE server of one file, `image`."""

import errno
import fcntl
import os
import signal
import stat
import struct
from contextlib import contextmanager

from .support import mount

LOOKUP, FORGET, GETATTR, OPEN, READ, INIT, INTERRUPT, BATCH_FORGET = 1, 2, 3, 14, 15, 26, 36, 42
ROOT, FILE = 1, 2
OPEN_FLAGS = {"cached": 0, "direct": 1, "passthrough": 1 << 7}
INIT_EXT, INIT2_PASSTHROUGH, BACKING_OPEN = 1 << 30, 1 << 5, 0x4010_E501
# With direct I/O a short read is not the end of the file, as it would be through the page cache.
LONGEST_DIRECT_READ = 3000


def attributes(node, file):
    mode = stat.S_IFDIR | 0o755 if node == ROOT else stat.S_IFREG | 0o644
    return struct.pack("2Q44x2I20x", node, os.fstat(file).st_size, mode, 1)


def answer(device, file, mode, request):
    """The body of the reply, or None if there is no such operation."""
    operation, node = struct.unpack_from("4xI8xQ", request)
    if operation == INIT:
        limits = struct.pack("4x2I4x", 4096, 1)
        stacking = struct.pack("2I24x", INIT2_PASSTHROUGH, 1) if mode == "passthrough" else b""
        return struct.pack("4I", 7, 40, 1 << 17, INIT_EXT) + limits + stacking.ljust(32, b"\0")
    if operation == LOOKUP:
        return struct.pack("4Q8x", FILE, 0, 3600, 3600) + attributes(FILE, file)
    if operation == GETATTR:
        return struct.pack("Q8x", 3600) + attributes(node, file)
    if operation == OPEN:
        return struct.pack("Q2I", 0, OPEN_FLAGS[mode], mode == "passthrough")
    if operation == READ and mode != "passthrough":
        offset, size = struct.unpack_from("QI", request, 48)
        return os.pread(file, min(size, LONGEST_DIRECT_READ) if mode == "direct" else size, offset)
    return None


def serve(device, file, mode):
    while True:
        request = os.read(device, 1 << 16)
        operation, unique = struct.unpack_from("4xIQ", request)
        if operation in (FORGET, BATCH_FORGET, INTERRUPT):
            continue
        body = answer(device, file, mode, request)
        error, body = (-errno.ENOSYS, b"") if body is None else (0, body)
        os.write(device, struct.pack("IiQ", 16 + len(body), error, unique) + body)
        if operation == INIT and mode == "passthrough":
            assert fcntl.ioctl(device, BACKING_OPEN, bytearray(struct.pack("i12x", file))) == 1


@contextmanager
def served_by_fuse(path, mode):
    """Gives a mount that shows the file. `mode` is a key of OPEN_FLAGS."""
    device = os.open("/dev/fuse", os.O_RDWR)
    root = mount("test", f"fd={device},rootmode=40000,user_id=0,group_id=0,allow_other", "fuse")
    server = os.fork()
    if server == 0:
        try:
            serve(device, os.open(path, os.O_RDONLY), mode)
        finally:
            os._exit(1)
    os.close(device)
    try:
        yield root
    finally:
        os.kill(server, signal.SIGKILL)
        os.waitpid(server, 0)
