/* SPDX-License-Identifier: GPL-2.0 */
/* What Rust defines and the shim's static tables point to. */

#ifndef ZROFS_CALLBACKS_H
#define ZROFS_CALLBACKS_H

#include <linux/fs.h>
#include <linux/moduleparam.h>

extern const struct kernel_param_ops zrofs_inflate_ops;
extern const struct super_operations zrofs_cache_operations;

#endif
