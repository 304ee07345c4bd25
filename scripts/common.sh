# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Paths and helpers shared by the set-up scripts.

TOP=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
CACHE=${ZROFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/zrofs}
mkdir -p "$CACHE"
CACHE=$(cd "$CACHE" && pwd -P)
export ZROFS_CACHE=$CACHE

say() { printf 'zrofs: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# A short key for whatever arrives on standard input.
key() { sha256sum | cut -c1-12; }

# Checkouts share toolchains and kernels, but not what they build from their own sources.
BUILD=$CACHE/checkout-$(key <<<"$TOP")
export ZROFS_BUILD=$BUILD

# Holds the named lock until the calling shell exits.
lock() {
	exec 9>"$1.lock"
	flock -n 9 || { say "waiting for another build of ${1##*/}"; flock 9; }
}

# need GROUP...: adds those groups of scripts/packages to the toolchain.
need() { "$TOP/scripts/toolchain" "$@" >/dev/null; }

# step DESCRIPTION LOG COMMAND...: runs a long command, showing its latest line now and then.
step() {
	local description=$1 log=$2 start=$SECONDS ticker status=0
	shift 2
	say "$description"
	: >"$log"
	(
		exec 9>&-
		while sleep 1 && kill -0 $$ 2>/dev/null; do
			((SECONDS > start && (SECONDS - start) % 30 == 0)) || continue
			say "  ${description%% (*}, $((SECONDS - start)) s: $(tail -n 1 "$log" | cut -c1-50)"
		done
	) >/dev/null &
	ticker=$!
	"$@" >>"$log" 2>&1 </dev/null || status=$?
	kill "$ticker" 2>/dev/null || true
	if ((status)); then
		tail -n 30 "$log" >&2
		die "that failed; the whole log is $log"
	fi
	say "  ${description%% (*}: done in $((SECONDS - start)) s"
}
