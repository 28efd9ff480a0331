/* The harness catches bugs. The linker puts each one between two of the library's files,
 * in this program only, and none of them does harm unless a process is killed or stopped. */
#include "broker/gc/mark.h"
#include "heap/base/lock.h"
#include "heap/channel/channel.h"
#include "heap/page/pagealloc.h"
#include "heap/page/shard_tx.h"
#include "heap/reach/barrier.h"
#include "heap/span/mcentral.h"
#include "heap/span/object.h"
#include "heap/table/table.h"
#include "tests/crash/planted.h"

enum bug {
    NO_ROLLBACK,
    PAGES_TAKEN_BEFORE_LOGGED,
    TAIL_ADVANCED_BEFORE_CELL_FILLED,
    SUCCESSOR_DOES_NOT_RESCAN,
    GREY_TAKEN_AS_ANNOUNCED,
    /* Only a stop shows the rest. */
    ONE_SHARD_FOR_ALL,
    HAZARDS_NOT_MARKED,
    SWEEP_IGNORES_THE_CYCLE,
    GREY_SWEPT,
    NEW_ENTRYS_PIN_IGNORED,
    CELLS_PIN_IGNORED,
    NO_BUG
};

static const char *const scenarios[] = {
    [NO_ROLLBACK] = "allocate a large object",
    [PAGES_TAKEN_BEFORE_LOGGED] = "allocate a large object",
    [TAIL_ADVANCED_BEFORE_CELL_FILLED] = "send, while marking",
    [SUCCESSOR_DOES_NOT_RESCAN] = "broker: mark the rest",
    [GREY_TAKEN_AS_ANNOUNCED] = "hold, while marking",
    [ONE_SHARD_FOR_ALL] = "roll back a freed span",
    [HAZARDS_NOT_MARKED] = "hold a root that is removed",
    [SWEEP_IGNORES_THE_CYCLE] = "sweep a span as a client",
    [GREY_SWEPT] = "shade, while marking",
    [NEW_ENTRYS_PIN_IGNORED] = "put an entry",
    [CELLS_PIN_IGNORED] = "put an entry",
};

WRAP(undo_rollback);
WRAP(undo_take_pages);
WRAP(channel_send);
WRAP(mark_span_again);
WRAP(gc_shade);
WRAP(shard_tx_begin);
WRAP(mark_hazards);
WRAP(mcentral_tidy);
WRAP(tables_sweep);

void __wrap_undo_rollback(struct heap *heap, struct undo_log *log)
{
    if (bug == NO_ROLLBACK)
        undo_commit(log);
    __real_undo_rollback(heap, log);
}

void __wrap_undo_take_pages(struct shard_tx *tx, struct pagealloc *space, uint32_t page,
                            uint32_t count)
{
    if (bug == PAGES_TAKEN_BEFORE_LOGGED)
        pagealloc_set_taken(space, page, count);
    __real_undo_take_pages(tx, space, page, count);
}

/* The way of most bounded queues. No channel here is ever full. */
enum channel_result __wrap_channel_send(struct channel_view *view, shm_ref ref, uint64_t flags)
{
    if (bug != TAIL_ADVANCED_BEFORE_CELL_FILLED)
        return __real_channel_send(view, ref, flags);
    uint64_t position = atomic_fetch_add(&view->shared->tail, 1);
    atomic_fetch_or(&view->shared->cells[position % view->capacity], ref / TINY_GRANULE);
    return CHANNEL_DONE;
}

void __wrap_mark_span_again(struct marker *marker, uint32_t id)
{
    if (bug != SUCCESSOR_DOES_NOT_RESCAN)
        __real_mark_span_again(marker, id);
}

void __wrap_gc_shade(struct heap *heap, uint64_t ref)
{
    struct object object;
    if (bug != GREY_TAKEN_AS_ANNOUNCED || !object_find(heap, ref, &object) ||
        (object.state & SLOT_COLOUR) != SLOT_GREY)
        __real_gc_shade(heap, ref);
}

bool __wrap_shard_tx_begin(struct heap *heap, struct shard_tx *tx)
{
    return bug == ONE_SHARD_FOR_ALL ? shard_tx_begin_in(heap, 0, tx)
                                    : __real_shard_tx_begin(heap, tx);
}

void __wrap_mark_hazards(struct marker *marker)
{
    if (bug != HAZARDS_NOT_MARKED)
        __real_mark_hazards(marker);
}

/* A plain sweep, which is right unless its process, or one that shades, is stopped for a cycle. */
static void sweep_plainly(struct heap *heap, const struct span_view *view)
{
    uint64_t state = gc_state(heap);
    for (uint32_t i = 0; i < view->nelems; i++) {
        uint8_t slot = view->slots[i];
        if (bug == GREY_SWEPT ? (slot & SLOT_COLOUR) == SLOT_GREY : gc_is_white(slot, state))
            view->slots[i] = SLOT_FREE;
    }
}

bool __wrap_mcentral_tidy(struct heap *heap, const struct span_view *view)
{
    struct lock *lock = &heap->header->mcentrals[view->span_class].locks[view->id % MCENTRAL_LOCKS];
    if ((bug == SWEEP_IGNORES_THE_CYCLE || bug == GREY_SWEPT) && lock_try(heap, lock)) {
        if (mspan_unchanged(view) && mcentral_sweep_is_due(view, gc_state(heap)))
            sweep_plainly(heap, view);
        lock_release(lock);
    }
    return __real_mcentral_tidy(heap, view);
}

void __wrap_tables_sweep(struct heap *heap)
{
    for (uint32_t thread = 0; thread < heap_thread_count(heap); thread++)
        if (bug == NEW_ENTRYS_PIN_IGNORED || bug == CELLS_PIN_IGNORED)
            heap->threads[thread].pins[bug == CELLS_PIN_IGNORED ? PIN_CELLS : PIN_NEW_ENTRY] = 0;
    __real_tables_sweep(heap);
}

static enum catching catching(int which)
{
    return which >= ONE_SHARD_FOR_ALL ? BY_A_STOP : BY_A_KILL;
}

int main(int argc, char **argv)
{
    return planted_main(argc, argv, (struct planting){"planted bugs", scenarios, catching, NO_BUG});
}
