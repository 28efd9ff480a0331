/* A list of all the locks that clients can hold. A chunk's lock counts as its shard's. */
#ifndef SHM_HEAP_BASE_LOCK_LIST_H
#define SHM_HEAP_BASE_LOCK_LIST_H

#include "heap/base/heap.h"

enum {
    MCENTRALS_LOCKS = SPAN_CLASSES * MCENTRAL_LOCKS,
    HEAP_LOCKS = MHEAP_SHARDS + MCENTRALS_LOCKS + 2
};

struct named_lock {
    const struct lock *lock;
    const char *kind; /* "shard", "mcentral", "reaper" or "puncher" */
};

static inline struct named_lock lock_by_number(const struct heap *heap, unsigned number)
{
    const struct heap_header *header = heap->header;
    if (number < MHEAP_SHARDS)
        return (struct named_lock){&header->shards[number].lock, "shard"};
    number -= MHEAP_SHARDS;
    if (number < MCENTRALS_LOCKS)
        return (struct named_lock){
            &header->mcentrals[number / MCENTRAL_LOCKS].locks[number % MCENTRAL_LOCKS], "mcentral"};
    return number == MCENTRALS_LOCKS ? (struct named_lock){&header->reaper, "reaper"}
                                     : (struct named_lock){&header->mheap.punch_lock, "puncher"};
}

#endif
