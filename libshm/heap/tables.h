/* Which parts of the heap's tables a heap of some size uses. Each table is sized for the capacity,
 * and is used from its start, so the rest of it is a hole in the file. */
#ifndef SHM_HEAP_TABLES_H
#define SHM_HEAP_TABLES_H

#include "heap/heap.h"

/* The header and the tables of clients and threads end here. */
#define FIXED_TABLES_END (THREADS_OFFSET + THREAD_SLOTS * sizeof(struct thread))

/* Span records are counted in steps of this many, so that the tables seldom grow. */
enum { SPAN_RECORD_STEP = 1024 };

/* What the tables must describe. */
struct table_demand {
    uint32_t object_pages, record_pages, spans;
};

struct table {
    uint64_t offset;
    uint64_t bytes;
};

struct tables {
    struct table each[7 + SET_LEVELS];
};

enum { TABLE_COUNT = sizeof(struct tables) / sizeof(struct table) };

/* The open arenas, and the span records in use with room for one more. No process reads or writes a
 * table beyond that, and it grows only under the mheap's lock. */
struct table_demand tables_demand(const struct heap *heap);

/* The leading part of each table that serves the demand. */
struct tables tables_for(const struct heap *heap, struct table_demand demand);

#endif
