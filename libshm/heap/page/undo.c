/* The undo log. */
#include "heap/page/undo.h"

#include "heap/page/pagealloc.h"

static void log_entry(struct shard_tx *tx, enum undo_kind kind, uint64_t offset, uint64_t value)
{
    struct undo_log *log = &tx->shard->undo;
    /* The longest shard_tx, which makes a small span and a page for its slot bytes, has under 20
     * entries. The bound matters only if the count is overwritten meanwhile. */
    uint64_t count = min_u64(load_relaxed(&log->count), UNDO_ENTRIES - 1);
    racy_store(&log->entries[count].place, offset << UNDO_KIND_BITS | kind);
    racy_store(&log->entries[count].value, value);
    /* Pairs with the load in undo_rollback. */
    store_release(&log->count, count + 1);
    atomic_signal_fence(memory_order_seq_cst);
}

void undo_store32(struct shard_tx *tx, void *place, uint32_t value)
{
    log_entry(tx, UNDO_WORD32, heap_offset_of(tx->heap, place), racy_load((uint32_t *)place));
    racy_store((uint32_t *)place, value);
}

void undo_store64(struct shard_tx *tx, void *place, uint64_t value)
{
    log_entry(tx, UNDO_WORD64, heap_offset_of(tx->heap, place), racy_load((uint64_t *)place));
    racy_store((uint64_t *)place, value);
}

void undo_take_pages(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count)
{
    log_entry(tx, UNDO_PAGES_TAKEN, pagealloc_offset(space, page), count);
    pagealloc_set_taken(space, page, count);
}

void undo_free_pages(struct shard_tx *tx, struct pagealloc *space, uint32_t page, uint32_t count)
{
    log_entry(tx, UNDO_PAGES_FREED, pagealloc_offset(space, page), count);
    pagealloc_set_free(space, page, count);
}

void undo_commit_by_store32(struct shard_tx *tx, void *place, uint32_t value)
{
    log_entry(tx, UNDO_COMMIT32, heap_offset_of(tx->heap, place), value);
    racy_store((uint32_t *)place, value);
}

uint32_t undo_committed32(const struct heap *heap, const struct undo_log *log,
                          const _Atomic uint32_t *place)
{
    uint64_t wanted = heap_offset_of(heap, place) << UNDO_KIND_BITS | UNDO_WORD32;
    for (uint64_t i = 0, count = min_u64(load_acquire(&log->count), UNDO_ENTRIES); i < count; i++)
        if (racy_load(&log->entries[i].place) == wanted)
            return (uint32_t)racy_load(&log->entries[i].value);
    /* The word is read last, because a rollback restores it before it drops the entry. */
    return load_acquire(place);
}

void undo_commit(struct undo_log *log)
{
    store_release(&log->count, 0);
    atomic_signal_fence(memory_order_seq_cst);
}

/* The log never names a word among the objects, or in the header's identity. */
static bool is_record_word(const struct heap *heap, uint64_t offset, uint64_t width)
{
    bool among_objects = offset - OBJECTS_OFFSET < heap->capacity;
    return offset % width == 0 && offset >= sizeof(struct identity) && offset < heap->bytes &&
           !among_objects;
}

static bool undo_entry(struct heap *heap, struct undo_entry entry)
{
    uint64_t offset = entry.place >> UNDO_KIND_BITS;
    uint64_t kind = entry.place & UNDO_KIND_MASK;
    uint32_t page = 0;
    struct pagealloc *space = pagealloc_locate(heap, offset, entry.value, &page);

    if (kind == UNDO_WORD32 && is_record_word(heap, offset, sizeof(uint32_t)))
        racy_store((uint32_t *)(heap->base + offset), (uint32_t)entry.value);
    else if (kind == UNDO_WORD64 && is_record_word(heap, offset, sizeof(uint64_t)))
        racy_store((uint64_t *)(heap->base + offset), entry.value);
    else if (kind == UNDO_PAGES_TAKEN && space)
        pagealloc_set_free(space, page, (uint32_t)entry.value);
    else if (kind == UNDO_PAGES_FREED && space)
        pagealloc_set_taken(space, page, (uint32_t)entry.value);
    else
        return kind == UNDO_COMMIT32 && is_record_word(heap, offset, sizeof(uint32_t));
    return true;
}

static bool has_committed(const struct heap *heap, struct undo_entry last)
{
    uint64_t offset = last.place >> UNDO_KIND_BITS;
    return (last.place & UNDO_KIND_MASK) == UNDO_COMMIT32 &&
           is_record_word(heap, offset, sizeof(uint32_t)) &&
           racy_load((uint32_t *)(heap->base + offset)) == last.value;
}

void undo_rollback(struct heap *heap, struct undo_log *log)
{
    uint64_t count = load_acquire(&log->count);
    if (count > UNDO_ENTRIES) {
        heap_damaged(heap, "the undo log is longer than it can be");
        count = 0;
    }
    if (count > 0 && has_committed(heap, log->entries[count - 1]))
        count = 0;
    for (; count > 0; count--) {
        if (!undo_entry(heap, log->entries[count - 1]))
            heap_damaged(heap, "the undo log has an impossible entry");
        store_release(&log->count, count - 1);
    }
    undo_commit(log);
}
