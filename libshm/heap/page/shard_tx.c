/* A shard_tx: one change to the mheap, which commits or is rolled back as a whole. */
#include "heap/page/shard_tx.h"

#include "heap/base/lock.h"
#include "heap/page/charge.h"
#include "heap/page/dirty.h"
#include "heap/page/pagealloc.h"

/* Each shard that is used keeps a few partly filled pages of records. So threads stay spread over
 * the shards only as far as the heap has this much for each. */
#define LIMIT_PER_SHARD ((uint64_t)16 << 20)

/* The shard that this thread tries first. It moves on when it meets another thread there. */
static _Thread_local uint32_t usual_shard;

static _Atomic uint32_t *chunk_lock(const struct pagealloc *space, uint32_t chunk)
{
    return &space->arenas[chunk / ARENA_CHUNKS].locks[chunk % ARENA_CHUNKS];
}

/* The range is noted before any of it is locked, so some of its chunks may be other shards'. Only
 * this shard's holder writes or clears this shard's number, which makes a plain store safe. */
static void unlock_chunks(struct shard_tx *tx, const struct pagealloc *space)
{
    struct chunk_range *range = &tx->shard->locked[space->id];
    uint64_t end = (uint64_t)range->first + range->count;
    if (range->count == 0)
        return;
    end = min_u64(end, (pagealloc_opened(space) + CHUNK_PAGES - 1) / CHUNK_PAGES);
    for (uint32_t chunk = range->first; chunk < end; chunk++)
        if (load_relaxed(chunk_lock(space, chunk)) == tx->number + 1)
            store_release(chunk_lock(space, chunk), 0); /* Pairs with lock_chunk. */
    racy_store(&range->count, 0);
}

static void finish(struct shard_tx *tx, bool commit)
{
    if (commit)
        undo_commit(&tx->shard->undo);
    else if (load_relaxed(&tx->shard->undo.count) != 0)
        undo_rollback(tx->heap, &tx->shard->undo);
    unlock_chunks(tx, &tx->heap->objects);
    unlock_chunks(tx, &tx->heap->records);
}

static bool begin(struct heap *heap, uint32_t number, struct shard_tx *tx,
                  bool (*take)(struct heap *heap, struct lock *lock))
{
    *tx = (struct shard_tx){heap, &heap->header->shards[number], number};
    if (!take(heap, &tx->shard->lock))
        return false;
    /* A dead holder may have left a change half made, and pages dirty that it had yet to count. */
    if (unlikely(load_relaxed(&tx->shard->undo.count) != 0))
        dirty_spoil(heap);
    finish(tx, false);
    return true;
}

bool shard_tx_begin(struct heap *heap, struct shard_tx *tx)
{
    uint32_t first = usual_shard <= heap_limit(heap) / LIMIT_PER_SHARD ? usual_shard : 0;
    for (uint32_t i = 0; i < MHEAP_SHARDS; i++) {
        if (begin(heap, (first + i) % MHEAP_SHARDS, tx, lock_try)) {
            usual_shard = tx->number;
            return true;
        }
    }
    lock_note_busy(&tx->shard->lock);
    return false;
}

bool shard_tx_begin_in(struct heap *heap, uint32_t shard, struct shard_tx *tx)
{
    if (shard >= MHEAP_SHARDS)
        return heap_damaged(heap, "a record belongs to a shard that does not exist");
    return begin(heap, shard, tx, lock_acquire);
}

bool shard_tx_end(struct shard_tx *tx, bool commit)
{
    finish(tx, commit);
    lock_release(&tx->shard->lock);
    return commit;
}

struct committed_pages shards_committed_pages(const struct heap *heap, const struct shard *own)
{
    struct committed_pages committed = {0};
    for (unsigned i = 0; i < MHEAP_SHARDS; i++) {
        struct shard *shard = &heap->header->shards[i];
        const _Atomic uint32_t *in_use = &heap->header->mheap.in_use[i];
        uint32_t now = load_acquire(in_use);
        uint32_t before = shard == own ? now : undo_committed32(heap, &shard->undo, in_use);
        bool has_risen = (int32_t)(now - before) > 0;
        committed.count += has_risen ? before : now;
        committed.left_out = has_risen ? &shard->lock : committed.left_out;
    }
    return committed;
}

