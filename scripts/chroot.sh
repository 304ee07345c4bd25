# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs commands in a root that scripts/debian-root has made.

# inside ROOT COMMAND...: an ordinary user is the only user of its namespace, so owners are
# fakeroot's. The command sees $SHARED, or else an empty folder, as /mnt. It gets no /sys and few
# devices, so that no package's script takes the host's kernel for its own.
inside() {
	# shellcheck disable=SC2016 # the inner shell expands these
	unshare --mount sh -ec '
		mount -t tmpfs -o mode=755 dev "$0/dev"
		for link in fd:fd stdin:fd/0 stdout:fd/1 stderr:fd/2; do
			ln -s /proc/self/${link#*:} "$0/dev/${link%:*}"
		done
		for path in /proc /dev/null /dev/zero /dev/random /dev/urandom /etc/resolv.conf /etc/hosts; do
			[ -e $path ] || continue
			[ -e "$0$path" ] || touch "$0$path"
			mount --rbind $path "$0$path"
		done
		[ -z "${SHARED:-}" ] || mount --bind "$SHARED" "$0/mnt"
		exec chroot "$0" "$@"' "$1" \
		env -u TMPDIR -u CARGO_TARGET_DIR -u ZROFS_TOOLCHAIN DEBIAN_FRONTEND=noninteractive \
		FAKEROOTDONTTRYCHOWN=1 fakeroot "${@:2}"
}

apt_install() {
	inside "$1" apt-get update
	inside "$1" apt-get install -y --no-install-recommends --no-upgrade "${@:2}"
	inside "$1" apt-get clean
}
