/* The load on linked lists, and its model. */
#include "tests/sync/history.h"

#include <shm/sync.h>
#include <stdatomic.h>

enum { LISTS = 3, KEYS = 12, MOST_ACTIONS = 4, MOST_TRANSACTIONS = 1 << 19 };

/* The stamp follows it. */
struct node {
    shm_ref next, previous;
    uint64_t key, size, tag, count;
};

struct list {
    shm_mutex mutex;
    shm_ref head;
    uint64_t transactions; /* since the last audit */
};

struct note {
    uint64_t seed, seen;
    _Atomic uint64_t acknowledged; /* the seed again, once the unlock has returned */
};

struct history {
    shm_heap *heap;
    struct list *lists;
    _Atomic uint64_t takeovers;
    struct node models[LISTS][KEYS]; /* a tag of 0 stands for an absent key */
    struct note notes[LISTS][MOST_TRANSACTIONS];
};

enum verb { PUT, REMOVE, INCREMENT, RESTAMP, VERBS };

struct action {
    enum verb verb;
    uint64_t key, size, tag;
};

static struct action draw_action(struct random *random)
{
    struct action action = {(enum verb)random_below(random, VERBS), random_below(random, KEYS), 0,
                            random_next(random) | 1};
    uint64_t rarity = random_below(random, 64);
    action.size = random_below(random, rarity == 0 ? 48 * KIB : rarity < 6 ? 6 * KIB : 100);
    return action;
}

static uint64_t having_seen(uint64_t seen, const struct node *node)
{
    return seen * 31 + (node && node->tag ? node->tag + node->size + node->count : 0);
}

/* ---- The model ---- */

static uint64_t play(struct node *model, uint64_t seed)
{
    struct random random = {seed};
    uint64_t seen = 0;
    for (uint64_t left = 1 + random_below(&random, MOST_ACTIONS); left > 0; left--) {
        struct action action = draw_action(&random);
        struct node *node = &model[action.key];
        seen = having_seen(seen, node);
        if (action.verb == PUT)
            *node = (struct node){.size = action.size, .tag = action.tag};
        else if (action.verb == REMOVE)
            node->tag = 0;
        else if (action.verb == INCREMENT)
            node->count++;
        else if (node->tag)
            node->tag = action.tag;
    }
    return seen;
}

/* ---- The lists ---- */

static void set(shm_heap *heap, struct list *list, uint64_t *word, uint64_t value)
{
    require_ok(shm_tx_save(heap, &list->mutex, word, sizeof *word));
    *word = value;
}

static struct node *node_at(shm_heap *heap, shm_ref ref)
{
    return shm_ptr(heap, ref);
}

static shm_ref find(shm_heap *heap, const struct list *list, uint64_t key)
{
    shm_ref ref = list->head;
    while (ref && node_at(heap, ref)->key != key)
        ref = node_at(heap, ref)->next;
    const struct node *node = node_at(heap, ref);
    require_msg(!ref || has_stamp(heap, ref + sizeof *node, node->size, node->tag),
                "a value is not whole");
    return ref;
}

static void remove_node(shm_heap *heap, struct list *list, shm_ref ref)
{
    const struct node *node = node_at(heap, ref);
    require_ok(shm_tx_free(heap, &list->mutex, ref));
    set(heap, list, node->previous ? &node_at(heap, node->previous)->next : &list->head,
        node->next);
    if (node->next)
        set(heap, list, &node_at(heap, node->next)->previous, node->previous);
}

static void add_node(shm_heap *heap, struct list *list, struct action action)
{
    shm_ref ref = require_ref(shm_tx_alloc(heap, &list->mutex, sizeof(struct node) + action.size));
    *node_at(heap, ref) = (struct node){list->head, 0, action.key, action.size, action.tag, 0};
    stamp(heap, ref + sizeof(struct node), action.size, action.tag);
    if (list->head)
        set(heap, list, &node_at(heap, list->head)->previous, ref);
    set(heap, list, &list->head, ref);
}

static uint64_t perform(shm_heap *heap, struct list *list, uint64_t seed)
{
    struct random random = {seed};
    uint64_t seen = 0;
    for (uint64_t left = 1 + random_below(&random, MOST_ACTIONS); left > 0; left--) {
        struct action action = draw_action(&random);
        shm_ref ref = find(heap, list, action.key);
        struct node *node = node_at(heap, ref);
        seen = having_seen(seen, node);
        if (ref && (action.verb == PUT || action.verb == REMOVE))
            remove_node(heap, list, ref);
        if (action.verb == PUT)
            add_node(heap, list, action);
        if (ref && action.verb == INCREMENT)
            set(heap, list, &node->count, node->count + 1);
        if (ref && action.verb == RESTAMP) {
            require_ok(shm_tx_save(heap, &list->mutex, node, sizeof *node + node->size));
            node->tag = action.tag;
            stamp(heap, ref + sizeof *node, node->size, node->tag);
        }
    }
    return seen;
}

