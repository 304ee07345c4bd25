/* SPDX-License-Identifier: GPL-2.0 */
/* What the kernel's decoders take from the kernel's other headers. */

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8;
typedef uint32_t u32;

#define CONFIG_HAVE_EFFICIENT_UNALIGNED_ACCESS 1
#define IS_ENABLED(option) (option)
#define XZ_DEC_MICROLZMA
#define fallthrough __attribute__((fallthrough))
#define memzero(buffer, size) memset(buffer, 0, size)
#define min(a, b) ((a) < (b) ? (a) : (b))
#define min_t(type, a, b) min((type)(a), (type)(b))
#define kmalloc(size, flags) malloc(size)
#define vmalloc malloc
#define kfree free
#define vfree free
