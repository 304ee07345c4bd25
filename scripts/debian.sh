# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Unpacks Debian's packages into the cache, without installing them. It follows common.sh.

# open_archive ARCHITECTURE SUITE...: what the functions below read, until the calling shell exits.
open_archive() {
	local mirror suite
	mirror=$(awk '$1 == "deb" && $0 !~ /security/ { print $(NF - 2); exit }' /etc/apt/sources.list)
	archive=$(mktemp -d -p "$CACHE" archive.XXXXXX)
	trap 'rm -rf "$archive"' EXIT
	mkdir -p "$archive/lists/partial"
	for suite in "${@:2}"; do
		echo "deb $mirror $suite main"
	done >"$archive/sources.list"
	apt=(-o Dir::Etc::SourceList="$archive/sources.list" -o Dir::Etc::SourceParts=-
		-o Dir::State::Lists="$archive/lists" -o Dir::State::Status=/dev/null -o Dir::Cache="$archive"
		-o APT::Architecture="$1" -o APT::Architectures="$1" -o APT::Default-Release="${*: -1}"
		-o Acquire::Languages=none -o APT::Sandbox::User=root)
	apt-get "${apt[@]}" update
}

# with_dependencies PACKAGE...: prints their names, and those of all that they depend on.
with_dependencies() {
	apt-cache "${apt[@]}" depends --recurse --important "$@" | grep '^[a-z0-9]'
}

version_of() { apt-cache "${apt[@]}" show --no-all-versions "$1" | sed -n 's/^Version: //p'; }

# contents_of PACKAGE: prints its files as a tar archive.
contents_of() (
	cd "$(mktemp -d -p "$archive")" && apt-get "${apt[@]}" download "$1" >&2 &&
		dpkg-deb --fsys-tarfile ./*.deb && rm ./*.deb
)

# unpack DIRECTORY PACKAGE...
unpack() {
	local package
	mkdir -p "$1"
	for package in "${@:2}"; do
		contents_of "$package" | tar -x -C "$1" --no-same-owner --keep-directory-symlink || return
	done
}

# once DIRECTORY DESCRIPTION FUNCTION: has the function fill the directory, unless that was done.
once() (
	[ ! -e "$1/.complete" ] || exit 0
	lock "$1"
	[ ! -e "$1/.complete" ] || exit 0
	rm -rf "$1"
	mkdir -p "$1"
	step "$2" "$1.log" "$3"
	touch "$1/.complete"
)
