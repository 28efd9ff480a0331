/* A heap with one of everything. */
#include "tests/crash/damage_targets.h"

#include "client/handle/handle.h"
#include "client/process/current.h"
#include "tests/support/support.h"

enum { NODES = 8, LARGE = 40 << 10, AN_HOUR_MS = 3600000 };

static void add_manual_objects(shm_heap *heap)
{
    for (size_t size = 8; size <= 2 * LARGE; size *= 10) {
        require_ref(shm_alloc(heap, size));
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, size))));
    }
    require_ok(shm_flush(heap));
    mcache_of(heap)->fast.next_sample = 0;
    require_ok(shm_root_set_expiring(heap, "sampled", require_ref(shm_alloc(heap, 1)), AN_HOUR_MS));
    require_ok(shm_free(heap, require_ref(shm_alloc(heap, LARGE))));
    require_ref(shm_region_alloc(shm_region_new(heap), 1));
}

/* Returns a channel, since that is a record which lies among the objects. */
static shm_ref add_collected_objects(shm_heap *heap)
{
    shm_ref chan = require_ref(shm_chan_new(heap, NODES));
    shm_ref table = require_ref(shm_new(heap, LARGE, NODES));
    require_ok(shm_root_set(heap, "table", table));
    for (size_t i = 0; i < NODES; i++) {
        shm_ref node = require_ref(shm_new(heap, (size_t)4 << i, i % 2));
        if (i % 3 == 0)
            require_ok(shm_store(heap, table, i, node));
        else if (i % 3 == 1)
            require_ok(shm_chan_send(heap, chan, node, 0));
        else
            require_ok(shm_set_finalizer(heap, node, chan));
        require_ok(shm_release(heap, node));
    }
    return chan;
}

static void note_lines(struct damage_targets *targets, const char *base, uint64_t from, uint64_t to)
{
    static const char zeroes[CACHE_LINE];
    for (uint64_t line = from; line < to; line += CACHE_LINE) {
        require(targets->count < MAX_DAMAGE_TARGETS);
        if (memcmp(base + line, zeroes, CACHE_LINE) != 0)
            targets->lines[targets->count++] = line;
    }
}

void damage_targets_build(shm_heap *heap, struct damage_targets *targets)
{
    const struct heap *shared = &heap->heap;
    add_manual_objects(heap);
    shm_ref chan = add_collected_objects(heap);
    targets->count = 0;
    /* The mailbox, the mheap and the first shard's undo log matter even where they are zero. */
    for (uint64_t line = 0; line < offsetof(struct heap_header, mcentrals); line += CACHE_LINE)
        targets->lines[targets->count++] = line;
    for (uint64_t line = 0; line < sizeof(struct shard); line += CACHE_LINE)
        targets->lines[targets->count++] = offsetof(struct heap_header, shards) + line;
    note_lines(targets, shared->base, chan, chan + shm_usable_size(heap, chan));
    for (off_t start, end = 0; (start = lseek(shared->fd, end, SEEK_DATA)) >= 0;) {
        end = lseek(shared->fd, start, SEEK_HOLE);
        if ((uint64_t)start - OBJECTS_OFFSET >= shared->capacity)
            note_lines(targets, shared->base, (uint64_t)start, (uint64_t)end);
    }
}
