# SPDX-License-Identifier: GPL-2.0
"""QEMU's command line. Relative paths in it are in the run's own directory."""

import os
import subprocess
from pathlib import Path

from kernels import ARM64, ARMHF, RISCV64, Kernel
from options import Disk, Options, RunError

# No ERMS or FSRM: they make the guest copy with `rep movsb`, which is slow to emulate.
EMULATED_CPU = "qemu64,-svm,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand"
# It checks branch targets, and authenticates pointers with a hash that is cheap to emulate.
EMULATED_ARM64 = "max,pauth-impdef=on,sve=off,sme=off,lpa2=off"

# The emulator, machine, CPU and console of each other architecture.
BOARDS = {
    ARM64: ("aarch64", "virt,gic-version=3", EMULATED_ARM64, "ttyAMA0"),
    # Without LPAE the kernel cannot reach devices above 4 GiB.
    ARMHF: ("arm", "virt,highmem=off", "cortex-a15", "ttyAMA0"),
    RISCV64: ("riscv64", "virt", "rv64", "ttyS0"),
}

KERNEL_ARGUMENTS = [
    "loglevel=4 printk.devkmsg=on",
    # A kernel that cannot go on ends the run at once.
    "panic=-1 oops=panic sysctl.kernel.hung_task_panic=1 sysctl.kernel.panic_on_rcu_stall=1",
    # The kernel probes all disks without a pause, which under KASAN looks like a lockup.
    # RCU's detector comes back on by itself, and ../init turns on the other.
    "rcupdate.rcu_cpu_stall_suppress_at_boot=1 nosoftlockup",
    # Each of these devices costs memory that a 64 MiB guest lacks.
    "nbd.nbds_max=1 pty.legacy_count=0",
    # Each takes an emulated CPU up to a second.
    "cryptomgr.notests",
    # On tmpfs the root could fill only half of the memory.
    "rootfstype=ramfs",
]

X86_ARGUMENTS = [
    "console=ttyS0",
    # On this machine type the default way to reset can hang.
    "reboot=triple",
    # A busy host makes the guest's checks of its clocks fail.
    "no_timer_check tsc=reliable",
]

FIRST_SLOT, SLOTS, FUNCTIONS = 2, 32, 8
# What the kernel can add memory in.
PMEM_ALIGNMENT = 2 << 20


def quote(path: Path | str) -> str:
    return str(path).replace(",", ",,")


class Machine:
    def __init__(self, work: Path, emulator: str) -> None:
        self.work = work
        self.arguments = [emulator, "-nodefaults", "-display", "none", "-no-reboot"]
        self.devices = 0

    def add(self, *arguments: str) -> None:
        self.arguments += arguments

    def plug(self, device: str) -> None:
        """Adds a PCI device. The guest finds them in this order."""
        slot, function = divmod(FIRST_SLOT * FUNCTIONS + self.devices, FUNCTIONS)
        if slot == SLOTS:
            raise RunError(f"there is room for {self.devices - 1} disks and copies in all")
        self.devices += 1
        self.add("-device", f"{device},addr={slot:x}.{function},multifunction=on")

    def share(self, tag: str, folder: Path | str, readonly: str = "on") -> None:
        access = f"security_model=none,readonly={readonly},multidevs=remap"
        self.add("-fsdev", f"local,id={tag},path={quote(folder)},{access}")
        self.plug(f"virtio-9p-pci,fsdev={tag},mount_tag={tag},vectors=0")

    def private_copy(self, path: Path, name: str) -> Path:
        copy = self.work / name
        copy.parent.mkdir(exist_ok=True)
        subprocess.run(["cp", "--preserve=mode,timestamps", path, copy], check=True)
        return copy

    def pmem(self, path: Path) -> None:
        copy = self.private_copy(path, "pmem")
        copy.chmod(0o600)
        size = copy.stat().st_size
        size += -size % PMEM_ALIGNMENT
        os.truncate(copy, size)
        self.add("-object", f"memory-backend-file,id=pmem,share=on,mem-path=pmem,size={size}")
        self.plug("virtio-pmem-pci,memdev=pmem")

    def disk(self, name: str, disk: Disk) -> None:
        path = disk.path
        # QEMU itself fills a last sector of 512 bytes with zeros.
        if disk.sector > 512 and (missing := -path.stat().st_size % disk.sector):
            path = self.private_copy(path, name)
            path.chmod(0o600)
            os.truncate(path, path.stat().st_size + missing)
        access = "snapshot=on" if disk.writable else "readonly=on"
        source = f"format=raw,file.filename={quote(path)},file.locking=off"
        if path.is_block_device():
            source += ",file.driver=host_device"
        self.add("-drive", f"if=none,id={name},{source},cache=unsafe,{access}")
        sectors = f"logical_block_size={disk.sector},physical_block_size={disk.sector}"
        queues = ",num-queues=1" if disk.writable else ""
        # A CPU has only so many interrupt vectors, so further disks share the legacy lines.
        if self.devices > 32:
            queues += ",vectors=0"
        self.plug(f"virtio-blk-pci,drive={name},{sectors}{queues}")


def board(work: Path, wanted: Options, kernel: Kernel) -> tuple[Machine, list[str]]:
    """The bare machine, and what the kernel must be told about it."""
    if kernel.architecture in BOARDS:
        emulator, kind, cpu, console = BOARDS[kernel.architecture]
        machine = Machine(work, f"qemu-system-{emulator}")
        machine.add("-accel", "tcg,thread=multi", "-cpu", cpu, "-machine", kind)
        return machine, [f"console={console}"]
    machine = Machine(work, "qemu-system-x86_64")
    if wanted.accel == "kvm":
        machine.add("-accel", "kvm", "-cpu", "host")
    else:
        machine.add("-accel", "tcg,thread=multi", "-cpu", EMULATED_CPU)
    machine.add("-machine", "pc,i8042=off,smm=off", "-bios", "qboot.rom")
    return machine, X86_ARGUMENTS


def prepare(work: Path, wanted: Options, kernel: Kernel) -> list[str]:
    machine, arguments = board(work, wanted, kernel)
    memory = f"{wanted.mem}M"
    if wanted.pmem:
        memory += f",maxmem={wanted.mem + (wanted.pmem.stat().st_size >> 20) + 1024}M"
    machine.add("-smp", str(wanted.cpus), "-m", memory)
    machine.add("-kernel", str(kernel.image), "-initrd", "initramfs")
    machine.add("-append", " ".join(arguments + KERNEL_ARGUMENTS), "-serial", "file:console")

    # A virtio serial port would take 4 MiB of the guest's memory.
    (work / "output").mkdir()
    machine.share("output", "output", readonly="off")
    if wanted.command is None:
        machine.plug("virtio-serial-pci,max_ports=1")
        machine.add("-chardev", "stdio,id=shell,signal=off", "-device", "virtconsole,chardev=shell")

    for number, disk in enumerate(wanted.disks):
        machine.disk(f"disk{number}", disk)
    for number, (path, _) in enumerate(wanted.copies):
        tag = f"copy{number}"
        # Sharing a file's own folder would show the guest its neighbours.
        folder = path if path.is_dir() else machine.private_copy(path, f"{tag}/file").parent
        machine.share(tag, folder)
    if wanted.pmem:
        machine.pmem(wanted.pmem)
    if kernel.packaged:
        machine.share("modules", kernel.modules / "kernel")
    if wanted.toolchain:
        machine.share("toolchain", os.environ["ZROFS_TOOLCHAIN"])
    return machine.arguments + wanted.qemu_arg
