/* Giving free pages back to the kernel. */
#include "heap/page/punch.h"

#include <errno.h>
#include <unistd.h>

#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/page/memlock.h"
#include "os/mem.h"

uint32_t pages_per_kernel_page(void)
{
    return max_u32((uint32_t)getpagesize() >> PAGE_SHIFT, 1);
}

uint32_t punch_next_run(const struct pagealloc *space, uint32_t *page, uint32_t end)
{
    uint32_t unit = pages_per_kernel_page();
    for (uint32_t count; *page < end && (count = pagealloc_next_free(space, page)) > 0;) {
        uint32_t run_end = min_u32(*page + count, end) / unit * unit;
        uint32_t start = (uint32_t)round_up(*page, unit);
        *page = start < run_end ? start : *page + count;
        if (start < run_end)
            return run_end - start;
    }
    return 0;
}

/* A program may close the descriptor at any moment, and open a file of its own under that number.
 * So a client goes through its mapping, unless it has locked that. */
static bool punch(struct heap *heap, uint64_t offset, uint64_t bytes)
{
    if (heap->file_backed)
        return mem_unused_keep_blocks(heap_fd(heap), offset, bytes);
    return (heap->client % CLIENT_SLOTS != BROKER_SLOT &&
            mem_unused_mapped(heap->base + offset, bytes)) ||
           mem_unused(heap_fd(heap), offset, bytes);
}

uint32_t punch_locked_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end)
{
    uint32_t cleaned = 0;
    if (memlock_covers(heap, space, page))
        return 0;
    int saved = errno;
    for (uint32_t count; (count = punch_next_run(space, &page, end)) > 0; page += count) {
        if (punch(heap, pagealloc_offset(space, page), count * PAGE_BYTES)) {
            cleaned += pagealloc_count_dirty(space, page, page + count);
            pagealloc_set_clean(space, page, count);
        }
    }
    errno = saved;
    return cleaned;
}

bool punch_begin(struct heap *heap, const struct pagealloc *space, uint32_t page,
                 struct shard_tx *tx)
{
    /* Allocations try the first shards first, so the last is seldom in anyone's way. */
    bool last_is_free = !lock_holder(&heap->header->shards[MHEAP_SHARDS - 1].lock);
    if (!(last_is_free && shard_tx_begin_in(heap, MHEAP_SHARDS - 1, tx)) &&
        !shard_tx_begin(heap, tx))
        return false;
    return shard_tx_lock_pages(tx, space, page, 1, NULL) || shard_tx_end(tx, false);
}

bool punch_pages(struct heap *heap, struct pagealloc *space, uint32_t page, uint32_t end)
{
    struct shard_tx tx;
    if (!punch_begin(heap, space, page, &tx))
        return false;
    punch_locked_pages(heap, space, page, end);
    return shard_tx_end(&tx, true);
}
