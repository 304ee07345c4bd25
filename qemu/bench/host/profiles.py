# SPDX-License-Identifier: GPL-2.0
"""Replaying a profile from user space, which serves any driver."""

import itertools
import struct

from .loads import Plan

HEADER = struct.Struct("<40xII")
ENTRY = struct.Struct("<QII")
THREADS = 16


def in_user_space(profile: bytes, image_file: str | None) -> Plan:
    """Threads that ask for the files' pieces, and one for the stored bytes of an image file."""
    stored, pieces = HEADER.unpack_from(profile)
    end = HEADER.size + (stored + pieces) * ENTRY.size
    entries = list(ENTRY.iter_unpack(profile[HEADER.size : end]))
    steps = []
    for at, group in itertools.groupby(entries[stored:], key=lambda entry: entry[2]):
        path = profile[end + at :].partition(b"\0")[0].decode()
        steps.append(f"advise .{path} {' '.join(f'{start} {size}' for start, size, _ in group)}")
    threads = [steps[first::THREADS] for first in range(THREADS)]
    if image_file:
        ranges = " ".join(f"{start} {size}" for start, size, _ in entries[:stored])
        threads.insert(0, [f"advise {image_file} {ranges}"])
    return threads
