/* The prefault credit. */
#include "client/cache/credit.h"

#include <errno.h>

#include "heap/page/prefault.h"

#define BATCH_BYTES (PREFAULT_BATCH_PAGES * PAGE_BYTES)

/* About how much of its current spans a thread with many size classes has yet to touch. */
#define UNTOUCHED_PER_THREAD ((uint64_t)512 << 10)

enum {
    /* What is prefaulted in vain may be an eighth of what is used. */
    USED_PER_WASTED = 8,
    MOST_SAMPLES = 8,
    PAGES_PER_SAMPLE = 16,
};

/* Its multiples spread evenly, and fall in step with no stride. */
#define SAMPLE_STEP ((uint32_t)(GOLDEN_RATIO >> 32))

/* A place between the header and the objects, which nothing touches. */
#define HOLE_OFFSET (OBJECTS_OFFSET / 4 * 3)

static int64_t bytes_of(uint32_t pages)
{
    return (int64_t)(pages * PAGE_BYTES);
}

/* The heap's descriptor, or -1 if the program has closed it. An allocation does not wait for the
 * broker to send another, since it would only improve a guess. */
static int fd_at_hand(const struct heap *heap)
{
    int saved = errno, fd = heap->fd;
    bool is_open = heap_owns_fd(heap, fd);
    errno = saved;
    return is_open ? fd : -1;
}

/* A thread may fill its objects for a long time, and then begin to leave them untouched. All the
 * credit that it had earned would then be spent on pages that no one uses, so it has a cap. */
static void add_credit(struct prefault_credit *credit, const struct heap *heap, int64_t bytes)
{
    int64_t most =
        bytes_of(pagealloc_high_water(&heap->objects)) / USED_PER_WASTED + (int64_t)HUGE_PAGE_BYTES;
    credit->bytes = credit->bytes + bytes < most ? credit->bytes + bytes : most;
}

/* A prefaulted page is resident whether or not it was touched, so only its contents can tell. The
 * probe's last page is left out, since the object may end anywhere in it. */
static void sample_probe(struct prefault_credit *credit, const struct heap *heap, int fd)
{
    uint32_t first = min_u32(credit->probe.page, credit->probe.end - 2);
    uint32_t pages = credit->probe.end - 1 - first;
    uint32_t samples = min_u32(1 + pages / PAGES_PER_SAMPLE, MOST_SAMPLES);
    int64_t share =
        bytes_of(max_u32(credit->probe.end, credit->paid_end) - credit->probe.page) / samples;
    int64_t earned = 0;
    for (uint32_t i = 0; i < samples; i++) {
        credit->phase += SAMPLE_STEP;
        uint64_t offset =
            first * PAGE_BYTES + ((uint64_t)credit->phase * pages >> (32 - PAGE_SHIFT));
        if (offset < credit->paid_end * PAGE_BYTES)
            earned += mem_has_nonzero(fd, offset) ? share + share / USED_PER_WASTED : 0;
        else if (mem_was_written(fd, heap->base, offset, HOLE_OFFSET))
            earned += share / USED_PER_WASTED;
    }
    add_credit(credit, heap, earned);
    credit->probe.end = 0;
}

static uint32_t step_for(const struct prefault_credit *credit, const struct heap *heap,
                         uint64_t heap_bytes)
{
    uint64_t most = heap_bytes / USED_PER_WASTED;
    /* Prefaulting fills the spans of all threads. That is worth it for one that grows the heap a
     * lot, or else if the heap is large beside those spans. */
    if (most < BATCH_BYTES || (credit->bytes < (int64_t)BATCH_BYTES &&
                               most < (heap_thread_count(heap) - 1) * UNTOUCHED_PER_THREAD))
        return 0;
    return most >= HUGE_PAGE_BYTES && prefault_wants_huge(heap) ? PAGES_PER_HUGE_PAGE
                                                                : PREFAULT_BATCH_PAGES;
}

/* The step in which the heap is large enough to grow. Pages in use that were never touched do not
 * make it larger, but finding that out takes system calls. */
static uint32_t choose_step(const struct prefault_credit *credit, const struct heap *heap,
                            uint64_t in_use)
{
    return step_for(credit, heap, in_use)
               ? step_for(credit, heap, min_u64(in_use, mem_resident_bytes(fd_at_hand(heap))))
               : 0;
}

struct prefault_plan credit_plan(struct prefault_credit *credit, const struct heap *heap,
                                 struct growth growth)
{
    uint64_t in_use = heap_bytes_in_use(heap);
    if (!prefault_is_possible(heap) ||
        in_use + growth.npages * PAGE_BYTES < BATCH_BYTES * USED_PER_WASTED)
        return (struct prefault_plan){0};

    uint32_t guessed = growth.npages - growth.certain;
    if (guessed > 0 && credit->probe.end)
        sample_probe(credit, heap, fd_at_hand(heap));
    int64_t spare = credit->bytes - bytes_of(guessed);
    if (guessed > 0 && spare < 0)
        return (struct prefault_plan){
            growth.certain + (credit->bytes > 0 ? (uint32_t)(credit->bytes >> PAGE_SHIFT) : 0), 0};

    /* The pages beyond a guess are a guess too. Those beyond a small span are not, unless the
     * thread is in debt because large objects have been taking them. */
    uint32_t step = choose_step(credit, heap, in_use);
    if (step == PAGES_PER_HUGE_PAGE && spare < (guessed > 0 ? bytes_of(step) : 0))
        step = PREFAULT_BATCH_PAGES;
    if (spare < (guessed > 0 ? bytes_of(step) : -bytes_of(step)))
        step = 0;
    return (struct prefault_plan){guessed > 0 || step > 0 ? growth.npages : 0, step};
}

void credit_spend(struct prefault_credit *credit, const struct heap *heap, struct growth growth,
                  uint32_t page, struct page_run fresh)
{
    uint32_t end = page + growth.npages;
    uint32_t guess = page + growth.certain;
    /* An object that begins in the pages which were prefaulted ahead has to pay for those too. */
    uint32_t first = fresh.page == credit->ahead.end ? credit->ahead.page : fresh.page;
    credit->ahead = (struct page_run){end, max_u32(end, fresh.end)};
    if (guess == end) {
        add_credit(credit, heap, bytes_of(credit->ahead.end - fresh.page) / USED_PER_WASTED);
        return;
    }
    if (fresh.page < guess)
        add_credit(credit, heap, bytes_of(guess - fresh.page) / USED_PER_WASTED);
    credit->probe = (struct page_run){max_u32(first, guess), end};
    credit->paid_end = max_u32(fresh.end, credit->probe.page);
    credit->bytes -= bytes_of(credit->paid_end - credit->probe.page);
}
