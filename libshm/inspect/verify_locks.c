/* Checks of the locks, and of what each shard notes about its shard_tx. */
#include "heap/base/lock.h"
#include "heap/base/lock_list.h"
#include "heap/page/pagealloc.h"
#include "inspect/examine.h"

bool any_shard_is_held(const struct verifier *verifier)
{
    for (unsigned shard = 0; shard < MHEAP_SHARDS; shard++)
        if (lock_holder(&verifier->heap->header->shards[shard].lock))
            return true;
    return false;
}

static bool check_lock(struct verifier *verifier, uint64_t number)
{
    struct named_lock named = lock_by_number(verifier->heap, (unsigned)number);
    uint64_t offset = heap_offset_of(verifier->heap, named.lock);
    uint32_t holder = lock_holder(named.lock);
    if (named.lock->word == 0)
        return true;
    if (!client_id_is_possible(verifier, holder))
        return fault(verifier, "%s lock at %#" PRIx64 ": its word %#x names no client", named.kind,
                     offset, named.lock->word);
    if (verifier->strict && client_is_gone(verifier, holder))
        return fault(verifier, "%s lock at %#" PRIx64 ": client %#x holds it, and is gone",
                     named.kind, offset, holder);
    return true;
}

static bool check_undo_log(struct verifier *verifier, uint64_t number)
{
    /* The mirror's log has been rolled back, so this reads the heap's own. */
    const struct shard *shard = &verifier->live->header->shards[number];
    uint64_t count = load_acquire(&shard->undo.count);
    uint32_t impossible = verifier->mirror.bad_undo_entries[number];
    if (count > UNDO_ENTRIES)
        return fault(verifier, "undo log of shard %" PRIu64 ": it cannot have %" PRIu64 " entries",
                     number, count);
    if (count > 0 && !lock_holder(&shard->lock))
        return fault(verifier,
                     "undo log of shard %" PRIu64 ": it has %" PRIu64
                     " entries, but the lock is free",
                     number, count);
    return !impossible ||
           fault(verifier, "undo log of shard %" PRIu64 ": %u of its entries are impossible",
                 number, impossible);
}

static uint32_t open_chunks(const struct pagealloc *space)
{
    return (pagealloc_opened(space) + CHUNK_PAGES - 1) / CHUNK_PAGES;
}

static bool check_locked_range(struct verifier *verifier, uint64_t number)
{
    const struct shard *shard = &verifier->heap->header->shards[number];
    struct chunk_range range = shard->locked[verifier->space->id];
    if (range.count == 0)
        return true;
    if ((uint64_t)range.first + range.count > open_chunks(verifier->space))
        return fault(verifier,
                     "shard %" PRIu64 ": it cannot have locked %u chunks from chunk %u on", number,
                     range.count, range.first);
    return lock_holder(&shard->lock) ||
           fault(verifier, "shard %" PRIu64 ": it has chunks noted as locked, but its lock is free",
                 number);
}

/* Whoever takes a shard over unlocks only the chunks that it has noted. */
static bool check_chunk_lock(struct verifier *verifier, uint64_t chunk)
{
    const struct pagealloc *space = verifier->space;
    uint32_t word =
        *LOOK(verifier, &space->arenas[chunk / ARENA_CHUNKS].locks[chunk % ARENA_CHUNKS]);
    if (word == 0)
        return true;
    struct chunk_range range = {0};
    if (word <= MHEAP_SHARDS)
        range = verifier->heap->header->shards[word - 1].locked[space->id];
    return chunk - range.first < range.count ||
           fault(verifier, "%s chunk %" PRIu64 ": its lock, %u, names no transaction that has it",
                 space_name(space), chunk, word);
}

static void verify_chunk_locks(struct verifier *verifier, const struct pagealloc *space)
{
    verifier->space = space;
    examine_below(verifier, check_locked_range, MHEAP_SHARDS);
    examine_below(verifier, check_chunk_lock, open_chunks(space));
}

void verify_locks(struct verifier *verifier)
{
    examine_below(verifier, check_undo_log, MHEAP_SHARDS);
    examine_below(verifier, check_lock, HEAP_LOCKS);
    verify_chunk_locks(verifier, &verifier->heap->objects);
    verify_chunk_locks(verifier, &verifier->heap->records);
}
