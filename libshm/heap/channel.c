/* Channels. All accesses are sequentially consistent: one side changes a cell and then looks for
 * sleepers, while the other says that it will sleep and then looks at the cell. */
#include "heap/channel.h"

#include "os/futex.h"

enum { ASLEEP = 1 };

size_t channel_bytes(uint64_t capacity)
{
    return round_up(sizeof(struct channel) + capacity * sizeof(uint64_t), CACHE_LINE);
}

bool channel_open(const struct heap *heap, shm_ref ref, uint64_t size, struct channel_view *view)
{
    if (ref % CACHE_LINE != 0 || size < sizeof(struct channel))
        return false;
    view->shared = (struct channel *)(heap->base + ref);
    view->capacity = racy_load(&view->shared->capacity);
    return view->capacity > 0 &&
           view->capacity <= (size - sizeof(struct channel)) / sizeof(uint64_t);
}

static _Atomic uint64_t *cell_at(const struct channel_view *view, uint64_t position)
{
    return &view->shared->cells[position % view->capacity];
}

static uint64_t empty_cell(const struct channel_view *view, uint64_t position)
{
    return position / view->capacity << CELL_LAP_SHIFT;
}

/* How many laps a cell is ahead of a position. The count wraps, so CELL_LAP_MASK means that the
 * cell is one lap behind. */
static uint64_t laps_ahead(const struct channel_view *view, uint64_t cell, uint64_t position)
{
    return ((cell >> CELL_LAP_SHIFT) - position / view->capacity) & CELL_LAP_MASK;
}

static void advance(_Atomic uint64_t *counter, uint64_t position)
{
    atomic_compare_exchange_strong(counter, &position, position + 1);
}

/* Wakes those who sleep on this futex. If the caller is killed before the system call, they still
 * wake soon, because they always sleep with a short timeout. */
static void wake(_Atomic uint32_t *sleepers)
{
    uint32_t word = atomic_load(sleepers);
    if (unlikely(word & ASLEEP) && atomic_compare_exchange_strong(sleepers, &word, word + 1))
        futex_wake_all(sleepers);
}

uint32_t channel_prepare_sleep(_Atomic uint32_t *sleepers)
{
    return atomic_fetch_or(sleepers, ASLEEP) | ASLEEP;
}

enum channel_result channel_send(const struct channel_view *view, shm_ref ref, uint64_t flags)
{
    struct channel *channel = view->shared;
    while (!atomic_load(&channel->closed)) {
        uint64_t position = atomic_load(&channel->tail);
        uint64_t cell = atomic_load(cell_at(view, position));
        uint64_t ahead = laps_ahead(view, cell, position);
        if (cell == empty_cell(view, position)) {
            /* Commit point. Killed after it, the next sender advances the tail. */
            if (!atomic_compare_exchange_strong(cell_at(view, position), &cell,
                                                cell | flags | ref / TINY_GRANULE))
                continue;
            advance(&channel->tail, position);
            wake(&channel->receivers);
            return CHANNEL_DONE;
        }
        if (ahead == 0 && cell & CELL_SEALED)
            break;
        if (ahead <= 1)
            advance(&channel->tail, position);
        else if (atomic_load(&channel->tail) == position)
            return ahead == CELL_LAP_MASK ? CHANNEL_WOULD_WAIT : CHANNEL_DAMAGED;
    }
    return CHANNEL_CLOSED;
}

bool channel_put_back(const struct channel_view *view, shm_ref ref)
{
    struct channel *channel = view->shared;
    atomic_store(&channel->has_returned, 1);
    for (unsigned i = 0; i < RETURNED_CELLS; i++) {
        uint64_t cell = atomic_load(&channel->returned[i]);
        /* Commit point. Killed before it, the message is lost with its receiver. */
        if (!channel_cell_ref(cell) && atomic_compare_exchange_strong(&channel->returned[i], &cell,
                                                                      cell | ref / TINY_GRANULE)) {
            wake(&channel->receivers);
            return true;
        }
    }
    return false;
}

