/* Saying why a full heap has no room. */
#include "client/cache/explain.h"

#include <errno.h>

#include "heap/base/mailbox.h"
#include "heap/page/charge.h"
#include "heap/span/mspan.h"
#include "os/error.h"
#include "os/size.h"

/* No allocation takes this much of the limit beyond its size, with its span and its records. */
#define LARGEST_SPAN_OVERHEAD ((uint64_t)256 << 10)

enum {
    SAMPLED_SPANS = 64,      /* so that a refusal takes no longer in a larger heap */
    FRAGMENTED_PERCENT = 15, /* Any heap that churns has some free slots. */
};

/* Estimates how much of the limit is in free slots. */
static unsigned vacant_percent(const struct heap *heap)
{
    uint32_t count = heap_span_count(heap), samples = min_u32(count, SAMPLED_SPANS);
    uint64_t bytes = 0;
    for (uint32_t i = 0; i < samples; i++) {
        struct span_view view;
        uint32_t id = samples == count ? i : (uint32_t)((i * GOLDEN_RATIO >> 32) * count >> 32);
        if (mspan_snapshot(heap, id, &view) && view.kind == SPAN_SMALL)
            bytes += slots_count_free(view.slots, view.nelems) * view.elemsize;
    }
    return (unsigned)min_u64(
        bytes * count / max_u32(samples, 1) * 100 / max_u64(heap_limit(heap), 1), 100);
}

void explain_full(struct heap *heap, size_t size)
{
    uint64_t limit = heap_limit(heap);
    uint64_t in_use = heap_bytes_in_use(heap);
    bool host_is_full = charge_is_needed(heap) && in_use + size + LARGEST_SPAN_OVERHEAD <= limit;
    unsigned vacant = vacant_percent(heap);
    if (host_is_full)
        mailbox_request_trim(heap); /* free pages elsewhere in the heap take room too */
    if (heap_can_never_fit(heap, size))
        error_set(ENOMEM,
                  "%zu bytes is more than the heap's whole limit of %s; ask for less, or raise it "
                  "with `shmctl limit`",
                  size, size_format(limit).text);
    else if (host_is_full)
        error_set(ENOMEM,
                  "no room for %zu bytes, though only %s of %s is in use: the host has "
                  "vm.overcommit_memory=2, so see Committed_AS in /proc/meminfo, and free some "
                  "memory or add swap",
                  size, size_format(in_use).text, size_format(limit).text);
    else if (size > MAX_SMALL_SIZE && in_use + round_up(size, PAGE_BYTES) <= limit)
        error_set(ENOMEM,
                  "no run of free pages holds %zu bytes, though only %s of %s is in use; free "
                  "neighbouring objects, or give shmd a larger --capacity",
                  size, size_format(in_use).text, size_format(limit).text);
    else if (vacant >= FRAGMENTED_PERCENT)
        error_set(ENOMEM,
                  "no room for %zu bytes, because the heap is fragmented: about %u%% of its limit "
                  "of %s is "
                  "in free slots of other sizes; free the objects between them, or raise it with "
                  "`shmctl limit`",
                  size, vacant, size_format(limit).text);
    else
        error_set(ENOMEM,
                  "no room for %zu bytes: %s of the heap's limit of %s is in use; free some, see "
                  "who holds it with shmstat, or raise it with `shmctl limit`",
                  size, size_format(in_use).text, size_format(limit).text);
}
