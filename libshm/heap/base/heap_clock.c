/* The heap's clock. */
#include "heap/base/heap_clock.h"

#include "heap/base/hash.h"
#include "os/clock.h"

/* The offset, or 0 if it was never set or belongs to another boot. */
static uint64_t current_offset(const struct heap *heap)
{
    const struct heap_clock *clock = &heap->header->clock;
    /* Pairs with the release in heap_clock_start. */
    if (heap->boot && load_acquire(&clock->boot) != heap->boot)
        return 0;
    return load_relaxed(&clock->offset);
}

/* The best guess while there is no offset. The wall clock may have been reset by a reboot. */
static uint64_t estimate(const struct heap *heap, uint64_t wall)
{
    const struct heap_clock *clock = &heap->header->clock;
    int64_t guess = (int64_t)(wall + load_relaxed(&clock->ahead_of_wall));
    return max_u64(guess > 0 ? (uint64_t)guess : 0, load_relaxed(&clock->recorded));
}

uint64_t heap_clock_now(const struct heap *heap)
{
    uint64_t offset = current_offset(heap);
    return offset ? clock_ticks() + offset : estimate(heap, clock_wall());
}

uint64_t heap_clock_after(const struct heap *heap, uint64_t milliseconds)
{
    if (milliseconds == 0)
        return heap_clock_now(heap);
    /* Readers use a coarse clock. Start from a time that it has certainly not passed, so that
     * nothing expires early. */
    uint64_t now = current_offset(heap) ? heap_clock_now(heap) + CLOCK_TICKS_LAG
                                        : estimate(heap, clock_read(CLOCK_REALTIME));
    return now + min_u64(milliseconds, (NEVER - now) / MILLISECOND) * MILLISECOND;
}

bool heap_clock_passed(const struct heap *heap, uint64_t deadline)
{
    return deadline != 0 && heap_clock_now(heap) >= deadline;
}

uint64_t heap_clock_left(const struct heap *heap, uint64_t deadline)
{
    return deadline - min_u64(heap_clock_now(heap) + CLOCK_TICKS_LAG, deadline);
}

uint64_t broker_silence(const struct heap *heap)
{
    uint64_t then = load_relaxed(&heap->header->clock.recorded);
    return max_u64(heap_clock_now(heap), then) - then;
}

void heap_clock_note_boot(struct heap *heap)
{
    char id[BOOT_ID_BYTES];
    if (heap->file_backed && clock_boot_id(id))
        heap->boot = hash_bytes(id, sizeof id) | 1;
}

void heap_clock_start(struct heap *heap)
{
    struct heap_clock *clock = &heap->header->clock;
    heap_clock_note_boot(heap);
    if (current_offset(heap))
        return;
    store_relaxed(&clock->offset, (estimate(heap, clock_wall()) - clock_ticks()) | 1);
    /* Commit point for a backing file. Killed before it, the next broker sets the offset again. */
    store_release(&clock->boot, heap->boot);
}

void heap_clock_record(struct heap *heap)
{
    struct heap_header *header = heap->header;
    uint64_t now = heap_clock_now(heap), wall = clock_wall();
    /* Each word makes sense alone, so a kill between them does no harm. */
    store_relaxed(&header->clock.recorded, now);
    store_relaxed(&header->clock.ahead_of_wall, now - wall);
    store_relaxed(&header->mailbox.seen_at, wall);
}
