// SPDX-License-Identifier: GPL-2.0
/* Makes the tracepoints, apart from shim.c, so that bindgen never sees their code. */

#define CREATE_TRACE_POINTS
#include "trace.h"
