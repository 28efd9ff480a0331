/* The heap's hash tables: roots, finalizers and samples. They have no lock.
 *
 * An entry never changes. Adding, replacing or removing one is a single compare-and-swap on its
 * cell, so a killed or stopped process leaves nothing to wait for. Within one table, a cell only
 * ever serves one key. Two threads that add the same key therefore meet at the same cell.
 *
 * A table that runs short of empty cells is replaced. Its cells are frozen, and then copied. A
 * writer that meets a frozen cell does not wait, but makes a copy of its own, and the first copy to
 * be installed wins.
 *
 * A record that is in no table and that no thread has pinned is garbage. Whoever makes it so tries
 * to free it at once. tables_sweep finds those whose shard was busy or whose thread was killed. */
#ifndef SHM_HEAP_TABLE_TABLE_H
#define SHM_HEAP_TABLE_TABLE_H

#include "heap/page/pages.h"

enum { TABLE_SIZE_SHIFT = 32, TABLE_STAMP_SHIFT = 38, TABLE_MAX_KEY = UINT8_MAX };

struct table_key {
    enum table_id table;
    const char *bytes;
    uint32_t length; /* from 1 to TABLE_MAX_KEY */
};

/* The key of an object. It refers to `*ref`, which must outlast it. */
static inline struct table_key table_key_of(enum table_id table, const uint64_t *ref)
{
    return (struct table_key){table, (const char *)ref, sizeof *ref};
}

/* A private copy of what an entry holds. */
struct table_item {
    uint64_t version; /* differs for every entry; 0 if the key is absent, and then so is the rest */
    uint64_t value, detail;
};

/* It writes nothing, so a read-only process may call it. So it may table_each. */
struct table_item table_get(const struct heap *heap, struct table_key key);

typedef void (*table_visitor)(struct table_key key, const struct table_item *item, void *context);

/* Visits a copy of every entry that exists throughout. The key ends with a NUL. False if the table
 * was replaced meanwhile: some entries may then have been missed, and the caller starts again. */
bool table_each(const struct heap *heap, enum table_id table, table_visitor visit, void *context);

struct table_cursor {
    uint64_t cell; /* the next to look at, modulo the table's size */
    bool stop;     /* the visitor sets it to end the walk */
    /* If set, an entry whose cell shows that its detail is 0 is only counted, which is far quicker.
     */
    bool skips_plain;
    uint64_t skipped;
};

/* As table_each, once round the table from a cursor. */
bool table_scan(const struct heap *heap, enum table_id table, struct table_cursor *cursor,
                table_visitor visit, void *context);

enum table_result { TABLE_DONE, TABLE_STALE, TABLE_NO_MEMORY };

/* Gives a key the value and detail of `item`, if its version is still item->version. Only a key
 * that was absent needs room under the limit. `thread` is the caller's slot. */
enum table_result table_put(struct heap *heap, uint32_t thread, struct table_key key,
                            const struct table_item *item);

/* Removes a key, if its version is still `version`. */
enum table_result table_remove(struct heap *heap, uint32_t thread, struct table_key key,
                               uint64_t version);

/* Frees the records that are garbage, except those whose locks are busy. */
void tables_sweep(struct heap *heap);

/* A table as it is now, within bounds. */
struct table_view {
    enum table_id table;
    uint64_t word;           /* table.cells, as it was read */
    _Atomic uint64_t *cells; /* NULL if there are none */
    uint64_t size;
};

struct table_view table_view(const struct heap *heap, enum table_id table);

/* False once the table has been replaced. The view's cells may then be anything. */
static inline bool table_is_current(const struct heap *heap, const struct table_view *view)
{
    return atomic_load(&heap->header->tables[view->table].cells) == view->word;
}

/* One step of a walk: visits a copy of the entry in a cell, if it has one. False if the table has
 * been replaced. */
bool table_visit_cell(const struct heap *heap, const struct table_view *view, uint64_t index,
                      table_visitor visit, void *context);

/* Entries lie in no order, so a walk takes this many cells at a time and starts to fetch all their
 * entries at once. Bit i of `cells` stands for cell first + i. */
enum { TABLE_BATCH = 64 };
void table_prefetch(const struct heap *heap, const struct table_view *view, uint64_t first,
                    uint64_t cells);

/* The record that a cell names, or 0. It also serves for a table's own word. */
static inline uint32_t table_cell_record(uint64_t cell)
{
    return (uint32_t)(cell & (TABLE_CELL_FROZEN - 1));
}

#endif
