# SPDX-License-Identifier: GPL-2.0
"""An on-access virus scanner: one thread, which reads each file before anyone may open it."""

import os
import struct
from contextlib import contextmanager

from . import linux
from .tasks import Task

CLASS_CONTENT, MARK_ADD, MARK_FILESYSTEM = 4, 1, 0x100
OPEN_PERMISSION, ACCESS_PERMISSION = 0x1_0000, 0x2_0000
ALLOW, DENY = 1, 2
EVENT = struct.Struct("8xQi4x")


def listen(group, reads):
    while True:
        for mask, file in EVENT.iter_unpack(os.read(group, 100 * EVENT.size)):
            while mask & OPEN_PERMISSION and os.read(file, 1 << 16):
                pass
            verdict = reads if mask & ACCESS_PERMISSION else ALLOW
            os.write(group, struct.pack("iI", file, verdict))
            os.close(file)


@contextmanager
def scanning(*paths, reads=ALLOW):
    """Watches the filesystems of the paths, and answers each read with `reads`."""
    group = linux.syscall(300, CLASS_CONTENT, os.O_RDONLY)
    for path in paths:
        events = OPEN_PERMISSION | ACCESS_PERMISSION
        linux.syscall(301, group, MARK_ADD | MARK_FILESYSTEM, events, linux.AT_FDCWD, path)
    listener = Task(listen, group, reads)
    os.close(group)
    try:
        yield
    finally:
        listener.kill()
        listener.end()
