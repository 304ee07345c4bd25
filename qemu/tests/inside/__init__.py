# SPDX-License-Identifier: GPL-2.0
"""Tests that run in the guest. The host imports them only to list them.

| Module     | Job                                              |
|------------|--------------------------------------------------|
| `marks`    | Where a test runs, and with which images         |
| `__main__` | Runs each test in a process of its own           |
| `support`  | Images, mounts, programs and expected failures   |
| `linux`    | The system calls that Python lacks               |
"""
