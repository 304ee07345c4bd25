# SPDX-License-Identifier: GPL-2.0
"""Tests that run in the guest. The host imports them only to list them.

| Module     | Job                                              |
|------------|--------------------------------------------------|
| `marks`    | Where a test runs, and with which images         |
| `__main__` | Runs each test in a process of its own           |
| `support`  | Images, mounts, programs and expected failures   |
| `linux`    | The system calls that Python lacks               |
| `tasks`    | Cgroups, and readers that run beside a test      |
| `fuse`     | A FUSE server of one file                        |
| `scanner`  | An on-access virus scanner                       |
| `pages`    | A mapping, and the system calls on its pages     |
| `uses`     | Each thing that the kernel does with a file      |
"""
