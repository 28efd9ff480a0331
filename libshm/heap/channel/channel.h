/* Channels: bounded queues with no lock.
 *
 * Position p uses cell p % capacity in lap p / capacity. A cell that is empty in the sender's lap
 * is filled; one that is full in the receiver's lap is emptied into the next lap. Each is a single
 * compare-and-swap, so a killed or stopped process leaves nothing to wait for. */
#ifndef SHM_HEAP_CHANNEL_CHANNEL_H
#define SHM_HEAP_CHANNEL_CHANNEL_H

#include <shm/shm.h>

#include "heap/base/heap.h"

/* A channel lies among the users' objects, so its capacity is checked and copied before use. */
struct channel_view {
    struct channel *shared;
    uint64_t capacity;
    bool woke_peer; /* a call on this view has woken a sleeper */
};

enum channel_result { CHANNEL_DONE, CHANNEL_WOULD_WAIT, CHANNEL_CLOSED, CHANNEL_DAMAGED };

/* The oldest message, not yet taken. */
struct message {
    shm_ref ref;
    bool from_finalizer, was_put_back;
    uint64_t position, cell;
    _Atomic uint64_t *place; /* of the cell */
    shm_ref later_ref;       /* of a message a little behind it, or 0; only for prefetching */
};

static inline shm_ref channel_cell_ref(uint64_t cell)
{
    return (cell & CELL_REF_MASK) * TINY_GRANULE;
}

/* The size of a channel object. It is a multiple of the cache line, so its size class is aligned to
 * a cache line too. */
size_t channel_bytes(uint64_t capacity);

/* `size` is the usable size of the channel object at `ref`. False if it has been overwritten. */
bool channel_open(const struct heap *heap, shm_ref ref, uint64_t size, struct channel_view *view);

/* `flags` is 0 or CELL_FINALIZER. Wakes sleeping receivers. */
enum channel_result channel_send(struct channel_view *view, shm_ref ref, uint64_t flags);

enum channel_result channel_peek(const struct channel_view *view, struct message *message);

/* True if no receiver has taken the message since it was peeked at. */
static inline bool channel_still_has(const struct message *message)
{
    return atomic_load(message->place) == message->cell;
}

/* False if another receiver was quicker. Wakes sleeping senders. */
bool channel_take(struct channel_view *view, const struct message *message);

/* Puts `ref` ahead of every message that was sent, in a full or closed channel too, and wakes
 * sleeping receivers. False if every cell for such messages is in use. */
bool channel_put_back(struct channel_view *view, shm_ref ref);

/* How many messages wait. It is exact while no one sends or receives. */
uint64_t channel_length(const struct channel_view *view);

/* These return false only if the send or receive would have to wait. They write nothing. */
bool channel_may_send(const struct channel_view *view);
bool channel_may_receive(const struct channel_view *view);

void channel_close(struct channel_view *view);

/* Announces that the caller will sleep on the futex `sleepers`, and returns the value to sleep on.
 * The caller must try its operation once more before it sleeps, or it could miss a wake-up. A
 * sleeper that is killed costs one needless wake-up. */
uint32_t channel_prepare_sleep(_Atomic uint32_t *sleepers);

#endif
