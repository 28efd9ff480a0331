/* Holds: the collected objects that this process keeps alive.
 *
 * The collector needs to know only which objects are held, so shared memory has one cell for each,
 * written with one store and never moved. The counts, and the index from an object to its cell, are
 * private. Callers hold the handle's mutex, or are the only thread that can reach the handle. */
#ifndef SHM_CLIENT_HANDLE_HOLDS_H
#define SHM_CLIENT_HANDLE_HOLDS_H

#include <shm/shm.h>

#include "heap/heap.h"

struct hold {
    shm_ref ref; /* 0 in an empty entry */
    uint32_t cell;
    uint32_t count;
};

struct holds {
    struct hold *index; /* open addressing, at most half full */
    size_t index_size;  /* 0 or a power of two */
    size_t count;
    uint32_t *pages; /* records of kind RECORD_HOLDS; cell c is in pages[c / HOLDS_PER_PAGE] */
    size_t page_count;
    uint32_t *free_cells; /* a stack of the page_count * HOLDS_PER_PAGE - count empty cells */
    size_t page_room;     /* pages that those two arrays have room for */
};

/* Makes sure that holds_add will find room for a new object. False with the error set. */
bool holds_reserve(struct holds *holds, struct heap *heap);

/* These two run the write barrier, so they are called inside a section. They fail, with the error
 * set, only for a count that would overflow and for an object that is not held. */
int holds_add(struct holds *holds, struct heap *heap, shm_ref ref);
int holds_drop(struct holds *holds, struct heap *heap, shm_ref ref);

/* Drops every hold, and frees all memory. */
void holds_discard(struct holds *holds, struct heap *heap);

/* Copies the cells to new pages of a child that is about to be forked; inside a section. *pages is
 * for holds_move_to in the child, and then for free. */
bool holds_copy_for(const struct holds *holds, struct heap *heap, uint32_t client,
                    uint32_t **pages);
void holds_move_to(struct holds *holds, const uint32_t *pages);

/* In a fork child for which no copy was made: holds again whatever has not been collected yet. */
void holds_republish(struct holds *holds, struct heap *heap);

#endif
