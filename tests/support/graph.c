/* A graph of collected objects and its model. The model names nodes by number, and 0 is none. */
#include "tests/support/graph.h"

#include <pthread.h>

enum { NODES = 4096, EDGES = 3, ROOTS = 4, HOLDS = 4, QUEUE = 4, CHAIN_LINKS = 100000 };
enum { NEAR = 1, FAR = 2, LONGEST_WALK = 12 };

/* The words of a node: its edges, the chain's next link, and a number that is never used again. */
enum { CHAIN = EDGES, SERIAL, NODE_BYTES = (SERIAL + 1) * sizeof(uint64_t) };

struct node {
    shm_ref ref; /* 0 if this number is free */
    uint64_t serial;
    unsigned edges[EDGES];
};

/* What keeps nodes alive, besides the two ends of the chain. */
struct anchors {
    unsigned roots[ROOTS];
    unsigned queue[QUEUE];
    unsigned holds[GRAPH_MUTATORS][HOLDS];
    unsigned borrowed[GRAPH_MUTATORS];
};

enum { ANCHORS = sizeof(struct anchors) / sizeof(unsigned) };

struct graph {
    pthread_mutex_t lock;
    shm_ref chan, near_link, far_link;
    uint64_t serials, sent, received;
    unsigned next_number;
    union {
        struct anchors anchors;
        unsigned anchor_list[ANCHORS];
    };
    struct node nodes[NODES];
};

/* One change in progress. */
struct step {
    struct graph *graph;
    shm_heap *heap;
    unsigned mutator;
    struct random *random;
};

static const char *const ROOT_NAMES[ROOTS] = {"north", "east", "south", "west"};

static void verify_node(const struct graph *graph, shm_heap *heap, unsigned number)
{
    const struct node *node = &graph->nodes[number];
    require_msg(is_live(heap, node->ref) && words_of(heap, node->ref)[SERIAL] == node->serial,
                "a reachable object was freed");
    for (unsigned edge = 0; edge < EDGES; edge++)
        require_eq(shm_load(heap, node->ref, edge), graph->nodes[node->edges[edge]].ref);
}

static size_t visit(const struct graph *graph, shm_heap *heap, unsigned number, bool *reached)
{
    if (!number || reached[number])
        return 0;
    reached[number] = true;
    verify_node(graph, heap, number);
    size_t count = 1;
    for (unsigned edge = 0; edge < EDGES; edge++)
        count += visit(graph, heap, graph->nodes[number].edges[edge], reached);
    return count;
}

size_t graph_verify(struct graph *graph, shm_heap *heap)
{
    bool reached[NODES] = {false};
    size_t count = visit(graph, heap, NEAR, reached) + visit(graph, heap, FAR, reached);
    for (size_t i = 0; i < ANCHORS; i++)
        count += visit(graph, heap, graph->anchor_list[i], reached);
    for (unsigned number = 1; number < NODES; number++)
        if (!reached[number])
            graph->nodes[number] = (struct node){0};
    graph->next_number = 1;
    return count + CHAIN_LINKS + 1; /* and the channel */
}

/* Makes a node, held. Numbers that have become unreachable are used again. */
static unsigned new_node(struct graph *graph, shm_heap *heap, size_t size)
{
    while (graph->nodes[graph->next_number].ref)
        if (++graph->next_number == NODES)
            require_le(graph_verify(graph, heap), CHAIN_LINKS + NODES - 1);
    struct node *node = &graph->nodes[graph->next_number];
    *node = (struct node){require_ref(shm_new(heap, size, SERIAL)), ++graph->serials, {0}};
    words_of(heap, node->ref)[SERIAL] = node->serial;
    return graph->next_number;
}

static void set_edge(struct graph *graph, shm_heap *heap, unsigned from, unsigned edge, unsigned to)
{
    struct node *node = &graph->nodes[from];
    shm_ref old = graph->nodes[node->edges[edge]].ref;
    if (to % 2)
        require_ok(shm_cas(heap, node->ref, edge, old, graph->nodes[to].ref));
    else
        require_ok(shm_store(heap, node->ref, edge, graph->nodes[to].ref));
    node->edges[edge] = to;
}

struct graph *graph_new(shm_heap *heap)
{
    struct graph *graph = shared_memory(sizeof *graph);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&graph->lock, &attributes);
    graph->next_number = 1;
    graph->chan = require_ref(shm_chan_new(heap, QUEUE));
    require_eq(new_node(graph, heap, NODE_BYTES), NEAR);
    require_eq(new_node(graph, heap, NODE_BYTES), FAR);

    shm_ref next = graph->nodes[FAR].ref;
    for (unsigned left = CHAIN_LINKS; left > 0; left--) {
        shm_ref link = require_ref(shm_new(heap, sizeof(shm_ref), 1));
        require_ok(shm_store(heap, link, 0, next));
        require_ok(shm_release(heap, next));
        if (left == CHAIN_LINKS)
            graph->far_link = link;
        graph->near_link = next;
        next = link;
    }
    require_ok(shm_store(heap, graph->nodes[NEAR].ref, CHAIN, next));
    require_ok(shm_release(heap, next));
    return graph;
}

shm_ref graph_near_link(const struct graph *graph)
{
    return graph->near_link;
}

shm_ref graph_far_link(const struct graph *graph)
{
    return graph->far_link;
}

void graph_forget_mutator(struct graph *graph, unsigned mutator)
{
    memset(graph->anchors.holds[mutator], 0, sizeof graph->anchors.holds[mutator]);
}

