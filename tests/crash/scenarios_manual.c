/* Kills in the calls on manual objects and regions, and in the rollback of one. */
#include "heap/base/clients.h"
#include "heap/base/sizeclasses.h"
#include "heap/page/shard_tx.h"
#include "tests/crash/scenario.h"

#define ARENA_BYTES (ARENA_PAGES * PAGE_BYTES)

static size_t slots_per_span(size_t size)
{
    return size_classes[size_class_of(size)].nelems;
}

static void allocate_from_the_stack(void)
{
    warm_up();
    shm_free(world.heap, require_ref(shm_alloc(world.heap, SMALL)));
    TRACE_MAKING(shm_alloc(world.heap, SMALL));
}

static void allocate_from_the_scan(void)
{
    warm_up();
    keep(SMALL);
    TRACE_MAKING(shm_calloc(world.heap, 1, SMALL));
}

static void allocate_medium(void)
{
    warm_up();
    TRACE_MAKING(shm_alloc(world.heap, MEDIUM));
}

static void allocate_with_a_new_page_of_records(void)
{
    warm_up();
    TRACE_MAKING(shm_alloc(world.heap, SMALL * 2));
}

static void leave_a_partial_span(void)
{
    world.ledger->first = keep(MEDIUM);
    require_ok(shm_flush(world.heap));
}

static void leave_a_full_span(void)
{
    for (size_t i = 0; i < slots_per_span(MEDIUM); i++)
        world.ledger->first = keep(MEDIUM);
    require_ok(shm_flush(world.heap));
}

static void allocate_past_a_full_span(void)
{
    warm_up();
    for (size_t i = 0; i < slots_per_span(MEDIUM); i++)
        keep(MEDIUM);
    TRACE_MAKING(shm_alloc(world.heap, MEDIUM));
}

static void free_locally(void)
{
    warm_up();
    shm_ref indexes_the_page = doom(keep(SMALL));
    shm_ref finds_it_indexed = doom(keep(SMALL));
    TRACE(shm_free(world.heap, indexes_the_page); shm_free(world.heap, finds_it_indexed));
}

/* The third span is adopted, as the second was, and the second is given back. */
static void free_spans_in_order(void)
{
    enum { SIZE = 256, SLOTS = 128 };
    shm_ref drained[2 * SLOTS], next = 0;
    warm_up();
    for (size_t i = 0; i < 2 * SLOTS; i++)
        drained[i] = require_ref(shm_alloc(world.heap, SIZE));
    for (size_t i = 0; i < SLOTS; i++)
        next = keep(SIZE);
    keep(SIZE);
    for (size_t i = 0; i < 2 * SLOTS; i++)
        require_ok(shm_free(world.heap, drained[i]));
    require(world.view.spans[world.view.page_map[drained[SLOTS] / PAGE_BYTES]].owner != 0);
    doom(next);
    TRACE(shm_free(world.heap, next));
}

static void reallocate_within_the_cache(void)
{
    warm_up();
    shm_free(world.heap, require_ref(shm_alloc(world.heap, SMALL)));
    shm_free(world.heap, require_ref(shm_alloc(world.heap, 2 * SMALL)));
    shm_ref ref = doom(keep(SMALL));
    TRACE_MAKING(shm_realloc(world.heap, ref, 2 * SMALL));
}

static void keep_one_small(void)
{
    world.ledger->first = keep(SMALL);
}

static void keep_one_large(void)
{
    world.ledger->first = keep(LARGE);
}

static void keep_one_too_large_to_cache(void)
{
    world.ledger->first = keep(UNCACHED);
}

static void free_the_first(void)
{
    warm_up();
    doom(world.ledger->first);
    TRACE(shm_free(world.heap, world.ledger->first));
}

static void flush_the_cache(void)
{
    warm_up();
    keep(SMALL);
    shm_free(world.heap, require_ref(shm_alloc(world.heap, MEDIUM)));
    shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE)));
    TRACE(shm_flush(world.heap));
}

static void allocate_large(void)
{
    warm_up();
    TRACE_MAKING(shm_alloc(world.heap, LARGE));
}

static void allocate_large_from_the_cache(void)
{
    warm_up();
    shm_free(world.heap, require_ref(shm_alloc(world.heap, LARGE)));
    TRACE_MAKING(shm_alloc(world.heap, LARGE));
}

static void allocate_several_chunks(void)
{
    warm_up();
    TRACE_MAKING(shm_alloc(world.heap, CHUNK_BYTES + LARGE));
}

static void keep_several_chunks(void)
{
    world.ledger->first = keep(CHUNK_BYTES + LARGE);
}

static void allocate_aligned(void)
{
    warm_up();
    TRACE_MAKING(shm_alloc_aligned(world.heap, LARGE, 256 * KIB));
}

static void nearly_fill_an_arena(void)
{
    keep(ARENA_BYTES - OBJECTS_OFFSET - heap_bytes_in_use(&world.view));
}

static void allocate_in_a_new_arena(void)
{
    warm_up();
    require(pagealloc_opened(&world.view.objects) == ARENA_PAGES);
    TRACE_MAKING(shm_alloc(world.heap, 4 * LARGE));
}