/* ---- Workers ---- */

struct history *history_new(shm_heap *heap)
{
    struct history *history = shared_memory(sizeof *history);
    history->heap = heap;
    history->lists = shm_ptr(heap, require_ref(shm_calloc(heap, LISTS, sizeof(struct list))));
    return history;
}

static void lock(struct history *history, struct list *list)
{
    int result = shm_mutex_lock(history->heap, &list->mutex, PATIENCE_MS);
    require_msg(result >= 0, "%s", shm_last_error());
    if (result == 1)
        history->takeovers++;
}

struct turn {
    struct list *list;
    struct note *note;
    uint64_t seed;
};

static struct turn begin_turn(struct history *history, uint64_t number, struct random *random)
{
    struct list *list = &history->lists[number];
    lock(history, list);
    require(list->transactions + 1 < MOST_TRANSACTIONS);
    struct turn turn = {list, &history->notes[number][list->transactions], random_next(random) | 1};
    turn.note->seed = turn.seed;
    turn.note->seen = perform(history->heap, list, turn.seed);
    set(history->heap, list, &list->transactions, list->transactions + 1);
    return turn;
}

static void end_turn(struct history *history, struct turn turn, struct random *random)
{
    if (random_below(random, 8) == 0) {
        require_ok(shm_tx_abort(history->heap, &turn.list->mutex));
        return;
    }
    require_ok(shm_mutex_unlock(history->heap, &turn.list->mutex));
    require_msg(atomic_exchange(&turn.note->acknowledged, turn.seed) == 0,
                "two transactions were committed under one number");
}

void history_step(struct history *history, struct random *random)
{
    uint64_t number = random_below(random, LISTS);
    struct turn turns[2] = {begin_turn(history, number, random)};
    uint64_t last = 0;
    if (number + 1 < LISTS && random_below(random, 8) == 0) {
        turns[1] = begin_turn(history, number + 1, random);
        last = random_below(random, 2);
        end_turn(history, turns[!last], random);
    }
    end_turn(history, turns[last], random);
}

/* ---- The audit ---- */

static void audit_notes(struct note *notes, uint64_t count, struct node *model)
{
    for (uint64_t i = 0; i < count; i++) {
        require_msg(!notes[i].acknowledged || notes[i].acknowledged == notes[i].seed,
                    "an acknowledged transaction was undone");
        require_msg(play(model, notes[i].seed) == notes[i].seen,
                    "a transaction saw what the model did not");
        notes[i].acknowledged = 0;
    }
    require_msg(!notes[count].acknowledged, "the last acknowledged transaction was undone");
}

/* Returns the number of nodes. */
static uint64_t audit_nodes(shm_heap *heap, const struct list *list, const struct node *model)
{
    uint64_t present = 0, linked = 0;
    for (uint64_t key = 0; key < KEYS; key++) {
        require_eq(having_seen(0, node_at(heap, find(heap, list, key))),
                   having_seen(0, &model[key]));
        present += model[key].tag != 0;
    }
    for (shm_ref ref = list->head, previous = 0; ref; ref = node_at(heap, ref)->next) {
        require(is_live(heap, ref) && node_at(heap, ref)->previous == previous);
        previous = ref;
        linked++;
    }
    require_eq(linked, present);
    return present;
}

uint64_t history_audit(struct history *history)
{
    uint64_t transactions = 0, objects = 1;
    for (int i = 0; i < LISTS; i++) {
        struct list *list = &history->lists[i];
        lock(history, list);
        audit_notes(history->notes[i], list->transactions, history->models[i]);
        objects += audit_nodes(history->heap, list, history->models[i]);
        transactions += list->transactions;
        list->transactions = 0;
        require_ok(shm_mutex_unlock(history->heap, &list->mutex));
    }
    require_eq(stats_of(history->heap).live_objects, objects);
    require_eq(stats_of(history->heap).bad_frees, 0);
    return transactions;
}

uint64_t history_takeovers(const struct history *history)
{
    return history->takeovers;
}

void history_end(struct history *history)
{
    for (int i = 0; i < LISTS; i++)
        chain_free(history->heap, history->lists[i].head);
    require_ok(shm_free(history->heap, shm_ref_of(history->heap, history->lists)));
    require_ok(shm_flush(history->heap));
}
