/* Which parts of the heap's tables a heap of some size uses. Each table is sized for the capacity,
 * and is used from its start, so the rest of it is a hole in the file. */
#ifndef SHM_HEAP_PAGE_FOOTPRINT_H
#define SHM_HEAP_PAGE_FOOTPRINT_H

#include "heap/base/heap.h"

/* The header and the tables of clients, threads and first holds end here. */
#define FIXED_TABLES_END (FIRST_HOLDS_OFFSET + CLIENT_SLOTS * sizeof(struct first_holds))

/* Span records are counted in steps of this many, so that the tables seldom grow. */
enum { SPAN_RECORD_STEP = 1024 };

/* What the tables must describe. */
struct demand {
    uint32_t object_pages, record_pages, spans;
};

struct file_range {
    uint64_t offset;
    uint64_t bytes;
};

struct footprint {
    struct file_range each[7 + SET_LEVELS];
};

enum { FOOTPRINT_RANGES = sizeof(struct footprint) / sizeof(struct file_range) };

/* The open arenas, and the span records in use with room for one more. No process reads or writes a
 * table beyond that. */
struct demand footprint_demand(const struct heap *heap);

/* The leading part of each table that serves the demand. */
struct footprint footprint_for(const struct heap *heap, struct demand demand);

#endif
