/* Collected objects: graphs to mark, a mutator to delay, and tiny objects to pack. */
#include "probe.h"

#include <stdatomic.h>

enum { NO_PACING = -1, NODE_SIZE = 16 };

/* Makes `count` objects as a tree whose nodes have up to `fanout` children, and holds its root. */
static shm_ref make_tree(uint64_t count, uint64_t fanout)
{
    uint64_t below = count - 1;
    size_t children = below < fanout ? below : fanout;
    size_t words = children ? children : 1; /* a leaf has a null reference, so it is scanned too */
    size_t size = words * sizeof(shm_ref);
    shm_ref node = must_get(shm_new(heap, size < NODE_SIZE ? NODE_SIZE : size, words));
    for (size_t i = 0; i < children; i++) {
        shm_ref child = make_tree(below / children + (i < below % children), fanout);
        must(shm_store(heap, node, i, child));
        must(shm_release(heap, child));
    }
    return node;
}

static shm_ref make_list(uint64_t count)
{
    shm_ref head = must_get(shm_new(heap, NODE_SIZE, 1));
    for (uint64_t made = 1; made < count; made++) {
        shm_ref node = must_get(shm_new(heap, NODE_SIZE, 1));
        must(shm_store(heap, node, 0, head));
        must(shm_release(heap, head));
        head = node;
    }
    return head;
}

/* Leaves a list (fanout=1) or a tree under a root, for the collector to mark. */
void run_graph(void)
{
    attach_heap();
    must(shm_set_gc_percent(heap, NO_PACING));
    uint64_t count = option("objects");
    uint64_t fanout = option("fanout");
    if (count == 0 || fanout == 0)
        fail("objects and fanout must be at least 1");
    must(shm_root_set(heap, "graph", fanout == 1 ? make_list(count) : make_tree(count, fanout)));
}

static void *collect_until_told(void *argument)
{
    const _Atomic bool *stop = argument;
    while (!*stop)
        must(shm_collect(heap));
    return NULL;
}

/* Times each call of a mutator that replaces the leaves of one wide object, in order. */
static void mutate(shm_ref table, struct histogram *latencies)
{
    size_t leaves = shm_nrefs(heap, table);
    uint64_t steps = option("steps");
    for (uint64_t step = 0; step < steps; step++) {
        size_t index = step % leaves;
        uint64_t start = now_ns();
        shm_ref leaf = must_get(shm_new(heap, NODE_SIZE, 1));
        uint64_t made = now_ns();
        must(shm_store(heap, table, index, leaf));
        uint64_t stored = now_ns();
        must(shm_release(heap, leaf));
        histogram_add(latencies, now_ns() - stored);
        histogram_add(latencies, stored - made);
        histogram_add(latencies, made - start);
    }
}

/* With collect=1, another process forces one cycle after another. A first pass, not reported,
 * makes the pages resident, so that the run without collections does not pay for fresh memory. */
void run_mutate(void)
{
    attach_heap();
    must(shm_set_gc_percent(heap, NO_PACING));
    shm_ref table = make_tree(option("objects") + 1, option("objects"));
    struct histogram *latencies = shared_memory(2 * sizeof *latencies);
    _Atomic bool *stop = shared_memory(sizeof *stop);
    mutate(table, &latencies[0]);
    must(shm_collect(heap));

    uint64_t cycles_before = heap_stats().collections;
    pid_t collector = option("collect") ? child_start(collect_until_told, (void *)stop) : 0;
    uint64_t start = now_ns();
    mutate(table, &latencies[1]);
    answer("ns", ns_since(start));
    *stop = true;
    if (collector)
        child_join(collector);
    answer("cycles", (double)(heap_stats().collections - cycles_before));
    histogram_answer(&latencies[1]);
}

/* Keeps the collector in use while other programs run. */
void run_collect(void)
{
    attach_heap();
    make_list(option("objects"));
    announce_ready();
    double cycles = 0;
    do {
        must(shm_collect(heap));
        cycles++;
    } while (!input_ended((int)option("pause_ms")));
    answer("cycles", cycles);
}

/* The object that keeps the tiny ones alive is made first, and is not counted. */
void run_tiny(void)
{
    attach_heap();
    size_t count = option("objects");
    size_t size = option("size");
    shm_ref table = must_get(shm_new(heap, count * sizeof(shm_ref), count));
    uint64_t before = heap_stats().span_bytes;
    for (size_t i = 0; i < count; i++) {
        shm_ref object = must_get(shm_new(heap, size, 0));
        must(shm_store(heap, table, i, object));
        must(shm_release(heap, object));
    }
    answer("span_bytes", (double)(heap_stats().span_bytes - before));
}
