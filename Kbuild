# SPDX-License-Identifier: GPL-2.0

obj-m := zrofs.o
zrofs-y := src/zrofs.o src/sys/shim.o src/sys/trace.o

zrofs-formats := $(or $(FORMATS),$(notdir $(patsubst %/mod.rs,%,$(wildcard $(src)/src/format/*/mod.rs))))
rustflags-y += $(foreach format,$(zrofs-formats),--cfg 'feature="$(format)"')

include $(src)/src/sys/Kbuild.include
