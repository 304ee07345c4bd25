# SPDX-License-Identifier: GPL-2.0
"""qemu/run: builds what is stale, boots a guest and runs one command in it.

| Module      | Job                                             |
|-------------|-------------------------------------------------|
| `options`   | The command line                                |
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
    kernel = build("scripts/kernel", wanted.kernel)
    module = wanted.module or build("scripts/module", wanted.kernel)
    tool = Path(os.environ["CARGO_TARGET_DIR"], "debug/zrofs")
    if not tool.exists():
        print("zrofs: building the zrofs command (once; about 2 minutes)", file=sys.stderr)
    build("cargo", "build", "--quiet")

    runs = Path(os.environ["ZROFS_BUILD"], "runs")
    runs.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=runs) as name:
        work = Path(name)
        initramfs.write(work / "initramfs", wanted, kernel, module, tool)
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
