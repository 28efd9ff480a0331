/* A graph of collected objects that several processes change at random, and a model of it.
 *
 * One mutex guards the model, and a process changes the heap and the model together while it holds
 * it. The collector knows nothing of that mutex, so it races with every change. */
#ifndef TESTS_SUPPORT_GRAPH_H
#define TESTS_SUPPORT_GRAPH_H

#include "tests/support/objects.h"

enum { GRAPH_MUTATORS = 3 };

struct graph;

/* Two of the graph's nodes are joined by a long chain, which keeps the marker busy between them.
 * The caller holds the first, and nothing else leads to the second. */
struct graph *graph_new(shm_heap *heap);

/* The second link of the chain, and its last. */
shm_ref graph_near_link(const struct graph *graph);
shm_ref graph_far_link(const struct graph *graph);

/* Makes one random change as the given mutator, whose process keeps the holds that it takes. */
void graph_mutate(struct graph *graph, shm_heap *heap, unsigned mutator, struct random *random);

/* Takes a dead mutator's holds out of the model. */
void graph_forget_mutator(struct graph *graph, unsigned mutator);

/* Hangs a new node from the chain's far end, and later moves it to the near end. */
void graph_plant_far(struct graph *graph, shm_heap *heap);
void graph_move_far_to_near(struct graph *graph, shm_heap *heap);

/* Requires that all that the model can reach is in the heap, intact, and counts those objects. */
size_t graph_verify(struct graph *graph, shm_heap *heap);

#endif
