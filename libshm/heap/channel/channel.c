/* Channels. All accesses are sequentially consistent: one side changes a cell and then looks for
 * sleepers, while the other says that it will sleep and then looks at the cell. */
#include "heap/channel/channel.h"

#include "os/futex.h"

enum {
    ASLEEP = 1,
    /* A locked instruction waits for every cache miss before it, so in a stream the cells and the
     * messages are fetched this many ahead. */
    PREFETCH_CELLS = 2 * CACHE_LINE / sizeof(uint64_t),
    PREFETCH_MESSAGES = 4,
};

size_t channel_bytes(uint64_t capacity)
{
    return round_up(sizeof(struct channel) + capacity * sizeof(uint64_t), CACHE_LINE);
}

bool channel_open(const struct heap *heap, shm_ref ref, uint64_t size, struct channel_view *view)
{
    if (ref % CACHE_LINE != 0 || size < sizeof(struct channel))
        return false;
    view->shared = (struct channel *)(heap->base + ref);
    view->woke_peer = false;
    view->capacity = racy_load(&view->shared->capacity);
    return view->capacity > 0 &&
           view->capacity <= (size - sizeof(struct channel)) / sizeof(uint64_t);
}

/* A cell, as it was found at the head or the tail. */
struct place {
    uint64_t position, index;
    uint64_t empty; /* the value of an empty cell in the position's lap */
    uint64_t cell;
    /* How many laps the cell is ahead of the position. The count wraps, so CELL_LAP_MASK means that
     * it is one lap behind. */
    uint64_t ahead;
};

static ALWAYS_INLINE struct place look_at(const struct channel_view *view,
                                          _Atomic uint64_t *counter)
{
    uint64_t position = atomic_load(counter);
    uint64_t lap = position / view->capacity;
    uint64_t index = position % view->capacity;
    uint64_t cell = atomic_load(&view->shared->cells[index]);
    return (struct place){position, index, lap << CELL_LAP_SHIFT, cell,
                          ((cell >> CELL_LAP_SHIFT) - lap) & CELL_LAP_MASK};
}

static void advance(_Atomic uint64_t *counter, uint64_t position)
{
    atomic_compare_exchange_strong(counter, &position, position + 1);
}

/* Wakes those who sleep on this futex. If the caller is killed before the system call, they still
 * wake soon, because they always sleep with a short timeout. */
static void wake(struct channel_view *view, _Atomic uint32_t *sleepers)
{
    uint32_t word = atomic_load(sleepers);
    if (unlikely(word & ASLEEP) && atomic_compare_exchange_strong(sleepers, &word, word + 1)) {
        futex_wake_all(sleepers);
        view->woke_peer = true;
    }
}

uint32_t channel_prepare_sleep(_Atomic uint32_t *sleepers)
{
    return atomic_fetch_or(sleepers, ASLEEP) | ASLEEP;
}

static void prefetch_cells(const struct channel_view *view, uint64_t index)
{
    if (index % (CACHE_LINE / sizeof(uint64_t)) == 0 && index + PREFETCH_CELLS < view->capacity)
        prefetch_for_write(&view->shared->cells[index + PREFETCH_CELLS]);
}

enum channel_result channel_send(struct channel_view *view, shm_ref ref, uint64_t flags)
{
    struct channel *channel = view->shared;
    while (!atomic_load(&channel->closed)) {
        struct place tail = look_at(view, &channel->tail);
        if (tail.cell == tail.empty) {
            /* Commit point. Killed after it, the next sender advances the tail. */
            if (!atomic_compare_exchange_strong(&channel->cells[tail.index], &tail.cell,
                                                tail.empty | flags | ref / TINY_GRANULE))
                continue;
            advance(&channel->tail, tail.position);
            prefetch_cells(view, tail.index);
            wake(view, &channel->receivers);
            return CHANNEL_DONE;
        }
        if (tail.ahead == 0 && tail.cell & CELL_SEALED)
            break;
        if (tail.ahead <= 1)
            advance(&channel->tail, tail.position);
        else if (atomic_load(&channel->tail) == tail.position)
            return tail.ahead == CELL_LAP_MASK ? CHANNEL_WOULD_WAIT : CHANNEL_DAMAGED;
    }
    return CHANNEL_CLOSED;
}

