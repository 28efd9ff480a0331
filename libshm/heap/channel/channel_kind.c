/* Channels, as the marker sees them. */
#include "heap/channel/channel_kind.h"

#include "heap/channel/channel.h"
#include "heap/span/object.h"

/* A batch begins at a cell, counted from the first of those for messages that were put back. */
static void list_references(struct heap *heap, uint64_t ref, uint64_t from,
                            struct reference_batch *batch)
{
    struct object object;
    struct channel_view channel;
    if (object_find(heap, ref, &object) != SHM_LIFETIME_CHANNEL)
        return;
    if (!channel_open(heap, ref, object.size, &channel)) {
        heap_damaged(heap, "a channel has been overwritten");
        return;
    }
    const _Atomic uint64_t *cells = (void *)(heap->base + ref + offsetof(struct channel, returned));
    uint64_t count = RETURNED_CELLS + channel.capacity;
    uint64_t end = min_u64(from + BATCH_REFERENCES, count);
    uint32_t found = 0;
    for (uint64_t i = from; i < end; i++) {
        uint64_t cell = load_acquire(&cells[i]);
        if (cell & CELL_REF_MASK)
            batch->refs[found++] = channel_cell_ref(cell);
    }
    batch->count = found;
    batch->next = end < count ? end : 0;
}

const struct kind channel_kind = {.list_references = list_references};
