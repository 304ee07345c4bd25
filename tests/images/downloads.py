# SPDX-License-Identifier: GPL-2.0
"""Streams, archives and U-Boot's images around a filesystem, by the real tools."""

import subprocess
import tempfile
from pathlib import Path

from .trees import noise, text
from .wrapping import made, saved

MEMBER = "fw/root.bin"
# What compresses for U-Boot, by its own name for that.
U_BOOT = {
    "none": "cat",
    "gzip": "gzip -n",
    "bzip2": "bzip2",
    "lzma": "lzma",
    "lz4": "lz4",
    "zstd": "zstd",
}


def through(command, data):
    return subprocess.run(command.split(), input=data, capture_output=True, check=True).stdout


def piped(command):
    return lambda data, _image: through(command, data)


def archived(command, name, members):
    """`command` takes the archive's name, and then those of the members. Zeros become holes."""
    with tempfile.TemporaryDirectory() as work:
        for path, content in members.items():
            Path(work, path).parent.mkdir(parents=True, exist_ok=True)
            Path(work, path).write_bytes(content)
            subprocess.run(["fallocate", "--dig-holes", path], cwd=work, check=True)
        subprocess.run(
            [*command.split(), name, *members], cwd=work, capture_output=True, check=True
        )
        return Path(work, name).read_bytes()


def zipped(command, name=MEMBER):
    return lambda data, _image: archived(command, "a.zip", {"notes.txt": text(90), name: data})


def tarred(options="", name=MEMBER):
    command = f"tar {options} -cf"
    return lambda data, _image: archived(command, "a.tar", {"notes.txt": text(90), name: data})


def ramdisk(compression):
    def wrap(data, image):
        payload = saved(image, "root", through(U_BOOT[compression], data))
        return made(
            image, "mkimage", "-T", "ramdisk", "-C", compression, "-n", "root", "-d", payload, None
        )

    return wrap


def fit(compressor="cat", algorithm="sha256", *options):
    """U-Boot knows no xz, and vendors call it lzma."""

    def node(name, kind, path):
        compression = "none" if compressor == "cat" else compressor.replace("xz", "lzma")
        return f"""{name} {{
            description = "{name}"; data = /incbin/("{path}"); type = "{kind}"; arch = "arm";
            os = "linux"; compression = "{compression}"; load = <0>; entry = <0>;
            hash-1 {{ algo = "{algorithm}"; }};
        }};"""

    def wrap(data, image):
        kernel = node("kernel", "kernel", saved(image, "kernel", through(compressor, noise(99))))
        root = node("rootfs", "ramdisk", saved(image, "root", through(compressor, data)))
        source = f"""/dts-v1/; / {{
            description = "firmware"; images {{ {kernel} {root} }};
            configurations {{ default = "one"; one {{ kernel = "kernel"; ramdisk = "rootfs"; }}; }};
        }};"""
        return made(
            image, "mkimage", *options, "-f", saved(image, "fit.its", source.encode()), None
        )

    return wrap
