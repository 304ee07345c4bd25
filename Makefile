# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
# The one place where mount looks for its helpers.
SBINDIR ?= $(realpath /sbin)
CARGO ?= cargo
DEPMOD ?= depmod
CARGO_TARGET_DIR ?= target

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
TOOL := $(CARGO_TARGET_DIR)/release/zrofs
TARBALL ?= zrofs-$(VERSION).tar.gz
KBUILD = $(MAKE) -C '$(KDIR)' M='$(CURDIR)'

.PHONY: modules tool install install-module install-tool install-helpers install-dkms install-hooks
.PHONY: deb dist clean demo shell test bench help

modules:
	+@route=$$(FORMATS='$(FORMATS)' ROUTE='$(ROUTE)' scripts/check-kernel '$(KDIR)') && \
		$(KBUILD) $$route modules
	@scripts/check-frames src/frames.gen

tool: $(TOOL)

# A file target, so that "sudo make install" needs no cargo after "make tool".
$(TOOL): Cargo.toml Cargo.lock $(shell find src/codec src/command src/compat src/error.rs src/format src/library src/read/plan -type f)
	$(CARGO) build --release --locked --target-dir '$(CARGO_TARGET_DIR)'
	@touch '$@'

install: install-module install-tool install-helpers

# Kbuild's own depmod step gives up without a System.map, which Debian's headers lack.
install-module: modules
	+$(KBUILD) INSTALL_MOD_PATH='$(abspath $(DESTDIR))' cmd_depmod=: modules_install
	PATH=$$PATH:/usr/sbin:/sbin && release=$$(modinfo -F vermagic ./zrofs.ko) && \
		$(DEPMOD) -b '$(abspath $(DESTDIR))/' "$${release%% *}"

# $(call generate,KIND,PATH): installs what "zrofs generate KIND" prints, under share/.
generate = mkdir -p '$(DESTDIR)$(PREFIX)/share/$(dir $(2))' && \
	'$(TOOL)' generate $(1) >'$(DESTDIR)$(PREFIX)/share/$(2)'

# $(call configure,FILE,FOLDER): installs that file of packaging/ under lib/, with the command's path.
configure = mkdir -p '$(DESTDIR)$(PREFIX)/lib/$(2)' && \
	sed 's,@BINDIR@,$(PREFIX)/bin,' packaging/$(1) >'$(DESTDIR)$(PREFIX)/lib/$(2)/$(1)'

ZSH_COMPLETIONS ?= zsh/site-functions

# Other programs have these names, so they go in a folder that is on nobody's PATH.
LOOK_ALIKES := squashfuse squashfuse_ll erofsfuse fsck.squashfs

install-tool: $(TOOL)
	install -D -m 755 '$(TOOL)' '$(DESTDIR)$(PREFIX)/bin/zrofs'
	$(call generate,man,man/man1/zrofs.1)
	$(call generate,bash,bash-completion/completions/zrofs)
	$(call generate,zsh,$(ZSH_COMPLETIONS)/_zrofs)
	$(call generate,fish,fish/vendor_completions.d/zrofs.fish)
	$(call configure,60-zrofs.rules,udev/rules.d)
	$(call configure,zrofs-profiles.service,systemd/system)
	mkdir -p '$(DESTDIR)$(PREFIX)/libexec/zrofs'
	for name in $(LOOK_ALIKES); do \
		ln -sf ../../bin/zrofs '$(DESTDIR)$(PREFIX)/libexec/zrofs/'$$name || exit; done

install-helpers: install-tool
	mkdir -p '$(DESTDIR)$(SBINDIR)' '$(DESTDIR)$(PREFIX)/share/man/man8'
	for name in mount.zrofs fsck.zrofs; do \
		ln -sf '$(PREFIX)/bin/zrofs' '$(DESTDIR)$(SBINDIR)/'$$name && \
		ln -sf ../man1/zrofs.1 '$(DESTDIR)$(PREFIX)/share/man/man8/'$$name.8 || exit; done

# DKMS, initramfs-tools and dracut look only under /usr, whatever PREFIX says.
DKMS_SOURCE = $(DESTDIR)/usr/src/zrofs-$(VERSION)

install-dkms:
	mkdir -p '$(DKMS_SOURCE)'
	sed 's,^/,,; s,/$$,,' .gitignore | tar -c --exclude-from=- \
		Cargo.toml Kbuild Makefile dkms.conf scripts/check-frames scripts/check-kernel scripts/find-tools.sh src | \
		tar -x --no-same-owner -C '$(DKMS_SOURCE)'

install-hooks:
	install -D packaging/initramfs-tools-hook '$(DESTDIR)/usr/share/initramfs-tools/hooks/zrofs'
	install -D packaging/dracut-module-setup.sh '$(DESTDIR)/usr/lib/dracut/modules.d/90zrofs/module-setup.sh'

deb:
	@packaging/build-debs '$(or $(DEB_DIR),.)'

dist:
	git archive --prefix=zrofs-$(VERSION)/ -o '$(TARBALL)' HEAD

clean:
	+[ ! -d '$(KDIR)' ] || $(KBUILD) clean
	rm -f $(addprefix src/sys/standin/,*.gen *.rlib *.so *.a target.json)
	rm -rf src/frames.gen src/sys/bindings.gen target zrofs-*.tar.gz zrofs*.deb

demo:
	@scripts/demo

# Unexpanded, since a file's name may hold "$".
shell: export ZROFS_IMAGE := $(value IMAGE)
shell:
	@scripts/shell $${ZROFS_IMAGE:+"$$ZROFS_IMAGE"}

test:
	@IMAGES='$(IMAGES)' KERNELS='$(KERNELS)' scripts/test

# Unexpanded, since a regular expression may hold "$".
bench: export ZROFS_FILTER := $(value FILTER)
bench:
	@qemu/bench/run $${ZROFS_FILTER:+"$$ZROFS_FILTER"}

help:
	@echo 'In QEMU, with a toolchain that is fetched and cached:'
	@echo '  demo                    boot the module, mount an image and show its files'
	@echo '  shell [IMAGE=FILE]      a shell in that guest, with FILE mounted on /mnt'
	@echo '  test [IMAGES=DIR]       lints, host tests and guest tests; KERNELS=all is the long suite'
	@echo '  bench [FILTER=REGEX]    compare with the C drivers'
	@echo 'With your own kernel and tools:'
	@echo '  [KDIR=DIR] [FORMATS=..] build zrofs.ko; ROUTE=kernel or ROUTE=standin forces a route'
	@echo '  tool                    build the zrofs command'
	@echo '  install                 both, with DESTDIR and PREFIX (or install-module, install-tool)'
	@echo '  install-helpers         the command, and mount.zrofs and fsck.zrofs in SBINDIR; install has it'
	@echo '  install-dkms            the source, for DKMS; install-hooks adds the module to each initramfs'
	@echo '  deb [DEB_DIR=DIR]       the Debian packages zrofs-dkms and zrofs'
	@echo '  dist, clean'
