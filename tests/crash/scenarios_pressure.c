/* Kills and stops where a call meets an obstacle: no budget, no room, or a lock that is busy. */
#include "client/cache/budget.h"
#include "client/handle/broker_wait.h"
#include "client/process/current.h"
#include "heap/page/shard_tx.h"
#include "heap/span/sweep.h"
#include "tests/crash/scenario.h"

enum { LOW_LIMIT = 2 << 20, LIMIT_PER_POOL = 10, LONGEST_HOLE = 1536 << 10 };

/* ---- Budgets ---- */

/* As if its request for a budget had just been refused. */
static void go_without_a_budget(void)
{
    warm_up();
    mcache_of(world.heap)->budget.wait = UINT32_MAX;
}

static void use_a_new_span_once(void)
{
    go_without_a_budget();
    TRACE_MAKING(shm_alloc(world.heap, MEDIUM));
}

static void use_the_same_span_again(void)
{
    go_without_a_budget();
    keep(MEDIUM / 4);
    require_eq(mcache_bytes(mcache_of(world.heap)), 0);
    TRACE_MAKING(shm_alloc(world.heap, MEDIUM / 4));
}

static void use_a_span_for_a_collected_object(void)
{
    go_without_a_budget();
    keep_rooted(SMALL, 1);
    TRACE_MAKING(shm_new(world.heap, SMALL, 1));
}

/* The second request counts as that of a busy thread, which may draw on the whole pool. */
static void draw_greedily(shm_heap *handle)
{
    struct mcache *cache = mcache_of(handle);
    for (int request = 0; request < 2; request++) {
        budget_review(&cache->budget, cache->heap, cache->thread, heap_limit(cache->heap));
        budget_return(&cache->budget, cache->slot, mcache_bytes(cache));
    }
}

static void draw_a_budget(void)
{
    warm_up();
    TRACE(draw_greedily(world.heap));
}

static shm_heap *rivals[2];

static void draw_most_of_the_pool(void)
{
    for (size_t i = 0; i < COUNT_OF(rivals); i++)
        draw_greedily(rivals[i] = heap_attach(NULL, 0));
}

static void require_the_pool_is_not_overdrawn(void)
{
    uint64_t pages = 0;
    for (uint32_t thread = 0; thread < heap_thread_count(&world.view); thread++)
        pages += world.view.threads[thread].budget;
    require_le(pages * PAGE_BYTES, heap_limit(&world.view) / LIMIT_PER_POOL);
    for (size_t i = 0; i < COUNT_OF(rivals) && rivals[i]; i++)
        require_ok(shm_detach(rivals[i]));
}

/* ---- The limit ---- */

/* Only a sweep finds the idle span in the survivor's cache, and makes room. */
static void cache_a_large_span(void)
{
    require_ok(shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE))));
}

/* The survivor's free leaves an empty span that no one owns. */
static void empty_a_span(void)
{
    shm_ref ref = require_ref(shm_alloc(world.heap, LARGE / 2));
    require_ok(shm_flush(world.heap));
    require_ok(shm_free(world.heap, ref));
}

static void leave_garbage(void)
{
    released(shm_new(world.heap, 4 * LARGE, 0));
}

/* It asks for a page more than there is room for. */
static void allocate_at_the_limit(void)
{
    warm_up();
    uint64_t room = heap_limit(&world.view) - heap_bytes_in_use(&world.view);
    TRACE_MAKING(shm_alloc(world.heap, room + PAGE_BYTES));
}

/* The others are promised no delay only while there is room for them and for the waiter. */
static void raise_the_limit(void)
{
    require_ok(shm_set_limit(world.heap, world.view.capacity / 2));
}

/* Leaves idle pages in two chunks, in runs that are too short for LONGEST_HOLE and a page. The
 * victim must punch them, under a limit that is lowered to what is in use and its object. */
static void leave_idle_pages(void)
{
    shm_ref holes[3];
    for (size_t i = 0; i < COUNT_OF(holes); i++) {
        holes[i] = require_ref(shm_calloc(world.heap, 1, LONGEST_HOLE));
        *(char *)shm_ptr(world.heap, holes[i]) = 1;
        keep(LARGE);
    }
    for (size_t i = 0; i < COUNT_OF(holes); i++)
        require_ok(shm_free(world.heap, holes[i]));
    require_ok(shm_flush(world.heap));
    require_ok(shm_set_limit(world.heap, 2 * LONGEST_HOLE));
}

