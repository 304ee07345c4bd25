# SPDX-License-Identifier: GPL-2.0
"""Runs many jobs in one boot, and gives each its own result.

The guest logs `test: NAME` before a job, and prints `NAME <tab> passed|failed <tab> TEXT` after it.
"""

import itertools
import os
import re
import subprocess
import tempfile
import traceback
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from images import catalog
from stage import Stage

RUN = Path(__file__).parents[1] / "run"
JOBS_PER_BOOT = 150
# A debug guest takes half a minute to boot and to scan for leaks, and a second more for each disk.
JOBS_PER_DEBUG_BOOT = 90 if os.environ.get("ZROFS_EVERYTHING") else 400

CHECKER = "/host/stage/zrofs-guest batch /host/stage/plan"
PYTHON = "cd /host/stage; python3 -S -m inside plan"
# Whatever ran, the module must unload and leave nothing behind.
EPILOGUE = """
echo 'test: the end' >/dev/kmsg
for try in $(seq 50); do rmmod zrofs 2>/dev/null && break; sleep 0.2; done
if [ -e /sys/module/zrofs ]; then echo 'rmmod failed' >/dev/kmsg; exit 1; fi
# After its first report, or when its tables are full, lockdep stops checking.
if grep -s 'debug_locks: *0' /proc/lockdep_stats >&2; then exit 1; fi
leaks=/sys/kernel/debug/kmemleak
if [ -e $leaks ]; then
    # An object is reported only when it is 5 s old, and unchanged since the scan before.
    echo scan >$leaks; sleep 5; echo scan >$leaks
    if head -n 60 $leaks | grep . >&2; then exit 1; fi
fi
"""


class Job(NamedTuple):
    name: str
    needs: list[str]
    # Puts what it needs on the stage, and gives its line of the plan.
    command: Callable[[Stage], list[object]]
    python: bool


class Result(NamedTuple):
    passed: bool
    text: str


def run_guest(*arguments, **options):
    """Runs qemu/run, and gives the finished process."""
    words = [str(word) for word in (RUN, *arguments)]
    return subprocess.run(words, capture_output=True, check=False, **options)


def group(placed_jobs):
    """Sorts pairs of machine and job into boots."""
    groups = defaultdict(list)
    for machine, job in placed_jobs:
        groups[machine, job.python].append(job)
    # The longest boots start first.
    for (machine, _), jobs in sorted(groups.items(), key=lambda it: it[0][0].kernel != "debug"):
        most = JOBS_PER_DEBUG_BOOT if machine.kernel == "debug" else JOBS_PER_BOOT
        for some in itertools.batched(jobs, most, strict=False):
            yield machine, some


def split_log(log):
    """What the guest logged during each job, in order."""
    before, *parts = re.split(r"^\[ *[\d.]+\] test: (.*)\n", log, flags=re.MULTILINE)
    return {"the start": before, **dict(zip(parts[::2], parts[1::2], strict=True))}


def excerpt(log):
    lines = log.splitlines()
    return "\n".join(lines if len(lines) <= 90 else [*lines[:70], "...", *lines[-20:]])


def judge(done, names):
    """The results of one boot. Jobs that a crash kept from running have none."""
    results = {}
    logs = split_log(done.stderr.decode(errors="replace"))
    for line in done.stdout.decode(errors="replace").split("\n")[:-1]:
        name, verdict, text = line.split("\t", 2)
        text = text.replace("\\n", "\n")
        passed = verdict == "passed"
        results[name] = Result(passed, text if passed else f"{text}\n{excerpt(logs[name])}")
    if done.returncode:
        last = next(reversed(logs))
        report = re.search("^qemu/run: the kernel reported: (.*)", logs[last], re.MULTILINE)
        when = next(name for name in logs if report[1] in logs[name]) if report else last
        blamed = {"the start": names, "the end": names[-1:]}.get(when, [when])
        text = f"the guest failed with status {done.returncode} at {when}:\n{excerpt(logs[when])}"
        for name in blamed:
            earlier = results[name].text + "\n" if name in results else ""
            results[name] = Result(False, earlier + text)
    return results


def boot(machine, jobs, folder):
    stage = Stage(folder, machine)
    results, plan = {}, {}
    for job in jobs:
        try:
            plan[job.name] = job.command(stage)
        except Exception:
            results[job.name] = Result(False, traceback.format_exc())
    if not plan:
        return results
    lines = ("\t".join(map(str, [name, *words])) + "\n" for name, words in plan.items())
    (folder / "plan").write_text("".join(lines))
    arguments = [f"--kernel={machine.kernel}", f"--cpus={machine.cpus}", f"--mem={machine.mem}"]
    arguments += [*(f"--param={param}" for param in machine.params), *stage.disks, *stage.devices]
    if machine.route:
        arguments.append(f"--route={machine.route}")
    if jobs[0].python:
        stage.python()
    arguments.append("--toolchain" if jobs[0].python else "--without-command")
    script = f"{PYTHON if jobs[0].python else CHECKER} || exit\n{EPILOGUE}"
    done = run_guest(*arguments, "--timeout=86400", f"--copy={folder}", script)
    return results | judge(done, list(plan))


def run(machine, jobs):
    """Boots again for the jobs that are left after a crash."""
    results = {}
    while left := [job for job in jobs if job.name not in results]:
        with tempfile.TemporaryDirectory(dir=catalog.STORE) as work:
            news = boot(machine, left, Path(work, "stage"))
        if not news:
            raise RuntimeError("the guest gave no results")
        results |= news
    return results
