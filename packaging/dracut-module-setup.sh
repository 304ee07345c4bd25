#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Puts zrofs in the initramfs. Nothing loads it there but a mount that asks for it.

installkernel() {
	hostonly='' instmods zrofs
}

# dracut takes /etc/modprobe.d only into a host-only initramfs.
install() {
	inst_multiple -o '/etc/modprobe.d/zrofs*.conf'
}
