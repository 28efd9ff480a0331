/* The sizes of objects that have no slot of their own: those in tiny blocks and in regions. */
#include "heap/span/object.h"

uint64_t object_size_in_tiny_block(uint8_t state, uint64_t offset)
{
    if (offset % TINY_GRANULE != 0 || offset >= TINY_BLOCK)
        return 0;
    unsigned ends = (unsigned)state >> SLOT_TINY_SHIFT;
    unsigned starts = ends << 1 | 1;
    unsigned granule = (unsigned)offset / TINY_GRANULE;
    if (!(starts >> granule & 1) || ends >> granule == 0)
        return 0;
    return (uint64_t)(__builtin_ctz(ends >> granule) + 1) * TINY_GRANULE;
}

uint64_t object_size_in_region(const struct span_view *view, uint64_t offset)
{
    const _Atomic uint64_t *starts = (const void *)view->slots;
    uint64_t used = min_u64(load_acquire(&view->span->region_used), view->elemsize);
    uint64_t bit = offset / REGION_ALIGN;
    if (offset % REGION_ALIGN != 0 || offset >= used || bit >= REGION_BITMAP_BYTES * 8 ||
        !(load_acquire(&starts[bit / 64]) >> bit % 64 & 1))
        return 0;

    uint64_t end_bit = min_u64(used / REGION_ALIGN, REGION_BITMAP_BYTES * 8);
    for (bit++; bit < end_bit; bit = round_up(bit + 1, 64)) {
        uint64_t later = load_acquire(&starts[bit / 64]) >> bit % 64;
        if (later)
            return min_u64((bit + (uint64_t)__builtin_ctzll(later)) * REGION_ALIGN, used) - offset;
    }
    return used - offset;
}
