# SPDX-License-Identifier: GPL-2.0
"""The stages: a kernel, and the rows that it runs."""

from collections.abc import Callable
from dataclasses import dataclass

from . import loads
from .rows import Kind, Row, Setting


@dataclass(frozen=True)
class Stage:
    name: str
    kernel: str
    has: Callable[[Row], bool]


def needs_newest_erofs(row: Row) -> bool:
    return row.kind in (Kind.FLEET, Kind.DAX)


def runs_natively(row: Row) -> bool:
    is_plain = row.cpus == 2 and row.setting is Setting.PLAIN
    is_program = row.load in loads.PROGRAMS.values()
    return is_plain and row.kind in (Kind.SPEED, Kind.ROOT) and not is_program


TCG = Stage("TCG", "stable", lambda row: not needs_newest_erofs(row))
UML = Stage("UML", "uml", runs_natively)
FLEET = Stage("Fleet", "debian-latest", needs_newest_erofs)
STAGES = [TCG, UML, FLEET]


def on_kernel(kernel: str) -> Stage:
    """All that can run on one kernel."""
    if kernel == UML.kernel:
        return UML
    return Stage(TCG.name, kernel, lambda row: TCG.has(row) or kernel == FLEET.kernel)