void graph_plant_far(struct graph *graph, shm_heap *heap)
{
    unsigned planted = new_node(graph, heap, NODE_BYTES);
    set_edge(graph, heap, FAR, 0, planted);
    require_ok(shm_release(heap, graph->nodes[planted].ref));
}

void graph_move_far_to_near(struct graph *graph, shm_heap *heap)
{
    set_edge(graph, heap, NEAR, 0, graph->nodes[FAR].edges[0]);
    set_edge(graph, heap, FAR, 0, 0);
}

static unsigned pick(struct step step, unsigned bound)
{
    return (unsigned)random_below(step.random, bound);
}

static shm_ref ref_of(struct step step, unsigned number)
{
    return step.graph->nodes[number].ref;
}

/* Walks at random from a root, one of this mutator's holds, or an end of the chain. */
static unsigned walk(struct step step)
{
    unsigned root = pick(step, ROOTS);
    require_eq(shm_root_get(step.heap, ROOT_NAMES[root]),
               ref_of(step, step.graph->anchors.roots[root]));
    const unsigned starts[] = {NEAR, FAR, step.graph->anchors.roots[root],
                               step.graph->anchors.holds[step.mutator][pick(step, HOLDS)]};
    unsigned at = starts[pick(step, COUNT_OF(starts))];
    at = at ? at : FAR;
    for (unsigned left = pick(step, LONGEST_WALK);; left--) {
        verify_node(step.graph, step.heap, at);
        unsigned next = step.graph->nodes[at].edges[pick(step, EDGES)];
        if (!left || !next)
            return at;
        at = next;
    }
}

/* A node other than the chain's ends, or none. */
static unsigned pick_target(struct step step)
{
    unsigned found = walk(step);
    return found > FAR ? found : 0;
}

/* Puts a new node in the middle of an edge. */
static void grow(struct step step)
{
    size_t size = NODE_BYTES + random_size(step.random, pick(step, 50) ? KIB : 64 * KIB);
    unsigned fresh = new_node(step.graph, step.heap, size);
    unsigned from = walk(step);
    unsigned edge = pick(step, EDGES);
    set_edge(step.graph, step.heap, fresh, pick(step, EDGES), step.graph->nodes[from].edges[edge]);
    set_edge(step.graph, step.heap, from, edge, fresh);
    require_ok(shm_release(step.heap, ref_of(step, fresh)));
}

static void relink(struct step step)
{
    unsigned target = pick_target(step);
    set_edge(step.graph, step.heap, walk(step), pick(step, EDGES), target);
}

/* Clears an edge and gives its target, which may now be known to this section alone. */
static unsigned cut(struct step step)
{
    unsigned from = walk(step);
    unsigned edge = pick(step, EDGES);
    unsigned target = step.graph->nodes[from].edges[edge];
    set_edge(step.graph, step.heap, from, edge, 0);
    return target;
}

/* Lets the other mutators run while a node is only borrowed. */
static void move_edge(struct step step)
{
    unsigned target = step.graph->anchors.borrowed[step.mutator] = cut(step);
    pthread_mutex_unlock(&step.graph->lock);
    pthread_mutex_lock(&step.graph->lock);
    set_edge(step.graph, step.heap, walk(step), pick(step, EDGES), target);
    step.graph->anchors.borrowed[step.mutator] = 0;
}

/* Each of these takes a node that nothing else may keep alive, and puts the one that it displaces
 * back into the graph. */

static void put_back(struct step step, unsigned number)
{
    if (number)
        set_edge(step.graph, step.heap, walk(step), pick(step, EDGES), number);
}

static void move_to_root(struct step step)
{
    unsigned root = pick(step, ROOTS);
    unsigned old = step.graph->anchors.roots[root];
    unsigned target = step.graph->anchors.roots[root] = cut(step);
    require_ok(shm_root_set(step.heap, ROOT_NAMES[root], ref_of(step, target)));
    put_back(step, old);
}

static void replace_hold(struct step step, unsigned held)
{
    unsigned *hold = &step.graph->anchors.holds[step.mutator][pick(step, HOLDS)];
    unsigned old = *hold;
    *hold = held;
    if (old)
        require_ok(shm_release(step.heap, ref_of(step, old)));
    put_back(step, old);
}

static void move_to_hold(struct step step)
{
    unsigned target = cut(step);
    if (target)
        require_ok(shm_hold(step.heap, ref_of(step, target)));
    replace_hold(step, target);
}

static void move_through_channel(struct step step)
{
    struct graph *graph = step.graph;
    if (graph->sent - graph->received == QUEUE) {
        unsigned *oldest = &graph->anchors.queue[graph->received++ % QUEUE];
        require_eq(shm_chan_recv(step.heap, graph->chan, 0), ref_of(step, *oldest));
        replace_hold(step, *oldest);
        *oldest = 0;
        return;
    }
    unsigned target = cut(step);
    if (target) {
        require_ok(shm_chan_send(step.heap, graph->chan, ref_of(step, target), 0));
        graph->anchors.queue[graph->sent++ % QUEUE] = target;
    }
}

void graph_mutate(struct graph *graph, shm_heap *heap, unsigned mutator, struct random *random)
{
    static void (*const changes[])(struct step) = {grow,
                                                   grow,
                                                   grow,
                                                   grow,
                                                   grow,
                                                   grow,
                                                   relink,
                                                   move_edge,
                                                   move_to_root,
                                                   move_to_hold,
                                                   move_through_channel};
    struct step step = {graph, heap, mutator, random};
    pthread_mutex_lock(&graph->lock);
    require_ok(shm_enter(heap));
    changes[pick(step, COUNT_OF(changes))](step);
    require_ok(shm_leave(heap));
    pthread_mutex_unlock(&graph->lock);
}
