# SPDX-License-Identifier: GPL-2.0
"""A read-only NBD disk that answers each request 2 ms after it arrives.

The guest's dm-delay counts in 4 ms ticks and spins on a guest CPU, and QEMU can limit a disk's
rate but not add latency. Here requests wait side by side, as they do on a network disk.
"""

import contextlib
import queue
import socket
import struct
import threading
import time
from pathlib import Path

LATENCY = 0.002
SECTOR = 512

GREETING = struct.Struct(">8sQQI124x")
OLD_STYLE = 0x00420281861253
READ_ONLY = 0b11
REQUEST = struct.Struct(">6xHQQI")
READ = 0
REPLY = struct.Struct(">I4xQ")
REPLY_MAGIC = 0x67446698


def serve(listener: socket.socket, image: Path) -> None:
    """Serves the first client of `listener` until it leaves."""
    data = image.read_bytes()
    disk = memoryview(data + bytes(-len(data) % SECTOR))
    waiting: queue.SimpleQueue[tuple[float, int, memoryview] | None] = queue.SimpleQueue()
    client, _ = listener.accept()
    # Room for a whole reply, so that sending it does not hold up the next.
    client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, len(disk))

    def answer() -> None:
        with client, contextlib.suppress(ConnectionError):
            for due, cookie, payload in iter(waiting.get, None):
                if (remaining := due - time.monotonic()) > 0:
                    time.sleep(remaining)
                client.sendall(REPLY.pack(REPLY_MAGIC, cookie))
                client.sendall(payload)

    client.sendall(GREETING.pack(b"NBDMAGIC", OLD_STYLE, len(disk), READ_ONLY))
    threading.Thread(target=answer, daemon=True).start()
    with contextlib.suppress(ConnectionError):
        while len(request := client.recv(REQUEST.size, socket.MSG_WAITALL)) == REQUEST.size:
            command, cookie, offset, length = REQUEST.unpack(request)
            if command != READ:
                break
            waiting.put((time.monotonic() + LATENCY, cookie, disk[offset : offset + length]))
    waiting.put(None)
