/* The logs of users' mutexes.
 *
 * A record is labelled with its thread in the transaction that allocates it, so the reaper finds it
 * whenever that thread is killed. A block is linked after it is allocated and unlinked before it is
 * freed. One that a kill leaves in between is garbage once its log has another writer. */
#include "heap/mutex/mutex_log.h"

#include "heap/base/clients.h"
#include "heap/span/interior.h"

/* ---- Records ---- */

static void *record_of_size(const struct heap *heap, uint32_t record, uint32_t bytes)
{
    return record_size(heap, record, RECORD_MUTEX) == bytes ? record_at(heap, record, bytes) : NULL;
}

struct mutex_log *mutex_log_at(const struct heap *heap, uint32_t record)
{
    return record_of_size(heap, record, MUTEX_LOG_BYTES);
}

struct mutex_block *mutex_block_at(const struct heap *heap, uint32_t record)
{
    return record_of_size(heap, record, MUTEX_BLOCK_BYTES);
}

/* `label` is the record's own field for its thread. */
static void free_or_disown(struct heap *heap, uint32_t record, _Atomic uint64_t *label)
{
    struct shard_tx tx;
    if (fixalloc_begin_with(heap, record, RECORD_MUTEX, &tx) &&
        shard_tx_end(&tx, fixalloc_free(&tx, record)))
        return;
    store_release(label, 0);
    atomic_store(&heap->header->orphans, 1);
}

static void describe_owner(const struct heap *heap, struct mutex_log *log)
{
    store_relaxed(&log->client, heap->client);
    store_relaxed(&log->pid, load_relaxed(&client_record(heap, heap->client)->pid));
}

uint32_t mutex_log_new(struct heap *heap, uint64_t owner)
{
    struct shard_tx tx;
    if (!shard_tx_begin(heap, &tx))
        return 0;
    uint32_t record = fixalloc_alloc(&tx, RECORD_MUTEX, MUTEX_LOG_BYTES, PAST_LIMIT);
    if (record) {
        struct mutex_log *log = mutex_record(heap, record);
        store_release(&log->owner, owner);
        store_release(&log->writer, owner);
        store_release(&log->marked_frees, atomic_load(&heap->header->counters.marked_frees));
        describe_owner(heap, log);
    }
    return shard_tx_end(&tx, record != 0) ? record : 0;
}

bool mutex_log_take_over(struct heap *heap, struct mutex_log *log, uint64_t gone, uint64_t owner)
{
    /* Commit point. No identity is used twice, so this cannot succeed on a record that has been
     * freed since the caller looked, however long the caller was stopped. */
    if (!atomic_compare_exchange_strong(&log->owner, &gone, owner))
        return false;
    describe_owner(heap, log);
    return true;
}

void mutex_log_free(struct heap *heap, uint32_t record)
{
    struct mutex_log *log = mutex_record(heap, record);
    store_release(&log->mutex, 0);
    mutex_log_free_blocks(heap, log, 0);
    free_or_disown(heap, record, &log->owner);
}

/* ---- Blocks ---- */

static const struct mutex_block *top_block(const struct heap *heap, const struct mutex_log *log)
{
    uint32_t record = mutex_top_block(load_relaxed(&log->top));
    return record ? mutex_record(heap, record) : NULL;
}

uint32_t mutex_log_depth(const struct heap *heap, const struct mutex_log *log)
{
    const struct mutex_block *block = top_block(heap, log);
    return block ? load_relaxed(&block->depth) : 0;
}

static uint32_t new_block(struct heap *heap, uint32_t log, uint64_t writer, enum limiting limiting)
{
    struct shard_tx tx;
    if (!shard_tx_begin(heap, &tx))
        return 0;
    uint32_t record = fixalloc_alloc(&tx, RECORD_MUTEX, MUTEX_BLOCK_BYTES, limiting);
    if (record) {
        struct mutex_block *block = mutex_record(heap, record);
        store_release(&block->log, log);
        store_release(&block->writer, writer);
    }
    return shard_tx_end(&tx, record != 0) ? record : 0;
}

bool mutex_log_extend(struct heap *heap, uint32_t record, enum limiting limiting)
{
    struct mutex_log *log = mutex_record(heap, record);
    uint64_t top = load_relaxed(&log->top);
    const struct mutex_block *below = top_block(heap, log);
    uint32_t next = below ? 0 : load_relaxed(&log->blocks); /* kept from an earlier transaction */
    if (!next)
        next = new_block(heap, record, load_relaxed(&log->writer), limiting);
    if (!next)
        return false;
    struct mutex_block *block = mutex_record(heap, next);
    store_release(&block->below, top);
    store_release(&block->bytes_below,
                  (below ? load_relaxed(&below->bytes_below) : 0) + (uint32_t)top);
    store_release(&block->depth, mutex_log_depth(heap, log) + 1);
    store_release(&log->blocks, next);
    store_release(&log->top, mutex_top(next, 0));
    return true;
}

void mutex_log_free_blocks(struct heap *heap, struct mutex_log *log, uint32_t kept)
{
    uint32_t number = record_at_offset(heap, heap_offset_of(heap, log));
    for (uint32_t record, above = UINT32_MAX; (record = load_relaxed(&log->blocks));) {
        struct mutex_block *block = mutex_block_at(heap, record);
        uint32_t depth = block ? load_relaxed(&block->depth) : 0;
        if (depth == 0 || depth >= above || load_relaxed(&block->log) != number) {
            heap_damaged(heap, "the blocks of a mutex's log are impossible");
            store_release(&log->blocks, 0);
            return;
        }
        if (depth <= kept)
            return;
        above = depth;
        store_release(&log->blocks, mutex_top_block(load_relaxed(&block->below)));
        free_or_disown(heap, record, &block->writer);
    }
}

