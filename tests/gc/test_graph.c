/* Processes change a graph while collections run without a break: nothing reachable is ever freed,
 * and everything unreachable is.
 *
 * This file is linked twice. In the second program the linker sends every call of gc_shade to a
 * function that does nothing, and the first program requires that the second one fails. */
#include "heap/base/gc.h"
#include "heap/reach/barrier.h"
#include "heap/span/object.h"
#include "tests/support/graph.h"

enum { ROUNDS = 4, CHANGES = 20000, CYCLES_PER_ROUND = 10, POLL_MICROSECONDS = 100 };

static pid_t start_collecting_without_a_break(shm_heap *heap)
{
    pid_t asker;
    IN_CHILD (asker) {
        for (;;)
            require(shm_collect(heap) == 0 || errno == ENOTCONN);
    }
    return asker;
}

static bool is_black(const struct heap *inside, shm_ref ref)
{
    struct object object;
    require_eq(object_find(inside, ref, &object), SHM_LIFETIME_COLLECTED);
    return gc_is_black(object.state, gc_state(inside));
}

static bool marker_is_in_the_chain(const struct heap *inside, const struct graph *graph)
{
    return gc_phase(gc_state(inside)) == GC_MARK && is_black(inside, graph_near_link(graph)) &&
           !is_black(inside, graph_far_link(graph));
}

static void stop_broker_in_the_chain(const struct heap *inside, const struct graph *graph,
                                     pid_t broker)
{
    for (int64_t deadline = now_ms() + PATIENCE_MS; now_ms() < deadline;) {
        if (marker_is_in_the_chain(inside, graph)) {
            require_ok(kill(broker, SIGSTOP));
            wait_until_stopped(broker);
            if (marker_is_in_the_chain(inside, graph))
                return;
            require_ok(kill(broker, SIGCONT));
        }
        usleep(POLL_MICROSECONDS);
    }
    fail_test("the marker was never seen in the chain");
}

/* The one change that needs the barrier, made at the one moment when it does: an object that the
 * marker has yet to reach is moved to a node that the marker has finished with. */
static void hide_an_object_from_the_marker(shm_heap *heap, struct graph *graph, pid_t broker)
{
    stop_broker_in_the_chain((const struct heap *)heap, graph, broker);
    graph_move_far_to_near(graph, heap);
    require_ok(kill(broker, SIGCONT));
}

static void kill_broker_while_it_marks(shm_heap *heap, const struct graph *graph, pid_t broker)
{
    stop_broker_in_the_chain((const struct heap *)heap, graph, broker);
    require_ok(kill(broker, SIGKILL));
}

static pid_t start_mutator(shm_heap *heap, struct graph *graph, unsigned round, unsigned mutator)
{
    uint64_t last_cycle = stats_of(heap).collections + CYCLES_PER_ROUND;
    pid_t child;
    IN_CHILD (child) {
        struct random random = random_stream(round * GRAPH_MUTATORS + mutator);
        do {
            for (unsigned change = 0; change < CHANGES; change++)
                graph_mutate(graph, heap, mutator, &random);
        } while (stats_of(heap).collections < last_cycle);
        raise(SIGSTOP); /* with its holds */
    }
    return child;
}

static void require_exactly_the_reachable_live(shm_heap *heap, struct graph *graph)
{
    uint64_t live = live_after_collection(heap);
    require_eq(live, graph_verify(graph, heap));
}

START_TEST(collections_free_all_that_is_unreachable_and_nothing_else)
{
    pid_t keeper = shmd_start(NULL, "--limit 1G");
    shm_heap *heap = heap_attach(NULL, 0);
    struct graph *graph = graph_new(heap);
    for (unsigned round = 0; round < (soaking() ? 50 * ROUNDS : ROUNDS); round++) {
        graph_plant_far(graph, heap);
        require_ok(shm_collect(heap)); /* it was born black */
        pid_t asker = start_collecting_without_a_break(heap);
        hide_an_object_from_the_marker(heap, graph, broker_pid(keeper));
        require_exactly_the_reachable_live(heap, graph);

        pid_t mutators[GRAPH_MUTATORS];
        for (unsigned i = 0; i < GRAPH_MUTATORS; i++)
            mutators[i] = start_mutator(heap, graph, round, i);
        if (round % 2)
            kill_broker_while_it_marks(heap, graph, broker_pid(keeper));
        require_heap_sound();
        for (unsigned i = 0; i < GRAPH_MUTATORS; i++)
            wait_until_stopped(mutators[i]);
        WAIT_UNTIL(shm_collect(heap) == 0); /* the keeper may be backing off */
        require_exactly_the_reachable_live(heap, graph);

        for (unsigned i = 0; i < GRAPH_MUTATORS; i++) {
            child_kill(mutators[i]);
            graph_forget_mutator(graph, i);
        }
        require_exactly_the_reachable_live(heap, graph);
        child_kill(asker);
    }
    require_heap_sound();
}
END_TEST

START_TEST(that_test_fails_with_the_barrier_off)
{
    struct outcome outcome =
        run("SHM_TEST_ONLY=collections_free '%s/tests/test_graph-no-barrier'", build_dir());
    require_eq(outcome.status, EXIT_FAILURE);
    require_contains(outcome.out, "a reachable object was freed");
}
END_TEST

int main(void)
{
    return RUN_TESTS("graph", collections_free_all_that_is_unreachable_and_nothing_else,
                     that_test_fails_with_the_barrier_off);
}
