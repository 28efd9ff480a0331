/* Budgets. */
#include "client/cache/budget.h"

/* More than this helps only a thread that keeps replacing many objects of megabytes. */
#define MAX_BUDGET ((uint64_t)64 << 20)

enum {
    /* This leaves room, within an eighth of the limit, for the other things that idle clients keep:
     * the slot bytes of their spans, their sites and their spare pages of holds. */
    LIMIT_PER_POOL = 12,
    /* A review reads every thread's slot. After a refusal the next one waits for this many requests
     * and one more for each thread, which keeps the cost per request small. */
    REQUESTS_PER_REVIEW = 256,
};

static uint64_t pool_bytes(const struct heap *heap)
{
    return heap_limit(heap) / LIMIT_PER_POOL;
}

static uint64_t drawn_by_others(const struct heap *heap, uint32_t thread)
{
    uint64_t pages = 0;
    for (uint32_t slot = 1, count = heap_thread_count(heap); slot < count; slot++)
        pages += slot == thread ? 0 : atomic_load(&heap->threads[slot].budget);
    return pages * PAGE_BYTES;
}

void budget_set_ceiling(struct budget *budget, const struct heap *heap)
{
    budget->ceiling = min_u64(pool_bytes(heap) / 2, MAX_BUDGET);
}

/* The budget is published first and the sum is checked afterwards. Of two threads that race for the
 * last of the pool, at least one then sees the other's. */
static bool draw(struct heap *heap, uint32_t thread, uint64_t bytes)
{
    atomic_store(&heap->threads[thread].budget, (uint32_t)(bytes / PAGE_BYTES));
    return drawn_by_others(heap, thread) + bytes <= pool_bytes(heap);
}

void budget_review(struct budget *budget, struct heap *heap, uint32_t thread, uint64_t need)
{
    uint64_t pool = pool_bytes(heap);
    uint64_t others = min_u64(drawn_by_others(heap, thread), pool);
    budget_set_ceiling(budget, heap);
    uint64_t bytes = min_u64(min_u64(2 * need, (pool - others) / 2), MAX_BUDGET);
    /* The second half of the pool is for threads that have shown themselves busy, by going on after
     * a refusal. Workers that allocate a little and then sleep cannot use it up. */
    if (others > pool / 2 && !budget->refused)
        bytes = min_u64(bytes, budget->bytes);
    bytes -= bytes % PAGE_BYTES;
    if (bytes <= budget->bytes || draw(heap, thread, bytes))
        budget->bytes = bytes;
    budget->refused = budget->bytes < need;
    budget->wait = budget->refused ? REQUESTS_PER_REVIEW + heap_thread_count(heap) : 0;
}

void budget_return(const struct budget *budget, struct thread *slot, uint64_t kept)
{
    uint32_t pages = (uint32_t)(max_u64(budget->bytes, kept) / PAGE_BYTES);
    if (load_relaxed(&slot->budget) != pages)
        store_release(&slot->budget, pages);
}
