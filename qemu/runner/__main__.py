# SPDX-License-Identifier: GPL-2.0
"""qemu/run: builds what is stale, boots a guest and runs one command in it.

| Module      | Job                                             |
|-------------|-------------------------------------------------|
| `options`   | The command line                                |
| `kernels`   | The guest kernels, and their modules            |
| `initramfs` | The guest's first root, with ../init as PID 1   |
| `machine`   | QEMU's command line                             |
| `watch`     | Relays the output, and judges the kernel's log  |
| `silence`   | Tells a hung guest from a starved one           |
"""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import initramfs
import kernels
import machine
import options
import watch

TOP = Path(__file__).resolve().parents[2]


def build(*command: str | Path) -> Path:
    """Runs a build step, and gives the path that it prints."""
    done = subprocess.run(
        command, cwd=TOP, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, check=False
    )
    if done.returncode:
        raise options.RunError(f"{command[0]} failed")
    return Path(os.fsdecode(done.stdout.rstrip(b"\n")))


def run() -> int:
    wanted = options.parse()
    kernel = kernels.Kernel(wanted.kernel, build("scripts/kernel", wanted.kernel))
    if wanted.route:
        os.environ["ROUTE"] = wanted.route
    module = wanted.module or build("scripts/module", kernel.name)
    architecture = kernel.architecture.name
    userland = Path("/") if architecture == "amd64" else build("scripts/userland", architecture)
    programs = [userland / "usr/bin" / name for name in initramfs.PROGRAMS]
    if not wanted.without_command:
        programs.append(build("scripts/program", "zrofs", architecture))
    if wanted.toolchain:
        build("scripts/toolchain", "tests")

    runs = Path(os.environ["ZROFS_BUILD"], "runs")
    runs.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=runs) as name:
        work = Path(name)
        initramfs.write(work / "initramfs", wanted, kernel, module, userland, programs)
        return watch.supervise(machine.prepare(work, wanted, kernel), work, wanted)


def main() -> int:
    # Unwinding is what stops QEMU and removes the run's files.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    try:
        return run()
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except (options.RunError, OSError, subprocess.CalledProcessError) as error:
        print(f"qemu/run: {error}", file=sys.stderr)
        return options.FAILED


sys.exit(main())
