/* Budgets: how much a thread's mcache may keep from the others.
 *
 * Only its owner can give a span back, and any thread may go idle or be stopped for good. So all
 * budgets are drawn from one pool, which is a twelfth of the limit. A thread draws only as its
 * cache grows, and never more than half of what the others have left. One that is refused still
 * works, more slowly, by taking a single-use span for each allocation.
 *
 * The pool is not a counter, which a kill could leave wrong. It is the sum of the budgets in the
 * threads' slots. */
#ifndef SHM_CLIENT_CACHE_BUDGET_H
#define SHM_CLIENT_CACHE_BUDGET_H

#include "heap/base/heap.h"

struct budget {
    uint64_t bytes;   /* the most that the mcache may keep */
    uint64_t ceiling; /* the most that that could be if the thread were alone */
    uint32_t wait;    /* requests to refuse before the next review */
    bool refused;     /* the latest review gave less than was needed */
};

/* Sets the ceiling from the heap's limit. */
void budget_set_ceiling(struct budget *budget, const struct heap *heap);

/* Chooses a budget for a cache that is to hold `need` bytes. It may be lower than before. The
 * caller then evicts what does not fit, and calls budget_return. */
void budget_review(struct budget *budget, struct heap *heap, uint32_t thread, uint64_t need);

/* Gives the pool back what is neither in the budget nor among the `kept` bytes of the cache. */
void budget_return(const struct budget *budget, struct thread *slot, uint64_t kept);

#endif
