# SPDX-License-Identifier: GPL-2.0
"""A flat profile of the guest, from instruction pointers sampled through QEMU's monitor."""

import bisect
import contextlib
import json
import re
import socket
import subprocess
import threading
from collections import Counter
from collections.abc import Iterator

from .guest import Guest
from .workspace import BenchError

INTERVAL = 0.002
SHOWN = 40


class Sampler:
    def __init__(self, guest: Guest) -> None:
        if not guest.monitor:
            raise BenchError("only a guest in QEMU can be profiled")
        lines = (line.split() for line in guest.agent.ask("read", "/proc/kallsyms").splitlines())
        self.symbols = sorted(
            (int(address, 16), " ".join(name)) for address, kind, *name in lines if kind in "tTwW"
        )
        self.counts: Counter[str] = Counter()
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(guest.monitor))
            self.monitor = connection.makefile("rw")
        self.execute("qmp_capabilities", {})

    def execute(self, command: str, arguments: dict[str, str]) -> str:
        print(
            json.dumps({"execute": command, "arguments": arguments}), file=self.monitor, flush=True
        )
        replies = (
            reply for reply in map(json.loads, self.monitor) if reply.keys() & {"return", "error"}
        )
        return str(next(replies)["return"])

    def sample(self) -> None:
        registers = self.execute("human-monitor-command", {"command-line": "info registers -a"})
        for pointer, halted in re.findall(r"[RE]IP=(\w+) .* HLT=(\d)", registers):
            index = bisect.bisect(self.symbols, int(pointer, 16), key=lambda symbol: symbol[0])
            name = self.symbols[index - 1][1] if index else "(user space)"
            self.counts["(idle)" if halted == "1" else name] += 1

    @contextlib.contextmanager
    def sampling(self) -> Iterator[None]:
        stop = threading.Event()

        def repeat() -> None:
            while not stop.wait(INTERVAL):
                self.sample()

        thread = threading.Thread(target=repeat)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def take_profile(self) -> str:
        """The commonest symbols since the last call, with Rust's names demangled."""
        total = self.counts.total()
        lines = [f"{count / total:6.1%}  {name}" for name, count in self.counts.most_common(SHOWN)]
        self.counts.clear()
        text = "\n".join([f"{total} samples", *lines])
        return subprocess.check_output(["c++filt", "--no-verbose"], input=text, text=True)
