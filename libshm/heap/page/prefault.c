/* Prefaulting, and choosing the size of the pages. */
#include "heap/page/prefault.h"

#include "heap/page/charge.h"
#include "os/clock.h"

enum {
    /* A cost is a moving average over about this many pages. */
    AVERAGED_PAGES = 4 * PAGES_PER_HUGE_PAGE,
    /* A shorter run would time mostly the system call. */
    LEAST_TIMED_PAGES = 8,
    /* The process may have been stopped, so a sample counts for at most this many times the higher
     * of the two costs. */
    WORST_SAMPLE = 8,
    /* Huge pages also save TLB misses, other processes' faults and work at exit. So they may cost
     * an eighth more than small ones, and still be chosen. */
    HUGE_ALLOWANCE_DIVISOR = 8,
    /* Trials are spaced to lose about a 32nd of the time, but within these bounds. */
    TRIAL_LOSS_DIVISOR = 32,
    LEAST_TRIAL_GAP = 8 * PAGES_PER_HUGE_PAGE,
    MOST_TRIAL_GAP = 256 * PAGES_PER_HUGE_PAGE,
};

bool prefault_is_possible(const struct heap *heap)
{
    return !heap->file_backed && !charge_is_needed(heap);
}

static uint64_t weighted(enum page_size size, uint64_t cost)
{
    return size == SMALL_PAGES ? cost + cost / HUGE_ALLOWANCE_DIVISOR : cost;
}

static enum page_size cheaper_size(const struct page_costs *costs)
{
    uint32_t small = load_relaxed(&costs->ns_per_page[SMALL_PAGES]);
    uint32_t huge = load_relaxed(&costs->ns_per_page[HUGE_PAGES]);
    return small == 0 || huge <= weighted(SMALL_PAGES, small) ? HUGE_PAGES : SMALL_PAGES;
}

bool prefault_wants_huge(const struct heap *heap)
{
    const struct page_costs *costs = &heap->header->page_costs;
    uint64_t limit = load_relaxed(&heap->header->huge_page_limit);
    if (limit == ALWAYS_HUGE || limit == 0 || heap_bytes_in_use(heap) > limit)
        return limit == ALWAYS_HUGE;
    bool trial_is_due = load_relaxed(&costs->ns_per_page[HUGE_PAGES]) != 0 &&
                        load_relaxed(&costs->pages_to_trial) == 0;
    return (cheaper_size(costs) == HUGE_PAGES) != trial_is_due;
}

/* A trial that beats the cheaper size is repeated at once, until the averages agree with it. */
static uint32_t trial_gap(uint64_t trial, uint64_t cheaper)
{
    if (trial <= cheaper)
        return 0;
    uint64_t gap =
        (trial - cheaper) * TRIAL_LOSS_DIVISOR * PAGES_PER_HUGE_PAGE / max_u64(cheaper, 1);
    return (uint32_t)min_u64(max_u64(gap, LEAST_TRIAL_GAP), MOST_TRIAL_GAP);
}

static void record_cost(struct page_costs *costs, enum page_size size, uint32_t pages, uint64_t ns)
{
    enum page_size other_size = size == HUGE_PAGES ? SMALL_PAGES : HUGE_PAGES;
    uint64_t own = load_relaxed(&costs->ns_per_page[size]);
    uint64_t other = load_relaxed(&costs->ns_per_page[other_size]);
    uint64_t worst = own || other ? WORST_SAMPLE * max_u64(own, other) : UINT32_MAX;
    uint64_t sample = max_u64(min_u64(ns / pages, min_u64(worst, UINT32_MAX)), 1);
    own = own ? (own * (AVERAGED_PAGES - pages) + sample * pages) / AVERAGED_PAGES : sample;
    store_relaxed(&costs->ns_per_page[size], (uint32_t)own);

    uint32_t left = min_u32(load_relaxed(&costs->pages_to_trial), MOST_TRIAL_GAP);
    if (cheaper_size(costs) == size)
        left -= min_u32(left, pages);
    else
        left = trial_gap(weighted(size, sample), weighted(other_size, other));
    store_relaxed(&costs->pages_to_trial, left);
}

static bool make_huge_page(struct heap *heap, uint32_t page)
{
    struct page_costs *costs = &heap->header->page_costs;
    uint64_t began = clock_now();
    bool made = mem_used_huge(heap->base + page * PAGE_BYTES);
    uint64_t ns = clock_now() - began;
    /* A refusal is quick, but must count as dearer than the small pages that are made instead. */
    if (!made)
        ns += (uint64_t)load_relaxed(&costs->ns_per_page[SMALL_PAGES]) * 2 * PAGES_PER_HUGE_PAGE;
    record_cost(costs, HUGE_PAGES, PAGES_PER_HUGE_PAGE, ns);
    return made;
}

static void make_small_pages(struct heap *heap, uint32_t page, uint32_t count)
{
    uint64_t began = clock_now();
    bool made = mem_used(heap->base + page * PAGE_BYTES, count * PAGE_BYTES);
    if (made && count >= LEAST_TIMED_PAGES)
        record_cost(&heap->header->page_costs, SMALL_PAGES, count, clock_now() - began);
}

void prefault_run(struct heap *heap, struct page_run run)
{
    for (uint32_t page = run.page, end; page < run.end; page = end) {
        end = min_u32((uint32_t)round_up(page + 1, PAGES_PER_HUGE_PAGE), run.end);
        bool huge = end - page == PAGES_PER_HUGE_PAGE && prefault_wants_huge(heap) &&
                    make_huge_page(heap, page);
        if (!huge)
            make_small_pages(heap, page, end - page);
    }
}
