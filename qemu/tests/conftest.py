# SPDX-License-Identifier: GPL-2.0
"""Runs the tests that `inside.marks.on` marks, many to a boot.

| File              | Job                                                                  |
|-------------------|----------------------------------------------------------------------|
| `batch.py`        | Boots guests for a list of jobs, and gives each its own result       |
| `stage.py`        | The files and disks that one boot is given                           |
| `test_mounts.py`  | Images read by `zrofs-guest`: each test returns a command for that   |
| `test_damage.py`  | The same for damaged images and races                                |
| `inside/test_*`   | Tests whose Python runs in the guest                                 |
| `test_boots.py`   | Tests that need a boot of their own                                  |
| `test_runner.py`  | `qemu/run` itself                                                    |
"""

import itertools
import os
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import batch
import pytest
from images import catalog

OUTCOME = pytest.StashKey()


def runs_of(test):
    """Gives a machine and the test's arguments for each run."""
    combinations = list(itertools.product(*test.variants.values()))
    for machine in test.machines:
        chosen = combinations
        if machine in test.once_on and not os.environ.get("ZROFS_EVERYTHING"):
            chosen = [random.Random(f"{test.__name__} {machine}").choice(combinations)]
        yield from ((machine, *values) for values in chosen)


def pytest_generate_tests(metafunc):
    if hasattr(metafunc.function, "machines"):
        names = ["machine", *metafunc.function.variants]
        metafunc.parametrize(names, list(runs_of(metafunc.function)), ids=str)


@pytest.fixture(autouse=True)
def machine():
    """Lets any test be given a machine without naming it as an argument."""


def job_of(item):
    arguments = {name: value for name, value in item.callspec.params.items() if name != "machine"}
    name = f"{item.path.stem}::{item.name}"
    needs = [*getattr(item.function, "needs", ()), *filter(None, [arguments.get("image")])]
    if item.path.parent.name != "inside":
        return batch.Job(name, needs, partial(item.function, **arguments), python=False)

    def command(stage):
        for image in needs:
            stage.sample(image)
        if item.function.pmem:
            stage.pmem()
        return [item.path.stem, item.originalname, repr(arguments)]

    return batch.Job(name, needs, command, python=True)


def start_guests(pool, items):
    jobs = {item: job_of(item) for item in items}
    assert len({job.name for job in jobs.values()}) == len(jobs), "results go by name"
    catalog.build(name for job in jobs.values() for name in job.needs)
    outcomes = {}
    for guest, group in batch.group((i.callspec.params["machine"], j) for i, j in jobs.items()):
        future = pool.submit(batch.run, guest, group)
        outcomes |= dict.fromkeys((job.name for job in group), future)
    for item, job in jobs.items():
        item.stash[OUTCOME] = (outcomes[job.name], job.name)


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session):
    """Starts the boots before any test, since the host tests leave a CPU idle."""
    items = [item for item in session.items if hasattr(item.function, "machines")]
    if not items or session.testsfailed or session.config.option.collectonly:
        return (yield)
    # Most guests leave a CPU idle.
    pool = ThreadPoolExecutor(max(2, len(os.sched_getaffinity(0)) // 2))
    try:
        start_guests(pool, items)
        return (yield)
    finally:
        pool.shutdown(cancel_futures=True)


@pytest.fixture
def stage():
    """Stands in for the argument that `batch.run` supplies."""


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not hasattr(pyfuncitem.function, "machines"):
        return None
    future, name = pyfuncitem.stash[OUTCOME]
    result = future.result()[name]
    if not result.passed:
        pytest.fail(result.text, pytrace=False)
    if result.text:
        pyfuncitem.user_properties.append(("remark", result.text))
    return True


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.getreports("passed"):
        for _, remark in report.user_properties:
            terminalreporter.line(f"{report.head_line}: {remark}")
