# SPDX-License-Identifier: GPL-2.0
"""Booting the guest, and talking to the agent there or on the host."""

import contextlib
import select
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import slow_disk
from .loads import Plan
from .workspace import TOP, BenchError, agent_program

MEMORY_MIB = 512
REPLY_SECONDS = 120

# The console is slow, and each mount would log to it. Warnings still get through.
START = """
echo 0 >/sys/module/printk/parameters/ignore_loglevel
echo 5 >/proc/sys/kernel/printk
modprobe virtio_console 2>/dev/null
until name=$(grep -lsx bench /sys/class/virtio-ports/*/name); do sleep 0.1; done
port=${name%/name}
exec /host/zrofs-guest agent <>"/dev/${port##*/}" >&0
"""


class Agent:
    def __init__(self, channel: socket.socket) -> None:
        channel.settimeout(REPLY_SECONDS)
        self.channel = channel
        self.replies = channel.makefile("rb")

    def ask(self, *words: object) -> str:
        request = "\t".join(map(str, words)).encode()
        self.channel.sendall(b"%d\n%b" % (len(request), request))
        header = self.replies.readline().split()
        if not header:
            raise ConnectionError("the agent has gone")
        body = self.replies.read(int(header[1])).decode()
        if header[0] != b"ok":
            raise BenchError(f"{request[:100].decode().expandtabs(1)}: {body.strip()}")
        return body

    def load(self, plan: Plan) -> None:
        self.ask("load", *("\n".join(steps) for steps in plan))

    def close(self) -> None:
        self.replies.close()
        self.channel.close()


@contextlib.contextmanager
def on_host() -> Iterator[Agent]:
    """An agent on the host, which tells what a load reads from the source tree."""
    near, far = socket.socketpair()
    with subprocess.Popen([agent_program(), "agent"], stdin=far.fileno(), stdout=far.fileno()):
        far.close()
        with contextlib.closing(Agent(near)) as agent:
            yield agent


@dataclass(frozen=True)
class Disk:
    path: Path
    slow: bool = False
    iops: int = 0
    """Its limit, if it has one."""
    pmem: bool = False


@dataclass(frozen=True)
class Guest:
    agent: Agent
    devices: dict[Disk, str]
    """Each disk's name in the guest, such as `vda`."""
    monitor: Path | None
    modules: dict[Path | None, str]
    """Where the guest has each other build of zrofs, and under None its own."""


def listen(path: Path) -> socket.socket:
    return socket.create_server(str(path), family=socket.AF_UNIX)


def attach(disk: Disk, index: int, sockets: Path) -> list[str]:
    source = str(disk.path)
    if disk.slow:
        address = sockets / f"disk{index}"
        arguments = listen(address), disk.path
        threading.Thread(target=slow_disk.serve, args=arguments, daemon=True).start()
        source = f"nbd:unix:{address}"
    # Eight functions to a slot, since the bus has too few slots for every image.
    slot = f"addr={0x10 + index // 8:x}.{index % 8},multifunction=on"
    drive = f"file={source.replace(',', ',,')},format=raw,readonly=on,if=none,id=b{index}"
    return [
        *("-drive", f"{drive},throttling.iops-total={disk.iops}"),
        *("-device", f"virtio-blk-pci,drive=b{index},serial={index},{slot}"),
    ]


@contextlib.contextmanager
def boot(options: list[str], disks: list[Disk], rivals: list[Path]) -> Iterator[Guest]:
    """Boots with these options of qemu/run. A kernel warning is an error at the end."""
    with tempfile.TemporaryDirectory() as scratch, listen(Path(scratch) / "agent") as listener:
        qemu = [
            *("-chardev", f"socket,id=bench,path={scratch}/agent"),
            *("-device", "virtio-serial-pci,id=bench-bus,max_ports=2,addr=f"),
            *("-device", "virtserialport,bus=bench-bus.0,chardev=bench,name=bench"),
            *("-qmp", f"unix:{scratch}/monitor,server=on,wait=off"),
        ]
        options = [*options, *(f"--copy={rival}" for rival in rivals)]
        modules = {it: f"/host/{it.name}" if it else "/zrofs.ko" for it in (None, *rivals)}
        devices = {}
        for index, disk in enumerate(disks):
            if disk.pmem:
                options, devices[disk] = [*options, f"--pmem={disk.path}"], "pmem0"
            else:
                qemu += attach(disk, index, Path(scratch))
        command = [
            *(str(TOP / "qemu/run"), *options, f"--mem={MEMORY_MIB}", "--without-command"),
            *(f"--copy={agent_program()}", *(f"--qemu-arg={word}" for word in qemu), START),
        ]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as runner:
            while not select.select([listener], [], [], 0.2)[0]:
                if runner.poll() is not None:
                    raise BenchError("the guest did not start")
            try:
                with contextlib.closing(Agent(listener.accept()[0])) as agent:
                    serials = agent.ask("shell", "cd /sys/block; grep -sH . vd*/serial || :")
                    for line in serials.split():
                        name, _, serial = line.partition("/serial:")
                        devices[disks[int(serial)]] = name
                    yield Guest(agent, devices, Path(scratch) / "monitor", modules)
            except BaseException:
                runner.terminate()
                raise
        if runner.returncode:
            raise BenchError(f"the guest ended with status {runner.returncode}")
