# SPDX-License-Identifier: GPL-2.0
"""qemu/run itself."""

import os
import random
import subprocess
import time

import pytest
from batch import run_guest
from silence import Silence


def test_files_in_and_output_out(tmp_path):
    data = random.Random(1).randbytes(70_001)
    (tmp_path / "a, b").mkdir()
    (tmp_path / "a, b/it's:odd").write_bytes(data)
    (tmp_path / "link").symlink_to("a, b/it's:odd")
    disks = []
    for number in range(28):
        (tmp_path / f"disk{number}").write_text(f"{number}\n")
        disks += ["--disk", f"disk{number}"]
    script = """
        sleep 1000 &
        cat /host/a,\\ b/* /host/link
        head -qn 1 /dev/vda /dev/vdab
        head -c 70001 /dev/vdac
        echo $(nproc) $(blockdev --getss /dev/vdac) $(grep -c zrofs /proc/filesystems) >/dev/stdout
        echo changed >/dev/vda; sync
        echo '[    1.000000] BUG: only words' | tee /dev/stderr
        exit 7
    """
    arguments = ["--cpus", 3, "--copy", "a, b/", "--copy", "link", *disks, "--disk-4k", "link"]
    done = run_guest("--kernel=debian", *arguments, script, cwd=tmp_path)
    words = b"[    1.000000] BUG: only words\n"
    assert done.stdout == data * 2 + b"0\n27\n" + data + b"3 4096 1\n" + words
    assert words in done.stderr
    assert done.returncode == 7
    assert (tmp_path / "disk0").read_text() == "0\n"


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["dmesg -n 1; echo 'WARNING: CPU: 0 PID: 1 at x.c:1' >/dev/kmsg"], 125, "WARNING: CPU"),
        (["poweroff -f"], 125, "stopped before"),
        (["reboot -f"], 125, "stopped before"),
        (["--timeout=3", "sleep 1000"], 124, "timed out"),
        (["--param=inflate=neither", "true"], 125, "setting up"),
        (["--disk=absent", "true"], 2, "cannot read 'absent'"),
    ],
    ids=["warning", "power-off", "reset", "timeout", "bad-parameter", "missing-disk"],
)
def test_failure(arguments, status, complaint):
    done = run_guest("--kernel=debian", "--without-command", *arguments)
    assert (done.returncode, done.stdout) == (status, b"")
    assert complaint in os.fsdecode(done.stderr)


def test_waiting_for_a_cpu_is_not_silence():
    one_cpu = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
    sleeper = subprocess.Popen(["sleep", "60"])
    rivals = [subprocess.Popen([*one_cpu, "sha256sum", "/dev/zero"]) for _ in range(8)]
    try:
        idle, starved = Silence(sleeper.pid), Silence(rivals[0].pid)
        for _ in range(4):
            time.sleep(1)
            idle.extend(1)
            starved.extend(1)
    finally:
        for process in (sleeper, *rivals):
            process.kill()
            process.wait()
    # The first second has no earlier count of waits to compare with.
    assert starved.seconds < 3 < idle.seconds
    idle.end()
    assert idle.seconds == 0
