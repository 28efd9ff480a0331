/* Roots. */
#include "heap/roots.h"

#include <string.h>

#include "heap/barrier.h"
#include "heap/fixalloc.h"
#include "heap/gc.h"
#include "heap/hash.h"
#include "heap/heap_clock.h"
#include "heap/lock.h"
#include "heap/undo.h"
#include "os/futex.h"

enum { SMALLEST_TABLE_LOG = PAGE_SHIFT - 3 }; /* one page of cells */

/* Where a search for a name ended. */
struct place {
    _Atomic uint64_t *cell; /* the root's, else the first that could take it, else NULL */
    uint64_t word;          /* what the cell held */
    struct root *root;      /* NULL if absent */
};

static uint32_t record_in(uint64_t word)
{
    return (uint32_t)word;
}

static bool table_is_current(const struct heap *heap, const struct root_table *table)
{
    return load_acquire(&heap->header->roots.table) == table->word;
}

struct root_table roots_table(const struct heap *heap)
{
    /* This load is sequentially consistent, like gc_state. So the collector can see that the
     * caller's section is open before the caller reads any root. */
    struct root_table table = {.word = atomic_load(&heap->header->roots.table)};
    if (table.word == 0)
        return table;
    uint64_t log = table.word % ((uint64_t)1 << ROOT_TABLE_STAMP_SHIFT) >> ROOT_TABLE_SIZE_SHIFT;
    if (log < 32)
        table.cells = record_at(heap, record_in(table.word), sizeof(uint64_t) << log);
    if (table.cells)
        table.size = (uint64_t)1 << log;
    else
        heap_damaged(heap, "the table of roots is out of bounds");
    return table;
}

/* The record that a cell names, and the length of its name. Its memory may be being reused. */
static struct root *root_in(const struct heap *heap, uint64_t word, uint32_t *length)
{
    struct root *root = record_in(word) ? record_at(heap, record_in(word), sizeof *root) : NULL;
    *length = root ? racy_load(&root->length) : 0;
    if (*length == 0 || *length > SHM_ROOT_NAME_MAX)
        return NULL;
    return record_at(heap, record_in(word), sizeof *root + *length + 1);
}

static bool has_name(const struct root *root, const char *name, uint32_t length)
{
    for (uint32_t i = 0; i < length; i++)
        if (racy_load(&root->name[i]) != name[i])
            return false;
    return true;
}

static struct place search(const struct heap *heap, const struct root_table *table,
                           const char *name)
{
    uint32_t length = (uint32_t)strlen(name);
    uint32_t hash = (uint32_t)hash_bytes(name, length);
    struct place vacancy = {0};
    for (uint64_t step = 0; step < table->size; step++) {
        _Atomic uint64_t *cell = &table->cells[(hash + step) & (table->size - 1)];
        uint64_t word = load_acquire(cell);
        /* In a table that was freed, the word may name a page that no one may touch yet. */
        if (!table_is_current(heap, table))
            break;
        uint32_t found_length = 0;
        struct root *root = root_in(heap, word, &found_length);
        if (root && found_length == length && racy_load(&root->hash) == hash &&
            has_name(root, name, length))
            return (struct place){cell, word, root};
        if (!vacancy.cell && record_in(word) == 0)
            vacancy = (struct place){cell, word, NULL};
        if (word == 0)
            break;
    }
    return vacancy;
}

shm_ref roots_get(const struct heap *heap, const char *name)
{
    /* The loop repeats only if a writer has finished a change meanwhile, so it never waits for
     * one. */
    for (;;) {
        struct root_table table = roots_table(heap);
        struct place place = search(heap, &table, name);
        shm_ref value = 0;
        if (place.root && !heap_clock_passed(heap, load_acquire(&place.root->expires_at)))
            value = load_acquire(&place.root->value);
        if ((!place.root || load_acquire(place.cell) == place.word) &&
            table_is_current(heap, &table))
            return value;
    }
}

bool roots_each(const struct heap *heap, void (*visit)(const struct root_copy *root, void *context),
                void *context)
{
    struct root_table table = roots_table(heap);
    for (uint64_t i = 0; i < table.size; i++) {
        uint64_t word = load_acquire(&table.cells[i]);
        if (record_in(word) == 0)
            continue;
        if (!table_is_current(heap, &table)) /* as in search */
            return false;
        struct root_copy copy = {.record = record_in(word)};
        uint32_t length = 0;
        const struct root *root = root_in(heap, word, &length);
        if (root) {
            copy.value = load_acquire(&root->value);
            copy.expires_at = load_acquire(&root->expires_at);
            copy.expired = heap_clock_passed(heap, copy.expires_at);
            for (uint32_t at = 0; at < length; at++)
                copy.name[at] = racy_load(&root->name[at]);
        }
        bool stable = load_acquire(&table.cells[i]) == word;
        if (!table_is_current(heap, &table))
            return false;
        if (stable && root)
            visit(&copy, context);
        else if (stable)
            heap_damaged(heap, "a root's record is impossible");
    }
    return table_is_current(heap, &table);
}