static bool peek_returned(struct channel *channel, struct message *message)
{
    if (likely(!atomic_load(&channel->has_returned)))
        return false;
    for (unsigned i = 0; i < RETURNED_CELLS; i++) {
        uint64_t cell = atomic_load(&channel->returned[i]);
        if (channel_cell_ref(cell)) {
            *message = (struct message){
                .ref = channel_cell_ref(cell), .cell = cell, .returned = &channel->returned[i]};
            return true;
        }
    }
    return false;
}

enum channel_result channel_peek(const struct channel_view *view, struct message *message)
{
    struct channel *channel = view->shared;
    if (peek_returned(channel, message))
        return CHANNEL_DONE;
    for (;;) {
        uint64_t position = atomic_load(&channel->head);
        uint64_t cell = atomic_load(cell_at(view, position));
        uint64_t ahead = laps_ahead(view, cell, position);
        if (ahead == 1) {
            advance(&channel->head, position);
        } else if (ahead != 0) {
            if (atomic_load(&channel->head) == position)
                return CHANNEL_DAMAGED;
        } else if (channel_cell_ref(cell)) {
            *message = (struct message){channel_cell_ref(cell), cell & CELL_FINALIZER, position,
                                        cell, NULL};
            return CHANNEL_DONE;
        } else if (!atomic_load(&channel->closed)) {
            return CHANNEL_WOULD_WAIT;
        } else if (atomic_compare_exchange_strong(cell_at(view, position), &cell,
                                                  cell | CELL_SEALED)) {
            /* The cell is now sealed, so a sender that saw the channel open cannot add a message
             * that no one would receive. */
            return CHANNEL_CLOSED;
        }
    }
}

bool channel_still_has(const struct channel_view *view, const struct message *message)
{
    return atomic_load(message->returned ? message->returned : cell_at(view, message->position)) ==
           message->cell;
}

bool channel_take(const struct channel_view *view, const struct message *message)
{
    uint64_t cell = message->cell;
    if (unlikely(message->returned))
        return atomic_compare_exchange_strong(message->returned, &cell,
                                              ((cell >> CELL_LAP_SHIFT) + 1) << CELL_LAP_SHIFT);
    /* Commit point. Killed after it, the message is lost with its receiver, and the next one
     * advances the head. */
    if (!atomic_compare_exchange_strong(cell_at(view, message->position), &cell,
                                        empty_cell(view, message->position + view->capacity)))
        return false;
    advance(&view->shared->head, message->position);
    wake(&view->shared->senders);
    return true;
}

uint64_t channel_length(const struct channel_view *view)
{
    struct channel *channel = view->shared;
    uint64_t head = atomic_load(&channel->head);
    uint64_t tail = atomic_load(&channel->tail);
    /* Either counter may be one behind its cell. */
    head += laps_ahead(view, atomic_load(cell_at(view, head)), head) == 1;
    uint64_t last = atomic_load(cell_at(view, tail));
    uint64_t ahead = laps_ahead(view, last, tail);
    tail += ahead == 1 || (ahead == 0 && channel_cell_ref(last));
    uint64_t length = tail > head ? min_u64(tail - head, view->capacity) : 0;
    for (unsigned i = 0; i < RETURNED_CELLS; i++)
        length += channel_cell_ref(atomic_load(&channel->returned[i])) != 0;
    return length;
}

bool channel_may_send(const struct channel_view *view)
{
    uint64_t position = atomic_load(&view->shared->tail);
    return laps_ahead(view, atomic_load(cell_at(view, position)), position) != CELL_LAP_MASK ||
           atomic_load(&view->shared->closed);
}

bool channel_may_receive(const struct channel_view *view)
{
    uint64_t position = atomic_load(&view->shared->head);
    struct message returned;
    return atomic_load(cell_at(view, position)) != empty_cell(view, position) ||
           atomic_load(&view->shared->closed) || peek_returned(view->shared, &returned);
}

void channel_close(const struct channel_view *view)
{
    atomic_store(&view->shared->closed, 1);
    wake(&view->shared->receivers);
    wake(&view->shared->senders);
}
