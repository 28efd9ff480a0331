/* Checks of channels. */
#include "heap/channel/channel.h"
#include "inspect/examine.h"

static uint64_t laps_ahead(uint64_t cell, uint64_t position, uint64_t capacity)
{
    return ((cell >> CELL_LAP_SHIFT) - position / capacity) & CELL_LAP_MASK;
}

static uint64_t counter_of(struct verifier *verifier, shm_ref channel, size_t field)
{
    uint64_t value;
    mirror_read(&verifier->mirror, channel + field, &value, sizeof value);
    return value;
}

/* Senders and receivers take no lock, so the channel may change during this check. It requires only
 * that each cell lies between the head, read before the cells, and the tail, read after them. The
 * head and the tail may each be one position behind the cells. */
static bool check_cells(struct verifier *verifier, shm_ref channel, uint8_t slot, uint64_t capacity)
{
    uint64_t head = counter_of(verifier, channel, offsetof(struct channel, head));
    uint64_t most_ahead = 0, furthest = 0;
    verifier->window.generation = 0;
    for (uint64_t index = 0; index < capacity; index++) {
        uint64_t cell = word_at(verifier, channel + sizeof(struct channel) + index * sizeof cell);
        uint64_t position = head + (index + capacity - head % capacity) % capacity;
        uint64_t ahead = laps_ahead(cell, position, capacity);
        shm_ref ref = channel_cell_ref(cell);
        const char *what = field_fault(verifier, slot, ref);
        if (what)
            return fault(verifier,
                         "channel %#" PRIx64 ": its cell %" PRIu64 " holds %#" PRIx64 ", %s",
                         channel, index, ref, what);
        /* The last position that has been sent through this cell, counted from 1 at the head. */
        uint64_t sent = ahead + (ref != 0);
        uint64_t reach = sent ? position - head + (sent - 1) * capacity + 1 : 0;
        if (reach > most_ahead) {
            most_ahead = reach;
            furthest = index;
        }
    }
    uint64_t tail = counter_of(verifier, channel, offsetof(struct channel, tail));
    if (head > tail + 1 || most_ahead > tail + 1 - head)
        return fault(verifier,
                     "channel %#" PRIx64 ": its head, its tail and its cell %" PRIu64 " disagree",
                     channel, furthest);
    if (tail > counter_of(verifier, channel, offsetof(struct channel, head)) + capacity + 1)
        return fault(verifier, "channel %#" PRIx64 ": its tail is over a lap past its head",
                     channel);
    return true;
}

static bool check_channel(struct verifier *verifier, shm_ref channel, uint8_t slot, uint64_t size)
{
    if (channel % CACHE_LINE != 0 || size <= sizeof(struct channel))
        return fault(verifier, "channel %#" PRIx64 ": its slot cannot hold a channel", channel);
    uint64_t capacity = word_at(verifier, channel + offsetof(struct channel, capacity));
    if (capacity == 0 || capacity > (size - sizeof(struct channel)) / sizeof(uint64_t))
        return fault(verifier, "channel %#" PRIx64 ": its capacity, %" PRIu64 ", does not fit it",
                     channel, capacity);
    for (uint64_t index = 0; index < RETURNED_CELLS; index++) {
        uint64_t place = channel + offsetof(struct channel, returned) + index * sizeof place;
        shm_ref ref = channel_cell_ref(word_at(verifier, place));
        const char *what = field_fault(verifier, slot, ref);
        if (what)
            return fault(verifier, "channel %#" PRIx64 ": a message put back is %#" PRIx64 ", %s",
                         channel, ref, what);
    }
    return check_cells(verifier, channel, slot, capacity);
}

static const char *span_fault(const struct span_view *view)
{
    return span_class_is_scan(view->span_class) ? NULL
                                                : "is a channel, in a span that is never scanned";
}

const struct kind_checks channel_checks = {.span_fault = span_fault, .check = check_channel};
