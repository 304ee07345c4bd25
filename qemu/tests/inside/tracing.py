# SPDX-License-Identifier: GPL-2.0
"""The module's tracepoints."""

import os
import re
from contextlib import contextmanager

from . import linux
from .support import folder, read, write


@contextmanager
def traced(root, event):
    """Gives a function that lists that event's fields on the mount, since it was last called."""
    top, device = folder(), os.stat(root).st_dev
    linux.mount("none", top, "tracefs", 0)
    instance = f"{top}/instances/test{os.getpid()}"
    os.mkdir(instance)

    def events():
        lines = re.findall(rf"zrofs_{event}: (.*)", read(f"{instance}/trace").decode())
        write(f"{instance}/trace", "")
        pairs = ((word.split("=") for word in line.split()) for line in lines)
        found = [{key: int(it) if it.isdigit() else it for key, it in line} for line in pairs]
        return [it for it in found if it["dev"] == f"{os.major(device)}:{os.minor(device)}"]

    try:
        write(f"{instance}/events/zrofs/zrofs_{event}/enable", 1)
        yield events
    finally:
        os.rmdir(instance)
