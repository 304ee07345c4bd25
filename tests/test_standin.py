# SPDX-License-Identifier: GPL-2.0
"""The stand-in's macros and types refuse the safe code that would be unsound."""

import subprocess
from pathlib import Path

import pytest

TOP = Path(__file__).parents[1]

SOUND = """
#![no_std]
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

#[pin_data]
pub struct Pair<T: Send> {
    /// A comment.
    #[pin]
    lock: Mutex<T>,
    pub(crate) count: u32,
}

pub fn make(count: u32) -> Result<Pin<KBox<Pair<u8>>>> {
    KBox::pin_init(pin_init!(Pair8 { lock <- new_mutex!(0), count }), GFP_KERNEL)
}

type Pair8 = Pair<u8>;
fn unpin(_: &impl Unpin) {}
fn send(_: impl Send) {}
"""


def compile_against_the_standin(source, folder):
    module = Path(subprocess.check_output([TOP / "scripts/module", "debian"], text=True).strip())
    standin = module.parents[1] / "src/sys/standin"
    command = ["env", "RUSTC_BOOTSTRAP=1", "rustc", "-", "--edition=2021", "--crate-type=rlib"]
    command += ["--emit=metadata", f"--out-dir={folder}", "--sysroot=/dev/null", "-Cpanic=abort"]
    command += [f"--target={standin}/target.json", f"-L{standin}", "--extern=kernel", "-Awarnings"]
    return subprocess.run(command, input=source, capture_output=True, text=True, check=False)


def test_sound_code_compiles(tmp_path):
    done = compile_against_the_standin(SOUND, tmp_path)
    assert done.returncode == 0, done.stderr


def adding(item):
    return "fn unpin", f"{item}\nfn unpin"


UNSOUND = {
    "field-left-out": (", count })", " })", "E0063"),
    "field-set-twice": (", count })", ", count, count })", "E0062"),
    "in-place-without-pin": ("    #[pin]\n", "", "E0609"),
    "packed": ("pub struct", "#[repr(packed)] pub struct", "E0793"),
    "unsafe-in-a-value": (", count })", ", count: *(8 as *const u32) })", "E0133"),
    "own-drop": (*adding("impl<T: Send> Drop for Pair<T> { fn drop(&mut self) {} }"), "E0119"),
    "own-unpin": (*adding("impl<T: Send> Unpin for Pair<T> {}"), "E0119"),
    "moving-out": (*adding("fn f(pair: &Pair8) { unpin(pair) }"), "E0277"),
    "guard-sent": (*adding("fn f(pair: &Pair8) { send(pair.lock.lock()) }"), "E0277"),
    "cell-shared": (*adding("fn f(cell: Arc<core::cell::Cell<u8>>) { send(cell) }"), "E0277"),
}


@pytest.mark.parametrize(("old", "new", "error"), UNSOUND.values(), ids=UNSOUND)
def test_unsound_code_is_refused(old, new, error, tmp_path):
    done = compile_against_the_standin(SOUND.replace(old, new), tmp_path)
    assert f"error[{error}]" in done.stderr
