/* SPDX-License-Identifier: GPL-2.0 */
/* The Rust functions that the shim's static tables point to. */

#ifndef ZROFS_CALLBACKS_H
#define ZROFS_CALLBACKS_H

struct fs_context;
struct kernel_param;

int zrofs_set_inflate(const char *value, const struct kernel_param *kp);
int zrofs_get_inflate(char *buffer, const struct kernel_param *kp);
int zrofs_init_cache_context(struct fs_context *fc);

#endif