/* ---- Writing, under the roots' lock ---- */

static bool is_published(const struct heap *heap, uint32_t record)
{
    struct root_table table = roots_table(heap);
    bool found = record_in(table.word) == record;
    for (uint64_t i = 0; i < table.size && !found; i++)
        found = record_in(load_relaxed(&table.cells[i])) == record;
    return found;
}

/* Frees the record that an entry of `in_doubt` names, and clears the entry. After a writer's death,
 * pass `must_look`, so that a record that was published is kept. A live writer knows that its
 * record is not published. If the mheap's lock cannot be had, the entry stays for the next holder
 * of the roots' lock. */
static bool resolve_doubt(struct heap *heap, uint32_t *doubt, bool must_look)
{
    if (!mheap_lock(heap))
        return false;
    uint32_t record = *doubt;
    if (record && !(must_look && is_published(heap, record)) && !fixalloc_free(heap, record))
        undo_rollback(heap);
    undo_store32(heap, doubt, 0);
    mheap_unlock(heap);
    return true;
}

static bool lock_roots(struct heap *heap)
{
    struct roots *roots = &heap->header->roots;
    if (!lock_acquire(heap, &roots->lock))
        return false;
    /* A dead writer may have cleared `in_doubt` in a transaction that is yet to be rolled back. So
     * empty entries count only if no transaction is open. */
    bool suspect = load_acquire(&heap->header->mheap.undo.count) != 0 ||
                   racy_load(&roots->in_doubt[0]) || racy_load(&roots->in_doubt[1]);
    if (!suspect || (resolve_doubt(heap, &roots->in_doubt[0], true) &&
                     resolve_doubt(heap, &roots->in_doubt[1], true)))
        return true;
    lock_release(heap, &roots->lock);
    return false;
}

/* Allocates a root of `bytes`, or a table of `pages`, and notes the record in in_doubt[0]. */
static uint32_t allocate_in_doubt(struct heap *heap, size_t bytes, uint32_t pages)
{
    if (!mheap_lock(heap))
        return 0;
    uint32_t record =
        pages ? fixalloc_alloc_root_table(heap, pages) : fixalloc_alloc(heap, RECORD_ROOT, bytes);
    if (record)
        undo_store32(heap, &heap->header->roots.in_doubt[0], record);
    else
        undo_rollback(heap);
    mheap_unlock(heap);
    return record;
}

/* Skips 0 and 1, so that a cell with a stamp is never empty or a tombstone. */
static uint64_t next_stamp(struct roots *roots)
{
    roots->stamp = max_u32(roots->stamp + 1, 2);
    return roots->stamp;
}

static void copy_cells(const struct heap *heap, const struct root_table *from,
                       _Atomic uint64_t *cells, uint64_t size)
{
    record_clear(cells, size * sizeof *cells);
    for (uint64_t i = 0; i < from->size; i++) {
        uint64_t word = load_relaxed(&from->cells[i]);
        uint32_t length = 0;
        const struct root *root = root_in(heap, word, &length);
        if (!root)
            continue;
        uint64_t at = root->hash & (size - 1);
        while (load_relaxed(&cells[at]) != 0)
            at = (at + 1) & (size - 1);
        store_release(&cells[at], word);
    }
}

/* Replaces the table by one that has no tombstones and is at most half full. */
static bool rebuild_table(struct heap *heap)
{
    struct roots *roots = &heap->header->roots;
    struct root_table old = roots_table(heap);
    uint32_t live = 0;
    for (uint64_t i = 0; i < old.size; i++)
        live += record_in(load_relaxed(&old.cells[i])) != 0;
    uint64_t log = SMALLEST_TABLE_LOG;
    while ((uint64_t)1 << log < 2 * (uint64_t)live)
        log++;

    uint32_t record = allocate_in_doubt(heap, 0, 1U << (log - SMALLEST_TABLE_LOG));
    if (!record)
        return false;
    copy_cells(heap, &old, record_at(heap, record, sizeof(uint64_t) << log), (uint64_t)1 << log);
    racy_store(&roots->in_doubt[1], record_in(old.word));
    /* Commit point. Pairs with the load in roots_table. */
    store_release(&roots->table, next_stamp(roots) << ROOT_TABLE_STAMP_SHIFT |
                                     log << ROOT_TABLE_SIZE_SHIFT | record);
    racy_store(&roots->cells_used, live);
    racy_store(&roots->in_doubt[0], 0);
    resolve_doubt(heap, &roots->in_doubt[1], false);
    return true;
}

static void note_expiry(struct heap *heap, uint64_t expires_at)
{
    _Atomic uint64_t *next = &heap->header->roots.next_expiry;
    uint64_t seen = atomic_load(next);
    while (expires_at && (seen == 0 || expires_at < seen) &&
           !atomic_compare_exchange_weak(next, &seen, expires_at)) {
    }
}

