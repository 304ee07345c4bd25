# SPDX-License-Identifier: GPL-2.0
"""Runs a plan, and reports in the form that ../batch.py reads.

Each test gets a process, a mount namespace and an empty working directory. What it returns is shown
as a remark.
"""

import ast
import importlib
import os
import signal
import sys

from . import linux

PATIENCE_SECONDS = 300


def explain(error):
    """The traceback, with the values of the names on the line that failed."""
    import traceback

    text = "".join(traceback.format_exception(error))
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    line = traceback.extract_tb(error.__traceback__)[-1].line
    values = frame.f_locals.items()
    return text + "".join(f"  {name} = {value!r:.300}\n" for name, value in values if name in line)


def run(test, arguments):
    try:
        os.setsid()
        signal.alarm(PATIENCE_SECONDS)
        os.unshare(os.CLONE_NEWNS)
        linux.mount("tmpfs", "/tmp", "tmpfs", 0)
        os.chdir("/tmp")
        return f"passed\t{test(**arguments) or ''}"
    except Exception as error:
        return f"failed\t{explain(error)}"


def run_apart(test, arguments):
    result = os.memfd_create("result")
    child = os.fork()
    if child == 0:
        os.dup2(2, 1)
        os.write(result, run(test, arguments).encode(errors="replace"))
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    text = os.pread(result, 1 << 20, 0).decode()
    os.close(result)
    return text or f"failed\tthe test's process ended with status {status}"


with open(sys.argv[1]) as plan:
    jobs = [line.split("\t") for line in plan]
for name, module, function, arguments in jobs:
    with open("/dev/kmsg", "w") as log:
        log.write(f"test: {name}\n")
    test = getattr(importlib.import_module(f"inside.{module}"), function)
    report = run_apart(test, ast.literal_eval(arguments))
    print(name, report.replace("\n", "\\n"), sep="\t", flush=True)
