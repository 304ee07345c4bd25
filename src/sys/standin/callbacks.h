/* SPDX-License-Identifier: GPL-2.0 */
/* The Rust functions that module! defines. */

#ifndef ZROFS_STANDIN_CALLBACKS_H
#define ZROFS_STANDIN_CALLBACKS_H

int zrofs_standin_load(void);
void zrofs_standin_unload(void);

#endif
