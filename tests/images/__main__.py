# SPDX-License-Identifier: GPL-2.0
"""Builds the named images. `catalog.build` runs this under fakeroot."""

import os
import shutil
import sys
import traceback
from pathlib import Path

from . import catalog


def build(name: str) -> None:
    recipe = catalog.recipe(name)
    work = Path(f"{catalog.folder(name)}.partial")
    shutil.rmtree(work, ignore_errors=True)
    work.mkdir(parents=True)
    try:
        recipe.build(recipe.tree, work / "image")
        (work / "image").stat()
    except Exception:
        # One broken recipe fails only its own tests.
        catalog.failure_path(name).write_text(traceback.format_exc())
    else:
        work.rename(catalog.folder(name))


os.umask(0o022)
for argument in sys.argv[1:]:
    build(argument)
