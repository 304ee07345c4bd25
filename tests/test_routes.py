# SPDX-License-Identifier: GPL-2.0
"""The two routes to a module: which one make takes, what it refuses, and what each gives."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from images import catalog

TOP = Path(__file__).parents[1]
READ_AN_IMAGE = "mount -t zrofs /dev/vda /mnt && sha256sum </mnt/bulk"


def attempt(*command, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run(command, capture_output=True, text=True, check=False, env=environment)


def run(*command, **variables):
    done = attempt(*command, **variables)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built(script, *arguments, **variables):
    return Path(run(TOP / "scripts" / script, *arguments, **variables).strip())


def route_line(kdir, **variables):
    done = attempt(TOP / "scripts/check-kernel", kdir, **variables)
    assert done.returncode == 0, done.stderr
    (line,) = done.stderr.splitlines()
    assert re.search(r"ROUTE=\w+", line)[0] == done.stdout.split()[0]
    return line


def rust_imports(module):
    return [name for name in run("nm", "--undefined-only", module).split() if name[:2] == "_R"]


def assert_reads(kernel, module, image):
    guest = [f"--kernel={kernel}", f"--module={module}", "--without-command"]
    printed = run(TOP / "qemu/run", *guest, "--disk", catalog.image(image), READ_AN_IMAGE)
    content = catalog.recipe(image).tree["bulk"].content
    assert printed.encode() == subprocess.check_output("sha256sum", input=content)


def test_a_kernel_without_rust_gets_the_standin():
    assert "(ROUTE=standin): the kernel lacks CONFIG_RUST" in route_line(built("kernel", "debian"))
    assert rust_imports(built("module", "debian")) == []


@pytest.mark.parametrize("kernel", ["debian-latest"])
def test_the_real_crate_is_the_first_choice(kernel):
    shipped, remade = built("kernel", kernel), built("kernel-metadata")
    assert "(ROUTE=kernel): the kernel provides it" in route_line(remade)
    assert rust_imports(built("module", kernel, ROUTE="kernel"))
    assert "(ROUTE=standin): as asked" in route_line(remade, ROUTE="standin")
    assert re.search("ROUTE=standin.*has no Rust metadata", route_line(shipped))
    other = built("rustc-latest")
    assert re.search("ROUTE=standin.*built with rustc 1", route_line(remade, RUSTC=other))

    for kdir, variables, message in [
        (shipped, [], "has no Rust metadata"),
        (remade, [f"RUSTC={other}"], "only that can build its modules"),
    ]:
        done = attempt("make", "-C", TOP, f"KDIR={kdir}", "ROUTE=kernel", *variables)
        assert done.returncode != 0
        assert message in done.stderr


@pytest.mark.parametrize("image", ["sample/erofs"])
@pytest.mark.parametrize("kernel", ["debian-latest"])
def test_the_newest_rustc_beside_a_kernels_own_rust(kernel, image):
    rustc = built("rustc-latest")
    assert run(rustc, "--version") > run("rustc", "--version")
    module = built("module", kernel, ZROFS_RUSTC=rustc)
    assert run(rustc, "--version").split()[1] in run("readelf", "-p", ".comment", module)
    assert_reads(kernel, module, image)


@pytest.mark.parametrize(
    ("removed", "added", "variables", "message"),
    [
        ("", "", ["ROUTE=kernel"], "lacks CONFIG_RUST"),
        ("", "", ["ROUTE=other"], "choose kernel or standin"),
        ("", "", ["RUSTC=absent"], "absent is not installed"),
        ("", "", ["RUST_LIB_SRC=/absent"], "rust-src"),
        ("BLOCK", "", [], "lacks CONFIG_BLOCK"),
        ("CRC32", "", [], "lacks CONFIG_CRC32, which EROFS needs"),
        ("", "", ["BINDGEN=absent"], "absent is not installed"),
        ("64BIT", "", [], "ARM is the only 32-bit architecture"),
        ("X86(_64)?", "ARM", [], "for ARMv7 alone"),
        ("X86(_64)?", "PPC64", [], "does not know the architecture"),
        ("", "UML", [], "needs the kernel's own Rust"),
        ("X86(_64)?", "LOONGARCH", [], "needs the kernel's own Rust"),
        *(
            ("", option, [], f"cannot match a kernel with CONFIG_{option}:")
            for option in ["CPU_BIG_ENDIAN", "RANDSTRUCT", "KASAN_GENERIC", "KMSAN", "CFI_CLANG"]
        ),
    ],
)
def test_make_names_what_it_cannot_match(tmp_path, removed, added, variables, message):
    config = (built("kernel", "debian") / ".config").read_text()
    (tmp_path / ".config").write_text(
        re.sub(f"CONFIG_{removed}=y\n", "", config) + f"CONFIG_{added}=y\n"
    )
    done = attempt("make", "-C", TOP, f"KDIR={tmp_path}", *variables)
    assert done.returncode != 0
    assert message in done.stderr


def test_make_names_a_kernel_that_is_too_old(tmp_path):
    (tmp_path / "include/config").mkdir(parents=True)
    (tmp_path / "include/config/kernel.release").write_text("5.10.0-30-amd64\n")
    (tmp_path / ".config").symlink_to(built("kernel", "debian") / ".config")
    done = attempt("make", "-C", TOP, f"KDIR={tmp_path}")
    assert done.returncode != 0
    assert "Linux 5.10.0-30-amd64 is too old" in done.stderr


def test_a_mitigation_that_kbuild_does_not_pass_on_is_refused(tmp_path):
    for name in ["Cargo.toml", "Kbuild", "Makefile", "scripts", "src"]:
        run("cp", "-r", TOP / name, tmp_path)
    kdir = built("kernel", "debian")
    done = attempt("make", "-C", tmp_path, f"KDIR={kdir}", "CONFIG_FINEIBT_BHI=y")
    assert done.returncode != 0
    assert "cannot follow CONFIG_FINEIBT_BHI" in done.stderr


def rust_functions(objdump, module):
    """The instructions of each."""
    listing = run(objdump, "--disassemble", "--reloc", "--no-show-raw-insn", module)
    functions = re.findall(r"(?ms)^[0-9a-f]+ <_R\S+>:\n(.*?)\n\n", listing)
    assert len(functions) > 300
    return functions


@pytest.mark.parametrize("kernel", ["debian", "debian-6.1"])
def test_x86_code_has_the_kernels_mitigations(kernel):
    # objtool, whose warnings fail the build, checks the IBT landing pads one by one.
    code = "\n".join(rust_functions("objdump", built("module", kernel)))
    assert not re.findall(r"\t(?:ret\b|(?:notrack )?(?:call|jmp) +\*).*", code)
    for sign in ["__x86_return_thunk", "__x86_indirect_thunk", "add_overflow"]:
        assert sign in code
    has_ibt = "CONFIG_X86_KERNEL_IBT=y" in (built("kernel", kernel) / ".config").read_text()
    assert ("endbr64" in code) == has_ibt
    assert "%xmm" not in code


@pytest.mark.parametrize("kernel", ["debian", "debian-6.1"])
def test_the_rust_object_is_of_one_file(kernel):
    """Without IBT, objtool gets it unlinked, and from Linux 6.17 on refuses any other."""
    symbols = run("readelf", "--syms", "--wide", built("module", kernel).parents[1] / "src/zrofs.o")
    assert symbols.count(" FILE ") == 1


@pytest.mark.parametrize("kernel", ["debian", "debian-arm64-16k", "debian-armhf"])
def test_the_build_has_measured_each_frame(kernel):
    lines = (built("module", kernel).parents[1] / "src/frames.gen/sizes").read_text().splitlines()
    assert len(lines) > 300
    assert 256 < max(int(line.split()[0]) for line in lines) < 1024


def test_a_large_frame_is_a_warning(tmp_path):
    source = tmp_path / "frames.rs"
    function = "#[no_mangle] pub fn of_{0}() {{ std::hint::black_box(&mut [0u8; {0}]); }}"
    source.write_text(function.format(900) + function.format(1100))
    remarks = ["-Cremark=prologepilog", f"-Zremark-dir={tmp_path}", f"--out-dir={tmp_path}"]
    run("rustc", "-O", "--crate-type=lib", *remarks, source, RUSTC_BOOTSTRAP=1)
    warnings = attempt(TOP / "scripts/check-frames", tmp_path).stderr
    assert re.fullmatch(r"zrofs: warning: a stack frame of \d+ bytes in of_1100\n", warnings)


@pytest.mark.parametrize("kernel", ["debian-arm64-16k"])
def test_arm64_code_signs_its_return_addresses(kernel):
    functions = rust_functions("aarch64-linux-gnu-objdump", built("module", kernel))
    callers = [code for code in functions if re.search(r"\tst[rp]\t.*\bx30\b", code)]
    assert len(callers) > 200
    assert all("paciasp" in code for code in callers)
    assert not re.search(r"\t(?:ld|st)[rp]\t[qd]\d", "\n".join(functions))


@pytest.mark.parametrize("image", ["sample/squashfs"])
@pytest.mark.parametrize("kernel", ["debug"])
def test_each_of_the_standins_locks_has_a_lockdep_class(kernel, image):
    script = f"{READ_AN_IMAGE} && cat /proc/lockdep"
    guest = [f"--kernel={kernel}", "--route=standin", "--cpus=1", "--without-command"]
    printed = run(TOP / "qemu/run", *guest, "--disk", catalog.image(image), script)
    classes = set(re.findall(r"(src/read/\S+\.rs):(\d+)", printed))
    assert len(classes) >= 2
    for path, number in classes:
        line = (TOP / path).read_text().splitlines()[int(number) - 1]
        assert re.search(r"new_(spinlock|mutex)!|pin_init!", line)
