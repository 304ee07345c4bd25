// SPDX-License-Identifier: GPL-2.0
/* The kernel's decoders, called as its filesystems call them, and the loop that is timed. */

#include <linux/xz.h>
#include <linux/zlib.h>

enum codec { ZLIB, DEFLATE, LZMA };

/* Returns the decoded length, or -1. If @partial, a full output is a success. */
typedef long decoder(enum codec codec, bool partial, const u8 *input, size_t input_len,
		     u8 *output, size_t output_len);

decoder kernel_decode;

static long inflate(bool wrapped, bool partial, struct xz_buf *buffers)
{
	static z_stream stream;
	int status;

	if (!stream.workspace)
		stream.workspace = malloc(zlib_inflate_workspacesize());
	stream.next_in = buffers->in;
	stream.avail_in = buffers->in_size;
	stream.next_out = buffers->out;
	stream.avail_out = buffers->out_size;
	zlib_inflateInit2(&stream, wrapped ? MAX_WBITS : -MAX_WBITS);
	status = zlib_inflate(&stream, Z_FINISH);
	if (status != Z_STREAM_END && !(partial && !stream.avail_out))
		return -1;
	return buffers->out_size - stream.avail_out;
}

static long micro_lzma(bool partial, struct xz_buf *buffers)
{
	static struct xz_dec_microlzma *state;

	if (!state)
		state = xz_dec_microlzma_alloc(XZ_SINGLE, 1 << 23);
	xz_dec_microlzma_reset(state, buffers->in_size, buffers->out_size, !partial);
	return xz_dec_microlzma_run(state, buffers) == XZ_STREAM_END ? (long)buffers->out_pos : -1;
}

long kernel_decode(enum codec codec, bool partial, const u8 *input, size_t input_len,
		   u8 *output, size_t output_len)
{
	struct xz_buf buffers = {
		.in = input, .in_size = input_len, .out = output, .out_size = output_len,
	};

	if (codec == LZMA)
		return micro_lzma(partial, &buffers);
	return inflate(codec == ZLIB, partial, &buffers);
}

/* Decodes adjacent streams into adjacent units, and returns whether each filled its unit. */
bool decode_units(decoder *decode, enum codec codec, bool partial, const u8 *input,
		  const size_t *lens, size_t count, u8 *output, size_t unit)
{
	for (size_t i = 0; i < count; input += lens[i++], output += unit)
		if (decode(codec, partial, input, lens[i], output, unit) != (long)unit)
			return false;
	return true;
}
