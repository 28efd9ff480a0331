/* Objects with contents that can be checked, and workloads made of them. */
#ifndef TESTS_SUPPORT_OBJECTS_H
#define TESTS_SUPPORT_OBJECTS_H

#include "tests/support/support.h"

/* Fills `size` bytes with a pattern that depends on `tag` and on each byte's position. */
void stamp(shm_heap *heap, shm_ref ref, size_t size, uint64_t tag);
bool has_stamp(shm_heap *heap, shm_ref ref, size_t size, uint64_t tag);
bool is_zeroed(shm_heap *heap, shm_ref ref, size_t size);

/* shm_alloc, and shm_new with no references. They must succeed. */
shm_ref stamped_alloc(shm_heap *heap, size_t size, uint64_t tag);
shm_ref stamped_new(shm_heap *heap, size_t size, uint64_t tag);

static inline uint64_t *words_of(shm_heap *heap, shm_ref ref)
{
    return shm_ptr(heap, ref);
}

static inline bool is_live(shm_heap *heap, shm_ref ref)
{
    return shm_lifetime_of(heap, ref) != SHM_LIFETIME_NONE;
}

/* Manual objects linked through their first words. */
struct chain {
    shm_ref head;
    size_t length;
};

/* Allocates `most` objects, or as many as fit: the first refusal must be ENOMEM. */
struct chain chain_alloc(shm_heap *heap, size_t size, size_t most);
void chain_free(shm_heap *heap, shm_ref head);

/* Takes every page that the limit leaves, for manual objects and for roots. */
void fill_to_the_limit(shm_heap *heap);

/* A size up to `largest`, with every order of magnitude as likely as the next. */
size_t random_size(struct random *random, size_t largest);

/* Allocates, checks and frees `count` objects of mixed sizes, a few dozen at a time. */
void churn(shm_heap *heap, uint64_t stream, size_t count);

/* Forces a collection, and gives the number of objects of every lifetime that are left. */
uint64_t live_after_collection(shm_heap *heap);

/* Waits until the broker has reaped all but `count` clients. */
void wait_for_clients(shm_heap *heap, uint64_t count);

/* The heap has no live object, has seen no bad free, and passes `shmstat --check`. */
void require_heap_empty(shm_heap *heap);

#endif