void mutex_log_rewind(struct heap *heap, struct mutex_log *log, uint64_t top)
{
    store_release(&log->top, top);
    /* Pairs with the second acquire in mutex_log_each. */
    store_release(&log->uses, load_relaxed(&log->uses) + MUTEX_REWIND);
    mutex_log_free_blocks(heap, log, mutex_log_depth(heap, log));
}

/* ---- Reading ---- */

struct mutex_cursor mutex_cursor_of(const struct heap *heap, uint32_t record)
{
    struct mutex_log *log = mutex_record(heap, record);
    return (struct mutex_cursor){.heap = heap,
                                 .log = log,
                                 .record = record,
                                 .top = load_acquire(&log->top),
                                 .depth = UINT32_MAX};
}

/* Turns to the record that the top lies in. */
static bool enter_record(struct mutex_cursor *cursor)
{
    uint32_t record = mutex_top_block(cursor->top);
    uint32_t used = (uint32_t)cursor->top;
    if (used % sizeof(uint64_t) != 0)
        return false;
    if (!record) {
        cursor->block = NULL;
        cursor->bytes = cursor->log->bytes;
        return used <= sizeof cursor->log->bytes;
    }
    struct mutex_block *block = mutex_block_at(cursor->heap, record);
    uint32_t depth = block ? load_acquire(&block->depth) : 0;
    if (depth == 0 || depth >= cursor->depth || load_acquire(&block->log) != cursor->record)
        return false;
    cursor->block = block;
    cursor->bytes = block->bytes;
    cursor->depth = depth;
    return used <= sizeof block->bytes;
}

static bool is_possible(const struct heap *heap, uint64_t what)
{
    enum mutex_entry_kind kind = mutex_what_kind(what);
    bool is_save = kind == MUTEX_SAVE || kind == MUTEX_SAVE_COLLECTED;
    return kind != 0 && kind < MUTEX_ENTRY_KINDS && is_save == (mutex_what_size(what) > 0) &&
           mutex_what_offset(what) - OBJECTS_OFFSET < heap->capacity;
}

static struct mutex_entry *give_up(struct mutex_cursor *cursor)
{
    cursor->met_nonsense = true;
    return NULL;
}

struct mutex_entry *mutex_cursor_next(struct mutex_cursor *cursor, uint64_t *what)
{
    if (!cursor->bytes && !enter_record(cursor))
        return give_up(cursor);
    while ((uint32_t)cursor->top == 0) {
        if (!cursor->block)
            return NULL;
        cursor->top = load_acquire(&cursor->block->below);
        if (!enter_record(cursor))
            return give_up(cursor);
    }
    uint32_t used = (uint32_t)cursor->top;
    if (used < sizeof(struct mutex_entry))
        return give_up(cursor);
    struct mutex_entry *entry = (struct mutex_entry *)(void *)(cursor->bytes + used) - 1;
    *what = load_acquire(&entry->what);
    uint64_t length = sizeof *entry + round_up(mutex_what_size(*what), sizeof(uint64_t));
    if (length > used || !is_possible(cursor->heap, *what))
        return give_up(cursor);
    cursor->top -= length;
    return entry;
}

/* A rewind frees blocks, through which a walk may have been making its way to the older entries. It
 * follows a wait for memory, so one walk seldom meets more than one. */
void mutex_log_each(const struct heap *heap, uint32_t record, uint32_t use,
                    void (*visit)(const struct mutex_entry *entry, uint64_t what, void *context),
                    void *context)
{
    enum { MOST_WALKS = 16 };
    const struct mutex_log *log = mutex_record(heap, record);
    uint32_t uses = load_acquire(&log->uses);
    for (unsigned walks = 0; uses & use && walks < MOST_WALKS; walks++) {
        struct mutex_cursor cursor = mutex_cursor_of(heap, record);
        const struct mutex_entry *entry;
        for (uint64_t what; (entry = mutex_cursor_next(&cursor, &what));)
            visit(entry, what, context);
        uint32_t before = uses;
        uses = load_acquire(&log->uses);
        if (uses / MUTEX_REWIND == before / MUTEX_REWIND)
            return;
    }
}

void mutex_records_each(const struct heap *heap, uint32_t bytes,
                        void (*visit)(uint32_t record, void *context), void *context)
{
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_MUTEX, page + 1));)
        for (uint32_t unit = 0; unit < RECORDS_PER_PAGE; unit += bytes / RECORD_UNIT)
            if (record_of_size(heap, page * RECORDS_PER_PAGE + unit, bytes))
                visit(page * RECORDS_PER_PAGE + unit, context);
}

struct collected_walk {
    const struct heap *heap;
    void (*visit)(uint64_t ref, void *context);
    void *context;
};

static void visit_entry(const struct mutex_entry *entry, uint64_t what, void *context)
{
    const struct collected_walk *walk = context;
    struct enclosure found;
    if (mutex_what_kind(what) == MUTEX_SAVE_COLLECTED &&
        enclosure_in_span(walk->heap, load_relaxed(&entry->span), mutex_what_offset(what), &found))
        walk->visit(found.start, walk->context);
}

static void visit_collected(uint32_t record, void *context)
{
    const struct collected_walk *walk = context;
    mutex_log_each(walk->heap, record, MUTEX_USES_COLLECTED, visit_entry, context);
}

void mutex_logs_each_collected(const struct heap *heap, void (*visit)(uint64_t ref, void *context),
                               void *context)
{
    mutex_records_each(heap, MUTEX_LOG_BYTES, visit_collected,
                       &(struct collected_walk){heap, visit, context});
}