static void repair(struct heap *heap, uint32_t shard)
{
    struct shard_tx tx;
    if (lock_is_abandoned(heap, &heap->header->shards[shard].lock) &&
        begin(heap, shard, &tx, lock_try))
        shard_tx_end(&tx, true);
}

void shards_repair(struct heap *heap)
{
    for (uint32_t shard = 0; shard < MHEAP_SHARDS; shard++)
        repair(heap, shard);
}

/* True if a chunk's lock names a shard that has no shard_tx. No wait would end that. */
static bool is_stray_lock(struct heap *heap, const _Atomic uint32_t *lock, uint32_t shard)
{
    struct shard_tx tx;
    if (!begin(heap, shard, &tx, lock_try))
        return false;
    bool is_stray = load_relaxed(lock) == shard + 1;
    shard_tx_end(&tx, true);
    return is_stray;
}

static bool lock_chunk(struct shard_tx *tx, _Atomic uint32_t *lock)
{
    uint32_t holder = 0;
    for (int spin = 0; spin < LOCK_SPINS; spin++) {
        holder = load_relaxed(lock);
        if (holder == 0 && atomic_compare_exchange_strong(lock, &holder, tx->number + 1))
            return true;
        if (holder > MHEAP_SHARDS || holder == tx->number + 1)
            return heap_damaged(tx->heap, "a chunk is locked by no transaction");
        if (spin == 0)
            repair(tx->heap, holder - 1);
        cpu_relax();
    }
    if (is_stray_lock(tx->heap, lock, holder - 1))
        return heap_damaged(tx->heap, "a chunk is locked by no transaction");
    lock_note_busy(&tx->heap->header->shards[holder - 1].lock);
    return false;
}

bool shard_tx_may_reach(struct heap *heap, const _Atomic uint32_t *unpunched, uint32_t end)
{
    struct lock *punch_lock = &heap->header->mheap.punch_lock;
    if (likely(!atomic_load(&punch_lock->word)) || end <= atomic_load(unpunched) ||
        lock_is_abandoned(heap, punch_lock))
        return true;
    lock_note_busy(punch_lock);
    return false;
}

/* Opening an arena takes only a higher bound, because its tables read as all free. */
bool shard_tx_open_pages(struct heap *heap, const struct pagealloc *space, uint32_t end)
{
    uint32_t opened = (uint32_t)min_u64(round_up(end, ARENA_PAGES), space->end);
    if (atomic_load(space->opened) < opened) {
        if (!charge_arenas(heap, space, opened))
            return false;
        atomic_raise(space->opened, opened);
    }
    return shard_tx_may_reach(heap, &heap->header->mheap.unpunched_pages[space->id], end);
}

bool shard_tx_lock_pages(struct shard_tx *tx, const struct pagealloc *space, uint32_t page,
                         uint32_t count, uint32_t *busy_page)
{
    struct chunk_range *range = &tx->shard->locked[space->id];
    uint32_t first = page / CHUNK_PAGES;
    uint32_t end = (page + count - 1) / CHUNK_PAGES + 1;
    unlock_chunks(tx, space);
    if (!shard_tx_open_pages(tx->heap, space, page + count)) {
        if (busy_page)
            *busy_page = space->end;
        return false;
    }
    racy_store(&range->first, first);
    racy_store(&range->count, end - first);
    for (uint32_t chunk = first; chunk < end; chunk++) {
        if (!lock_chunk(tx, chunk_lock(space, chunk))) {
            unlock_chunks(tx, space);
            if (busy_page)
                *busy_page = chunk * CHUNK_PAGES;
            return false;
        }
    }
    return true;
}

bool shard_tx_has_locked(const struct shard_tx *tx, const struct pagealloc *space, uint32_t page)
{
    return load_relaxed(chunk_lock(space, page / CHUNK_PAGES)) == tx->number + 1;
}
