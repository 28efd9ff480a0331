/* The table of holds: the collected objects that this process keeps alive. A busy thread keeps its
 * latest holds elsewhere; see quick_holds.h.
 *
 * The collector needs to know only which objects are held, so shared memory has one cell for each,
 * written with one store. The first few cells lie beside the client's slot, so that a worker with
 * few holds takes nothing from the limit. The rest lie in pages. The counts, and the index from an
 * object to its cell, are private. Callers hold the handle's mutex, or are the only thread that can
 * reach the handle. */
#ifndef SHM_CLIENT_HANDLE_HOLDS_H
#define SHM_CLIENT_HANDLE_HOLDS_H

#include <shm/shm.h>

#include "heap/base/heap.h"

struct hold {
    shm_ref ref; /* 0 in an empty entry */
    uint32_t cell;
    uint32_t count;
};

struct holds {
    struct hold *index; /* open addressing, at most half full */
    size_t index_size;  /* 0 or a power of two */
    size_t count;
    uint32_t *pages; /* records of kind RECORD_HOLDS, whose cells follow the first ones */
    size_t page_count;
    uint32_t *free_cells; /* a stack of the empty cells; NULL until the first ones are claimed */
    size_t page_room;     /* pages that those two arrays have room for */

    /* What a fork child that must join by itself needs, to tell if these objects still exist. */
    uint32_t client;   /* whose the cells are */
    uint64_t gc_state; /* as this process last saw it */
};

/* `cell` comes from hold_cell. The caller keeps the object alive, and has run the write barrier for
 * it or does so next. 0, or -1 with the error set. */
int holds_add(struct holds *holds, struct heap *heap, uint64_t cell);

/* False if the table has no hold on the object. */
bool holds_drop(struct holds *holds, struct heap *heap, shm_ref ref);

/* Drops every hold, and frees all memory. */
void holds_close(struct holds *holds, struct heap *heap);

/* In a fork child that has not joined: counts a hold that its parent had outside the table. False
 * with the error set. */
bool holds_inherit(struct holds *holds, shm_ref ref);

/* Copies the holds, of which there is at least one, to as few new pages as they fit, which belong
 * to `client`. It runs no barrier. *pages is for holds_adopt, and then for free, also on failure.
 * False with the error set. */
bool holds_copy_for(const struct holds *holds, struct heap *heap, uint32_t client,
                    uint32_t **pages);

/* Runs the write barrier for every held object. */
void holds_shade(const struct holds *holds, struct heap *heap);

/* In a process that has just joined: takes over that copy, which is NULL if nothing is held. */
void holds_adopt(struct holds *holds, const struct heap *heap, const uint32_t *pages);

/* Notes how far the collector has come, for late_join.h. Adding or dropping a hold does so too. */
void holds_note_gc_state(struct holds *holds, const struct heap *heap);

/* NULL if the table has no hold on the object. */
const struct hold *holds_find(const struct holds *holds, shm_ref ref);

#endif
