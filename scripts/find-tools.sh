# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh
# Finds rustc and bindgen for check-kernel, or says how to get them.

OLDEST_RUSTC=1.85
OLDEST_BINDGEN=0.68.1

version_of() { "$1" --version 2>/dev/null || :; }
number_in() { echo "$1" | sed -nE 's/^(rustc|bindgen) ([0-9.]+).*/\2/p'; }

# candidates NAME: the plain command, then those with a version in their name, newest first. DKMS
# runs under apt, whose PATH lacks /usr/local/bin.
candidates() {
	echo "$1"
	echo "$PATH:/usr/local/bin" | tr : '\n' | while read -r folder; do
		for path in "$folder/$1" "$folder/$1"-[0-9]*; do
			[ ! -x "$path" ] || echo "${path##*/} $path"
		done
	done | sort -s -r -V -k 1,1 | cut -d ' ' -f 2-
}

# find_tool NAME CHOSEN TEST: prints the first candidate that passes TEST. CHOSEN, if any, is the only one.
find_tool() {
	if [ -n "$2" ]; then echo "$2"; else candidates "$1"; fi | {
		while read -r tool; do
			if "$3" "$tool" </dev/null; then echo "$tool" && return; fi
		done
		false
	}
}

# library_of RUSTC: prints where the source of its core is. Ubuntu's versioned packages have it in /usr/src.
library_of() {
	for library in "$("$1" --print sysroot)/lib/rustlib/src/rust/library" \
		"/usr/src/rustc-$(number_in "$(version_of "$1")")/library"; do
		if [ -d "${RUST_LIB_SRC:-$library}/core" ]; then echo "${RUST_LIB_SRC:-$library}" && return; fi
	done
	false
}

is_new_rustc() { at_least $OLDEST_RUSTC "$(number_in "$(version_of "$1")")"; }
is_good_rustc() { is_new_rustc "$1" && library_of "$1" >/dev/null; }
is_good_bindgen() { at_least $OLDEST_BINDGEN "$(number_in "$(version_of "$1")")"; }

# install_command rustc|bindgen: how this distribution installs that, if it has a version that serves.
install_command() (
	release=${OS_RELEASE:-/etc/os-release}
	# shellcheck source=/dev/null
	[ ! -r "$release" ] || . "$release"
	case "$1 ${UBUNTU_CODENAME:-${VERSION_CODENAME:-}} ${ID:-} ${ID_LIKE:-}" in
	"rustc bookworm "*) echo "apt install rustc-web rust-web-src" ;;
	"rustc jammy "* | "rustc noble "*) echo "apt install rustc-1.85 rust-1.85-src" ;;
	"bindgen noble "*) echo "apt install bindgen-0.71 libclang-dev" ;;
	"bindgen bookworm "* | "bindgen jammy "*) ;;
	rustc*debian* | rustc*ubuntu*) echo "apt install rustc rust-src" ;;
	bindgen*debian* | bindgen*ubuntu*) echo "apt install bindgen libclang-dev" ;;
	rustc*fedora* | rustc*rhel*) echo "dnf install rust rust-src" ;;
	bindgen*fedora* | bindgen*rhel*) echo "dnf install bindgen-cli clang-devel" ;;
	rustc*suse*) echo "zypper install rust rust-src" ;;
	bindgen*suse*) echo "zypper install rust-bindgen clang" ;;
	rustc*arch*) echo "pacman -S rust rust-src" ;;
	bindgen*arch*) echo "pacman -S rust-bindgen clang" ;;
	rustc*alpine*) echo "apk add rust rust-src" ;;
	bindgen*alpine*) echo "apk add rust-bindgen clang-libclang" ;;
	esac
)

# explain NAME COMMAND OLDEST: fails, and says what is wrong with the command.
explain() {
	installed=$(number_in "$(version_of "$2")")
	if [ -z "$installed" ]; then
		fail "$2 is not installed: zrofs needs $1 $3 or later"
	else
		fail "$1 $installed is too old: zrofs needs $3 or later"
	fi
}

advise_package() {
	install=$(install_command "$1")
	[ -z "$install" ] || note "  On this system: sudo $install"
}

explain_rustc() {
	if found=$(find_tool rustc "${RUSTC:-}" is_new_rustc); then
		fail "the source of Rust's core is not installed for $found: it is the package, or rustup component, rust-src"
	else
		explain rustc "${RUSTC:-rustc}" $OLDEST_RUSTC
	fi
	advise_package rustc
	note "  With rustup: rustup toolchain install stable --component rust-src, then make RUSTC=\$(rustup which --toolchain stable rustc)"
}

explain_bindgen() {
	explain bindgen "${BINDGEN:-bindgen}" $OLDEST_BINDGEN
	advise_package bindgen
	note "  With rustup's or the system's cargo: install libclang, then cargo install --locked bindgen-cli, then make BINDGEN=\$HOME/.cargo/bin/bindgen"
}
