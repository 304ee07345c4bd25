/* SPDX-License-Identifier: GPL-2.0 */
/* The tracepoints. trace.c makes them, and shim.c gives them to Rust. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM zrofs

#if !defined(ZROFS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define ZROFS_TRACE_H

#include <linux/fs.h>
#include <linux/string.h>
#include <linux/tracepoint.h>

TRACE_EVENT(zrofs_window,
	TP_PROTO(dev_t dev, u64 ino, u64 offset, u64 len, const char *access),
	TP_ARGS(dev, ino, offset, len, access),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, offset)
		__field(u64, len)
		__array(char, access, 16)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->offset = offset;
		__entry->len = len;
		strscpy_pad(__entry->access, access, sizeof(__entry->access));
	),
	TP_printk("dev=%u:%u ino=%llu offset=%llu len=%llu access=%s",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->ino, __entry->offset,
		  __entry->len, __entry->access)
);

TRACE_EVENT(zrofs_request,
	TP_PROTO(dev_t dev, u16 device, u64 offset, u64 len, const char *purpose),
	TP_ARGS(dev, device, offset, len, purpose),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u16, device)
		__field(u64, offset)
		__field(u64, len)
		__array(char, purpose, 16)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->device = device;
		__entry->offset = offset;
		__entry->len = len;
		strscpy_pad(__entry->purpose, purpose, sizeof(__entry->purpose));
	),
	TP_printk("dev=%u:%u device=%u offset=%llu len=%llu purpose=%s",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->device, __entry->offset,
		  __entry->len, __entry->purpose)
);

TRACE_EVENT(zrofs_decode,
	TP_PROTO(dev_t dev, u64 offset, u32 stored, u32 decoded, u64 nanoseconds),
	TP_ARGS(dev, offset, stored, decoded, nanoseconds),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, offset)
		__field(u32, stored)
		__field(u32, decoded)
		__field(u64, nanoseconds)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->offset = offset;
		__entry->stored = stored;
		__entry->decoded = decoded;
		__entry->nanoseconds = nanoseconds;
	),
	TP_printk("dev=%u:%u offset=%llu stored=%u decoded=%u nanoseconds=%llu",
		  MAJOR(__entry->dev), MINOR(__entry->dev), __entry->offset, __entry->stored,
		  __entry->decoded, __entry->nanoseconds)
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