static enum root_result add_root(struct heap *heap, const struct root_change *change)
{
    struct roots *roots = &heap->header->roots;
    if (roots->cells_used >= roots_table(heap).size / 4 * 3 && !rebuild_table(heap))
        return ROOT_NO_MEMORY;
    struct root_table table = roots_table(heap);
    struct place place = search(heap, &table, change->name);
    uint32_t length = (uint32_t)strlen(change->name);
    size_t bytes = sizeof(struct root) + length + 1;
    uint32_t record = place.cell ? allocate_in_doubt(heap, bytes, 0) : 0;
    if (!record)
        return ROOT_NO_MEMORY;

    struct root *root = record_at(heap, record, bytes);
    store_release(&root->value, change->desired);
    store_release(&root->expires_at, change->expires_at);
    racy_store(&root->hash, (uint32_t)hash_bytes(change->name, length));
    racy_store(&root->length, length);
    for (uint32_t i = 0; i < length; i++)
        racy_store(&root->name[i], change->name[i]);
    if (place.word == 0)
        racy_store(&roots->cells_used, roots->cells_used + 1);
    /* Commit point. Pairs with the acquire in search. */
    store_release(place.cell, next_stamp(roots) << ROOT_CELL_STAMP_SHIFT | record);
    racy_store(&roots->in_doubt[0], 0);
    return ROOT_CHANGED;
}

static void remove_root(struct heap *heap, const struct root_table *table,
                        const struct place *place)
{
    struct roots *roots = &heap->header->roots;
    uint64_t next = (uint64_t)(place->cell - table->cells + 1) & (table->size - 1);
    bool ends_a_chain = load_relaxed(&table->cells[next]) == 0;
    racy_store(&roots->in_doubt[0], record_in(place->word));
    /* Commit point. */
    store_release(place->cell, ends_a_chain ? 0 : ROOT_TOMBSTONE);
    if (ends_a_chain)
        racy_store(&roots->cells_used, roots->cells_used - 1);
    resolve_doubt(heap, &roots->in_doubt[0], false);
}

static enum root_result change_locked(struct heap *heap, struct root_change *change)
{
    struct root_table table = roots_table(heap);
    struct place place = search(heap, &table, change->name);
    shm_ref stored = place.root ? load_relaxed(&place.root->value) : 0;
    bool expired = place.root && heap_clock_passed(heap, load_relaxed(&place.root->expires_at));
    change->previous = expired ? 0 : stored;
    if (change->conditional && change->previous != change->expected)
        return ROOT_MISMATCH;

    gc_write_barrier(heap, stored, change->desired);
    if (place.root && (expired || !change->desired)) {
        remove_root(heap, &table, &place);
        place.root = NULL;
    }
    if (!place.root)
        return change->desired ? add_root(heap, change) : ROOT_CHANGED;
    /* Commit point; killed just after it, the new value keeps the old expiry. Pairs with the
     * acquire in roots_get. */
    store_release(&place.root->value, change->desired);
    store_release(&place.root->expires_at, change->expires_at);
    return ROOT_CHANGED;
}

enum root_result roots_change(struct heap *heap, struct root_change *change)
{
    struct roots *roots = &heap->header->roots;
    if (!lock_roots(heap))
        return ROOT_HELD_UP;
    note_expiry(heap, change->expires_at);
    enum root_result result = change_locked(heap, change);
    lock_release(heap, &roots->lock);

    /* A waiter with a read-only mapping cannot record that it is asleep, so every addition calls
     * the kernel to wake any. */
    if (result == ROOT_CHANGED && change->desired && !change->previous) {
        atomic_fetch_add(&roots->additions, 1);
        futex_wake_all(&roots->additions);
    }
    return result;
}

bool roots_settle(struct heap *heap)
{
    if (!lock_roots(heap))
        return false;
    lock_release(heap, &heap->header->roots.lock);
    return true;
}

struct expiry_pass {
    struct heap *heap;
    bool held_up;
};

static void expire_root(const struct root_copy *root, void *context)
{
    struct expiry_pass *pass = context;
    struct root_change removal = {.name = root->name, .conditional = true};
    if (!root->expired)
        note_expiry(pass->heap, root->expires_at);
    else if (!pass->held_up && roots_change(pass->heap, &removal) == ROOT_HELD_UP)
        pass->held_up = true;
}

bool roots_expire(struct heap *heap)
{
    /* Under the lock, no writer is between noting an expiry and publishing its root. */
    if (!lock_roots(heap))
        return false;
    atomic_store(&heap->header->roots.next_expiry, 0);
    lock_release(heap, &heap->header->roots.lock);

    struct expiry_pass pass = {.heap = heap};
    bool complete = roots_each(heap, expire_root, &pass) && !pass.held_up;
    if (!complete)
        note_expiry(heap, heap_clock_now(heap));
    return complete;
}
