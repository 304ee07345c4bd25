# SPDX-License-Identifier: GPL-2.0
"""How make finds rustc and bindgen, and what it says when it cannot."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

TOP = Path(__file__).parents[1]
UTILITIES = ["awk", "cat", "cut", "dirname", "grep", "head", "sed", "sort", "tr"]
UBUNTU = "ID=ubuntu\nID_LIKE=debian\nVERSION_CODENAME=noble\nUBUNTU_CODENAME=noble\n"
MINT = 'ID=linuxmint\nID_LIKE="ubuntu debian"\nVERSION_CODENAME=wilma\nUBUNTU_CODENAME=noble\n'


@pytest.fixture
def check(tmp_path):
    """Runs check-kernel with only the given tools on its PATH. Each is a name and a version."""
    kdir = subprocess.check_output([TOP / "scripts/kernel", "debian"], text=True).strip()
    for name in UTILITIES:
        (tmp_path / name).symlink_to(shutil.which(name))

    def run(tools, release=UBUNTU, without_source=(), **variables):
        for name, version in tools.items():
            sysroot = tmp_path / f"{name}.root"
            if name not in without_source:
                (sysroot / "lib/rustlib/src/rust/library/core").mkdir(parents=True)
            answers = f"--print) echo {sysroot} ;; *) echo {name.partition('-')[0]} {version} ;;"
            (tmp_path / name).write_text(f"#!/bin/sh\ncase $1 in {answers} esac\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "os-release").write_text(release)
        variables |= {"PATH": os.fspath(tmp_path), "OS_RELEASE": os.fspath(tmp_path / "os-release")}
        command = [TOP / "scripts/check-kernel", kdir]
        done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
        if done.returncode:
            return done.stderr
        settings = dict(word.split("=") for word in done.stdout.split())
        rustc = Path(settings["RUSTC"]).name
        assert settings["RUST_LIB_SRC"].startswith(f"{tmp_path / rustc}.root")
        return rustc, Path(settings["BINDGEN"]).name

    return run


OLD = {"rustc": "1.75.0", "bindgen": "0.66.1"}
VERSIONED = {"rustc-1.85": "1.85.1", "bindgen-0.71": "0.71.1"}


def test_the_plain_names_come_first(check):
    assert check({"rustc": "1.85.0", "bindgen": "0.68.1", **VERSIONED}) == ("rustc", "bindgen")


@pytest.mark.parametrize("plain", [OLD, {}])
def test_versioned_tools_are_found(check, plain):
    older = {"rustc-1.80": "1.80.1", "bindgen-0.65": "0.65.1"}
    assert check(plain | older | VERSIONED) == ("rustc-1.85", "bindgen-0.71")


def test_the_newest_rustc_that_has_its_source_is_taken(check):
    tools = VERSIONED | {"rustc-1.100": "1.100.0", "rustc-1.101": "1.101.0"}
    assert check(tools, without_source=["rustc-1.101"])[0] == "rustc-1.100"


def test_the_environment_chooses(check):
    tools = VERSIONED | {"rustc": "1.90.0", "bindgen": "0.72.0"}
    assert check(tools, RUSTC="rustc-1.85", BINDGEN="bindgen-0.71") == tuple(VERSIONED)


def test_a_tool_that_was_asked_for_is_not_replaced(check):
    assert "bindgen 0.66.1 is too old" in check(OLD | VERSIONED, BINDGEN="bindgen")


@pytest.mark.parametrize(
    ("release", "commands"),
    [
        (UBUNTU, ["apt install rustc-1.85 rust-1.85-src", "apt install bindgen-0.71"]),
        (MINT, ["apt install rustc-1.85 rust-1.85-src", "apt install bindgen-0.71"]),
        ("ID=debian\nVERSION_CODENAME=bookworm\n", ["apt install rustc-web rust-web-src"]),
        ("ID=debian\nVERSION_CODENAME=trixie\n", ["install rustc rust-src", "install bindgen "]),
        ('ID=rocky\nID_LIKE="rhel centos fedora"\n', ["dnf install rust ", "install bindgen-cli"]),
        ("ID=unheard-of\n", []),
    ],
)
def test_old_tools_are_refused_with_what_to_install(check, release, commands):
    said = check(OLD, release)
    for words in ["rustc 1.75.0 is too old", "bindgen 0.66.1 is too old", "rustup", *commands]:
        assert words in said
    assert said.count("On this system") == len(commands)