static void punch_before_growing(void)
{
    warm_up();
    TRACE_MAKING(shm_calloc(world.heap, 1, LONGEST_HOLE + PAGE_BYTES));
}

/* ---- Busy locks ---- */

/* The victim keeps the lock itself, in a transaction that stands for another thread's. */
static struct shard_tx keep_busy(uint32_t shard)
{
    struct shard_tx tx;
    warm_up();
    require(shard_tx_begin_in((struct heap *)world.heap, shard, &tx));
    return tx;
}

static const struct mspan *span_of(shm_ref ref)
{
    return &world.view.spans[world.view.page_map[ref / PAGE_BYTES]];
}

static void free_and_then_sweep(struct shard_tx *busy, shm_ref ref)
{
    shm_free(world.heap, ref);
    shm_flush(world.heap);
    shard_tx_end(busy, true);
    sweep_changed(busy->heap);
}

static void half_free_a_span(void)
{
    shm_ref ref = doom(keep(SMALL * 2));
    struct shard_tx busy = keep_busy(span_of(ref)->home - 1);
    TRACE(free_and_then_sweep(&busy, ref));
}

static void free_in_a_busy_chunk(size_t size)
{
    shm_ref ref = doom(keep(size));
    struct shard_tx busy = keep_busy(MHEAP_SHARDS / 2);
    require(shard_tx_lock_pages(&busy, &busy.heap->objects, (uint32_t)(ref / PAGE_BYTES), 1, NULL));
    TRACE(free_and_then_sweep(&busy, ref));
}

static void free_a_small_span_in_a_busy_chunk(void)
{
    free_in_a_busy_chunk(SMALL * 2);
}

static void free_a_large_span_in_a_busy_chunk(void)
{
    free_in_a_busy_chunk(UNCACHED);
}

static void free_a_region_in_a_busy_chunk(void)
{
    warm_up();
    shm_region *region = shm_region_new(world.heap);
    shm_ref ref = require_ref(shm_region_alloc(region, 4 * LARGE));
    struct shard_tx busy = keep_busy(MHEAP_SHARDS / 2);
    require(shard_tx_lock_pages(&busy, &busy.heap->objects, (uint32_t)(ref / PAGE_BYTES), 1, NULL));
    TRACE(shm_region_free(region); shard_tx_end(&busy, true); sweep_changed(busy.heap));
}

static void allocate_in_a_second_shard(void)
{
    struct shard_tx busy = keep_busy(0);
    TRACE(world.ledger->made = require_ref(shm_alloc(world.heap, SMALL * 2));
          shard_tx_end(&busy, true));
}

const struct scenario pressure_scenarios[] = {
    {"reclaim an empty span at the limit", allocate_at_the_limit, empty_a_span, raise_the_limit,
     .race = raise_the_limit, .in_flight = 1, .limit = LOW_LIMIT},
    {"reclaim an idle span at the limit", allocate_at_the_limit, cache_a_large_span,
     raise_the_limit, .race = raise_the_limit, .in_flight = 1, .limit = LOW_LIMIT},
    {"wait for the collector at the limit", allocate_at_the_limit, leave_garbage, raise_the_limit,
     .race = raise_the_limit, .until = (void (*)(void))broker_wait_nap, .limit = LOW_LIMIT},
    {"punch idle pages before growing", punch_before_growing, leave_idle_pages, raise_the_limit,
     .race = raise_the_limit, .in_flight = 1},
    {"take a new single-use span", use_a_new_span_once, .in_flight = 1},
    {"take the same single-use span again", use_the_same_span_again, .in_flight = 1},
    {"take a single-use span for a collected object", .victim = use_a_span_for_a_collected_object},
    {"draw a budget", draw_a_budget, .race = draw_most_of_the_pool,
     .on_death = require_the_pool_is_not_overdrawn},
    {"half free a span whose shard is busy", .victim = half_free_a_span},
    {"free a small span in a busy chunk", .victim = free_a_small_span_in_a_busy_chunk},
    {"free a large span in a busy chunk", .victim = free_a_large_span_in_a_busy_chunk},
    {"free a region in a busy chunk", .victim = free_a_region_in_a_busy_chunk},
    {"claim a span record in a second shard", allocate_in_a_second_shard, .in_flight = 1},
    {0},
};