bool channel_put_back(struct channel_view *view, shm_ref ref)
{
    struct channel *channel = view->shared;
    atomic_store(&channel->has_returned, 1);
    for (unsigned i = 0; i < RETURNED_CELLS; i++) {
        uint64_t cell = atomic_load(&channel->returned[i]);
        /* Commit point. Killed before it, the message is lost with its receiver. */
        if (!channel_cell_ref(cell) && atomic_compare_exchange_strong(&channel->returned[i], &cell,
                                                                      cell | ref / TINY_GRANULE)) {
            wake(view, &channel->receivers);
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
            *message = (struct message){.ref = channel_cell_ref(cell),
                                        .was_put_back = true,
                                        .cell = cell,
                                        .place = &channel->returned[i]};
            return true;
        }
    }
    return false;
}

static shm_ref later_ref(const struct channel_view *view, uint64_t index)
{
    return index + PREFETCH_MESSAGES < view->capacity
               ? channel_cell_ref(load_relaxed(&view->shared->cells[index + PREFETCH_MESSAGES]))
               : 0;
}

enum channel_result channel_peek(const struct channel_view *view, struct message *message)
{
    struct channel *channel = view->shared;
    for (;;) {
        struct place head = look_at(view, &channel->head);
        _Atomic uint64_t *cell = &channel->cells[head.index];
        bool closed = atomic_load(&channel->closed);
        /* This comes last, so that neither a later send nor a later close overtakes a put-back. */
        if (peek_returned(channel, message))
            return CHANNEL_DONE;
        if (head.ahead == 1) {
            advance(&channel->head, head.position);
        } else if (head.ahead != 0) {
            if (atomic_load(&channel->head) == head.position)
                return CHANNEL_DAMAGED;
        } else if (channel_cell_ref(head.cell)) {
            prefetch_cells(view, head.index);
            *message = (struct message){.ref = channel_cell_ref(head.cell),
                                        .from_finalizer = head.cell & CELL_FINALIZER,
                                        .position = head.position,
                                        .cell = head.cell,
                                        .place = cell,
                                        .later_ref = later_ref(view, head.index)};
            return CHANNEL_DONE;
        } else if (!closed) {
            return CHANNEL_WOULD_WAIT;
        } else if (atomic_compare_exchange_strong(cell, &head.cell, head.cell | CELL_SEALED)) {
            /* The cell is now sealed, so a sender that saw the channel open cannot add a message
             * that no one would receive. */
            return CHANNEL_CLOSED;
        }
    }
}

bool channel_take(struct channel_view *view, const struct message *message)
{
    uint64_t cell = message->cell;
    uint64_t empty_in_next_lap = ((cell >> CELL_LAP_SHIFT) + 1) << CELL_LAP_SHIFT;
    /* Commit point. Killed after it, the message is lost with its receiver, and the next one
     * advances the head. */
    if (!atomic_compare_exchange_strong(message->place, &cell, empty_in_next_lap))
        return false;
    if (unlikely(message->was_put_back))
        return true;
    advance(&view->shared->head, message->position);
    wake(view, &view->shared->senders);
    return true;
}

uint64_t channel_length(const struct channel_view *view)
{
    struct channel *channel = view->shared;
    struct place first = look_at(view, &channel->head);
    struct place last = look_at(view, &channel->tail);
    /* Either counter may be one behind its cell. */
    uint64_t head = first.position + (first.ahead == 1);
    uint64_t tail =
        last.position + (last.ahead == 1 || (last.ahead == 0 && channel_cell_ref(last.cell)));
    uint64_t length = tail > head ? min_u64(tail - head, view->capacity) : 0;
    for (unsigned i = 0; i < RETURNED_CELLS; i++)
        length += channel_cell_ref(atomic_load(&channel->returned[i])) != 0;
    return length;
}

bool channel_may_send(const struct channel_view *view)
{
    return look_at(view, &view->shared->tail).ahead != CELL_LAP_MASK ||
           atomic_load(&view->shared->closed);
}

bool channel_may_receive(const struct channel_view *view)
{
    struct place head = look_at(view, &view->shared->head);
    struct message returned;
    return head.cell != head.empty || atomic_load(&view->shared->closed) ||
           peek_returned(view->shared, &returned);
}

void channel_close(struct channel_view *view)
{
    atomic_store(&view->shared->closed, 1);
    wake(view, &view->shared->receivers);
    wake(view, &view->shared->senders);
}
