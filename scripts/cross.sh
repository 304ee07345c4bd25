# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Has Cargo build for another of Debian's architectures. It follows common.sh.

# cross_compile ARCHITECTURE: exports what Cargo needs for that.
cross_compile() {
	local gnu target
	case $1 in
	arm64) gnu=aarch64-linux-gnu target=aarch64-unknown-linux-gnu ;;
	armhf) gnu=arm-linux-gnueabihf target=armv7-unknown-linux-gnueabihf ;;
	i386) gnu=i686-linux-gnu target=i686-unknown-linux-gnu ;;
	riscv64) gnu=riscv64-linux-gnu target=riscv64gc-unknown-linux-gnu ;;
	*) die "no architecture '$1': choose arm64, armhf, i386 or riscv64" ;;
	esac
	need "$1"
	export CARGO_BUILD_TARGET=$target
	target=${target//-/_}
	export "CARGO_TARGET_${target^^}_LINKER=$gnu-gcc" "CC_$target=$gnu-gcc"
	export "CARGO_TARGET_${target^^}_RUSTFLAGS=--sysroot=$("$TOP/scripts/userland" "$1")/usr"
}
