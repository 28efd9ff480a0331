/* A trace is a file of events: the calls that one program made to malloc and its kin.
 *
 * Objects are named by slots, small numbers that are reused once freed. Objects that the
 * program never freed are still live at the end. */
#ifndef BENCH_TRACE_H
#define BENCH_TRACE_H

#include <stdint.h>

enum trace_call { TRACE_ALLOC, TRACE_CALLOC, TRACE_REALLOC, TRACE_FREE };

enum { TRACE_SLOT_BITS = 30 };

struct trace_event {
    uint32_t slot : TRACE_SLOT_BITS;
    uint32_t call : 2;
    uint32_t size; /* at least 1; for a free, the size that the object had */
};

#endif
