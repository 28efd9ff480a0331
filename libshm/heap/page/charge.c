/* Charging pages before they are used. */
#include "heap/page/charge.h"

#include <errno.h>
#include <unistd.h>

#include "heap/page/footprint.h"
#include "heap/page/pagealloc.h"
#include "os/error.h"
#include "os/mem.h"

static bool charge_range(struct heap *heap, uint64_t offset, uint64_t bytes)
{
    if (bytes == 0)
        return true;
    int saved = errno;
    bool charged = mem_charge(heap_fd(heap), heap->base, offset, bytes);
    errno = saved;
    return charged;
}

/* Charges what the tables need for `demand`, beyond what they use now. */
static bool charge_growth(struct heap *heap, struct demand demand)
{
    struct footprint old = footprint_for(heap, footprint_demand(heap));
    struct footprint new = footprint_for(heap, demand);
    for (unsigned i = 0; i < FOOTPRINT_RANGES; i++) {
        uint64_t used = min_u64(old.each[i].bytes, new.each[i].bytes);
        if (!charge_range(heap, new.each[i].offset + used, new.each[i].bytes - used))
            return false;
    }
    return true;
}

int charge_start(struct heap *heap)
{
    if (heap->file_backed || !mem_overcommit_is_strict())
        return 0;
    /* Making a huge page touches memory that no one has taken. */
    atomic_store(&heap->header->huge_page_limit, 0);
    /* Killed after this store, the next broker charges the tables. */
    atomic_store(&heap->header->charges_ahead, 1);

    struct footprint tables = footprint_for(heap, footprint_demand(heap));
    bool charged = charge_range(heap, 0, FIXED_TABLES_END);
    for (unsigned i = 0; charged && i < FOOTPRINT_RANGES; i++)
        charged = charge_range(heap, tables.each[i].offset, tables.each[i].bytes);
    return charged ? 0
                   : error_set(ENOMEM, "the host's commit limit (vm.overcommit_memory=2) leaves no "
                                       "room for the heap's tables; free some memory or add swap");
}

bool charge_pages(struct heap *heap, const struct pagealloc *space, uint32_t page, uint32_t count)
{
    uint64_t offset = pagealloc_offset(space, page), bytes = count * PAGE_BYTES;
    if (!charge_is_needed(heap) || charge_range(heap, offset, bytes))
        return true;

    /* The part that was charged is all the room that the host had, so give it back at once. Pages
     * of records stay, for the reason given in punch.h. */
    uint64_t unit = (uint64_t)getpagesize();
    uint64_t start = round_up(offset, unit), end = (offset + bytes) / unit * unit;
    if (space == &heap->objects && start < end)
        mem_unused(heap_fd(heap), start, end - start);
    return false;
}

bool charge_arenas(struct heap *heap, const struct pagealloc *space, uint32_t end)
{
    if (!charge_is_needed(heap))
        return true;
    struct demand demand = footprint_demand(heap);
    *(space == &heap->objects ? &demand.object_pages : &demand.record_pages) = end;
    return charge_growth(heap, demand);
}

bool charge_span_record(struct heap *heap)
{
    if (!charge_is_needed(heap))
        return true;
    struct demand demand = footprint_demand(heap);
    demand.spans = (uint32_t)round_up(heap_span_count(heap) + 2, SPAN_RECORD_STEP);
    return charge_growth(heap, demand);
}