static void reallocate_the_first(size_t size)
{
    warm_up();
    struct entry *entry = entry_of(doom(world.ledger->first));
    if (size < entry->size)
        entry->size = 1; /* the first byte of the stamp is all that must be left */
    TRACE_MAKING(shm_realloc(world.heap, entry->ref, size));
}

static void reallocate_to_medium(void)
{
    reallocate_the_first(MEDIUM / 4);
}

static void reallocate_to_twice_large(void)
{
    reallocate_the_first(2 * LARGE);
}

static void allocate_a_sample(void)
{
    keep(SMALL);
    sample_next();
    TRACE_MAKING(shm_alloc(world.heap, SMALL));
}

static void allocate_a_sample_for_a_caller(void)
{
    keep(SMALL);
    sample_next();
    TRACE_MAKING(shm_alloc_from(world.heap, SMALL, __builtin_return_address(0)));
}

static void allocate_for_a_caller(void)
{
    warm_up();
    shm_free(world.heap, require_ref(shm_alloc(world.heap, SMALL)));
    TRACE_MAKING(shm_alloc_from(world.heap, SMALL, __builtin_return_address(0)));
}

static void keep_one_sample(void)
{
    sample_next();
    keep_one_small();
    warm_up();
}

static void set_the_limit(void)
{
    warm_up();
    TRACE(shm_set_limit(world.heap, 48 * MIB));
}

static void allocate_in_a_region(void)
{
    warm_up();
    shm_region *region = shm_region_new(world.heap);
    TRACE(shm_region_alloc(region, SMALL); shm_region_alloc(region, SMALL));
}

static void free_a_region(void)
{
    warm_up();
    shm_region *region = shm_region_new(world.heap);
    require_ref(shm_region_alloc(region, SMALL));
    require_ref(shm_region_alloc(region, 4 * LARGE));
    TRACE(shm_region_free(region));
}

/* It dies just before the store that would commit. */
static void die_in_a_transaction(void (*victim)(void))
{
    kill_on_entry(victim, (uintptr_t)undo_commit_by_store32, 1);
    require(world.view.header->shards[0].undo.count > 0);
}

static void free_a_span(void)
{
    warm_up();
    shm_free(world.heap, require_ref(shm_alloc(world.heap, SMALL * 2)));
    TRACE(shm_flush(world.heap));
}

/* This victim is forked before the first one dies, and is the first to come to its shard. */
static void roll_back(void (*first_victim)(void))
{
    struct heap *heap = (struct heap *)world.heap;
    warm_up();
    die_in_a_transaction(first_victim);
    clients_retire_dead(heap);
    TRACE(shards_repair(heap));
}

static void roll_back_a_new_span(void)
{
    roll_back(allocate_with_a_new_page_of_records);
}

static void roll_back_a_freed_span(void)
{
    roll_back(free_a_span);
}

const struct scenario manual_scenarios[] = {
    {"allocate in a new arena", allocate_in_a_new_arena, nearly_fill_an_arena, .in_flight = 1,
     .limit = 2 * ARENA_BYTES},
    {"allocate a slot just freed", allocate_from_the_stack, .in_flight = 1},
    {"allocate the next slot, zeroed", allocate_from_the_scan, .in_flight = 1},
    {"allocate from an mcentral", allocate_medium, leave_a_partial_span, .in_flight = 1},
    {"allocate past a full span", allocate_past_a_full_span, .in_flight = 1},
    {"allocate with a new page of records", allocate_with_a_new_page_of_records, .in_flight = 1},
    {"allocate a sample", allocate_a_sample, .in_flight = 1},
    {"allocate for a caller", allocate_for_a_caller, .in_flight = 1},
    {"allocate a sample for a caller", allocate_a_sample_for_a_caller, .in_flight = 1},
    {"allocate a large object", allocate_large, .in_flight = 1},
    {"allocate a cached large object", allocate_large_from_the_cache, .in_flight = 1},
    {"allocate several chunks", allocate_several_chunks, .in_flight = 1},
    {"allocate an aligned object", allocate_aligned, .in_flight = 1},
    {"free locally", .victim = free_locally},
    {"free into another's span", free_the_first, .arrange = keep_one_small},
    {"free into a full span", free_the_first, .arrange = leave_a_full_span},
    {"free into a span and adopt it", .victim = free_spans_in_order},
    {"free a sample", free_the_first, .arrange = keep_one_sample},
    {"free a large object into the cache", free_the_first, .arrange = keep_one_large},
    {"free a large object to the mheap", free_the_first, .arrange = keep_one_too_large_to_cache},
    {"free several chunks", free_the_first, .arrange = keep_several_chunks},
    {"flush", .victim = flush_the_cache},
    {"realloc within the cache", reallocate_within_the_cache, .in_flight = 1},
    {"realloc by moving", reallocate_to_medium, keep_one_small, .in_flight = 1},
    {"realloc larger in place", reallocate_to_twice_large, .arrange = keep_one_large},
    {"realloc smaller in place", reallocate_to_twice_large, .arrange = keep_one_too_large_to_cache},
    {"set the limit", .victim = set_the_limit},
    {"allocate in a region", .victim = allocate_in_a_region},
    {"free a region", .victim = free_a_region},
    {"roll back a new span", .victim = roll_back_a_new_span},
    {"roll back a freed span", .victim = roll_back_a_freed_span},
    {0},
};
