/* The kinds of collected object. */
#include "heap/kinds.h"

#include "heap/base/threads.h"
#include "heap/channel/channel_kind.h"
#include "heap/map/map_kind.h"

static const struct kind *const kinds[OBJECT_KINDS] = {
    [OBJECT_MAP] = &map_kind,
    [OBJECT_CHANNEL] = &channel_kind,
};

const struct kind *kind_of(uint8_t collected_slot)
{
    return kinds[slot_kind(collected_slot)];
}

void thread_end(struct heap *heap, uint32_t thread)
{
    for (unsigned i = 0; i < OBJECT_KINDS; i++)
        if (kinds[i] && kinds[i]->on_thread_end)
            kinds[i]->on_thread_end(heap, thread);
    thread_leave(heap, thread);
}
