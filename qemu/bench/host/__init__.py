# SPDX-License-Identifier: GPL-2.0
"""The benchmark's host side. It plans and records; the agent in qemu/guest does the work.

__main__   the command line, and the order of work
corpus     the source trees, cut from the toolchain and the kernel source, and a Debian root
images     the image recipes
loads      what each load reads, and in which order
rows       the table's rows: an image, a load, a setting and two sides
stages     which rows run on which kernel
guest      booting QEMU, and talking to the agent
uml        booting User-Mode Linux
slow_disk  a disk with added latency
machine    the guest's state: mounts, caches, memory and devices
measure    the method: cold passes, trials of the rival's settings, alternation, checks
fleet      the rows that start containers
starts     the stage that starts programs from a disk with latency
profiles   replaying a profile from user space
heuristics builds of the module that each lack one heuristic
sampler    the profiler
command    the rows that time the zrofs command on the host
fuse       the stage that compares FUSE servers on the host
results    the saved figures
targets    each target, as met or missed
report     the tables and the chart, in the manual and in ../README.md
workspace  paths, builds and the cache
"""
