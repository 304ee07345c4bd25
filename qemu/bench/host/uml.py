# SPDX-License-Identifier: GPL-2.0
"""Booting User-Mode Linux, which runs the module as a process of the host, at its real speed."""

import contextlib
import os
import shlex
import signal
import socket
import string
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .guest import MEMORY_MIB, Agent, Disk, Guest
from .loads import Plan
from .workspace import CACHE, TOP, BenchError, agent_program, output_of

KERNEL = "uml"
MOST_DISKS = 16
# A bad page, an oops and a warning.
BAD_TAINTS = 1 << 5 | 1 << 7 | 1 << 9

# Its root is the toolchain, read-only. The agent runs from memory, as the caches get dropped.
INIT = """#!/bin/sh -e
export PATH=/usr/bin:/usr/sbin
busybox mount -t proc none /proc
busybox mount -t sysfs none /sys
grep -q ' /dev ' /proc/mounts || busybox mount -t devtmpfs none /dev
busybox insmod {module}
exec 3<{agent}
busybox mount -t tmpfs none /tmp
cat <&3 >/tmp/zrofs-guest
chmod +x /tmp/zrofs-guest
exec <>/dev/tty1 >&0 3<&-
stty raw -echo
echo
exec /tmp/zrofs-guest agent
"""


class ConsoleAgent(Agent):
    def load(self, plan: Plan) -> None:
        """Through a file, as the console stalls on a long input."""
        with tempfile.NamedTemporaryFile("w", dir=CACHE) as file:
            file.write("\t".join("\n".join(steps) for steps in plan))
            file.flush()
            self.ask("load-from", file.name)


def pin(kernel: int) -> None:
    """Gives the first guest CPU a core of the host, and the kernel's other threads another.

    A guest's program is a process of the host, which hands over to its CPU's thread for each system
    call and fault. It inherits that thread's core. Left to the host, the two drift onto different
    cores whenever one is idle, and a start takes twice as long as on a busy machine.
    """
    cores = sorted(os.sched_getaffinity(0))
    for thread in map(int, os.listdir(f"/proc/{kernel}/task")):
        os.sched_setaffinity(thread, {cores[0 if thread == kernel else -1]})


@contextlib.contextmanager
def boot(
    cpus: int,
    module: Path | None,
    disks: list[Disk],
    rivals: list[Path],
    mib: int = MEMORY_MIB,
    *,
    pinned: bool = False,
) -> Iterator[Guest]:
    if len(disks) > MOST_DISKS:
        raise BenchError(f"User-Mode Linux has room for {MOST_DISKS} disks")
    linux = Path(output_of(TOP / "scripts/kernel", KERNEL), "linux")
    paths = module or output_of(TOP / "scripts/module", KERNEL), agent_program()
    module_path, agent_path = (shlex.quote(str(path)) for path in paths)
    devices = {
        disk: f"ubd{name}" for disk, name in zip(disks, string.ascii_lowercase, strict=False)
    }
    near, far = socket.socketpair()
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(ConsoleAgent(near)) as agent:
        init, log = Path(scratch, "init"), Path(scratch, "log")
        init.write_text(INIT.format(module=module_path, agent=agent_path))
        init.chmod(0o700)
        channel = f"fd:{far.fileno()}"
        command = [
            *(str(linux), f"mem={mib}M", f"ncpus={cpus}", "seccomp=auto", f"init={init}"),
            *("rootfstype=hostfs", "rootflags=/", "ro", "loglevel=5", f"uml_dir={scratch}"),
            *("con=null", "con0=null,fd:2", f"con1={channel},{channel}"),
            *(f"{name}r={disk.path}" for disk, name in devices.items()),
        ]
        with (
            log.open("wb") as output,
            subprocess.Popen(
                command,
                env={**os.environ, "TMPDIR": "/dev/shm"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[far.fileno()],
                start_new_session=True,
            ) as process,
        ):
            far.close()
            try:
                if not agent.replies.readline():
                    raise ConnectionError("it did not start")
                if pinned:
                    pin(process.pid)
                modules = {
                    it: shlex.quote(str(it)) if it else module_path for it in (None, *rivals)
                }
                yield Guest(agent, devices, None, modules)
                if int(agent.ask("read", "/proc/sys/kernel/tainted")) & BAD_TAINTS:
                    raise ConnectionError("its kernel logged a warning")
            except OSError as error:
                last = log.read_text(errors="replace")[-3000:]
                raise BenchError(f"User-Mode Linux failed: {error}\n{last}") from error
            finally:
                os.killpg(process.pid, signal.SIGKILL)
