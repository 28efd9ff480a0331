/* Stacks that change in transactions. Whoever locks one checks all of it. */
#include "tests/victims/load.h"

#include <shm/sync.h>

enum { STACKS = 6, MOST_NODES = 12, MOST_CHANGES = 8 };

/* A node is the ref of the next one, and then a label. */
struct stack {
    shm_mutex mutex;
    shm_cond cond;
    struct summary {
        shm_ref top;
        uint64_t count, sum; /* of the nodes, and of their tags */
        uint64_t commits;
    } summary;
};

static shm_ref stacks[STACKS];
static _Atomic uint64_t *acknowledged; /* for each stack, a count of commits that it has reached */

static void set_up(void)
{
    for (size_t i = 0; i < STACKS; i++)
        stacks[i] = require_ref(shm_calloc(heap, 1, sizeof(struct stack)));
    acknowledged = shared_memory(STACKS * sizeof *acknowledged);
}

static void check(size_t number)
{
    const struct stack *stack = shm_ptr(heap, stacks[number]);
    uint64_t count = 0, sum = 0;
    for (shm_ref node = stack->summary.top; node; node = *words_of(heap, node)) {
        require_msg(shm_lifetime_of(heap, node) == SHM_LIFETIME_MANUAL && count++ < MOST_NODES,
                    "a stack leads to %#zx, which is not a node of it", (size_t)node);
        sum += label_check(node + sizeof node);
    }
    require_msg(count == stack->summary.count && sum == stack->summary.sum,
                "a stack does not have the nodes that it counts");
    require_le(acknowledged[number], stack->summary.commits);
}

static bool push(struct stack *stack)
{
    size_t size = one_in(64) ? 40 * KIB : TX_SIZE;
    shm_ref node = shm_tx_alloc(heap, &stack->mutex, size);
    if (!WORKED(node != 0))
        return false;
    uint64_t tag = random_next(&choices);
    *words_of(heap, node) = stack->summary.top;
    label_write(node + sizeof node, size - sizeof node, tag);
    stack->summary.top = node;
    stack->summary.count++;
    stack->summary.sum += tag;
    return true;
}

static bool pop(struct stack *stack)
{
    shm_ref node = stack->summary.top;
    stack->summary.top = *words_of(heap, node);
    stack->summary.count--;
    stack->summary.sum -= label_check(node + sizeof node);
    return WORKED(shm_tx_free(heap, &stack->mutex, node) == 0);
}

/* Saving a large node takes the log into several blocks. */
static bool rewrite(struct stack *stack)
{
    shm_ref at = stack->summary.top + sizeof(shm_ref);
    struct label *label = shm_ptr(heap, at);
    if (!WORKED(shm_tx_save(heap, &stack->mutex, label, label->size) == 0))
        return false;
    stack->summary.sum++;
    label_write(at, label->size, label->tag + 1);
    return true;
}

/* False if the transaction has to be aborted. */
static bool change(struct stack *stack)
{
    bool is_whole =
        WORKED(shm_tx_save(heap, &stack->mutex, &stack->summary, sizeof stack->summary) == 0);
    stack->summary.commits += is_whole;
    for (uint64_t left = 1 + below(MOST_CHANGES); left > 0 && is_whole; left--)
        is_whole = below(MOST_NODES) >= stack->summary.count ? push(stack)
                   : one_in(4)                               ? rewrite(stack)
                                                             : pop(stack);
    return is_whole;
}

static struct stack *lock(size_t number, int timeout)
{
    struct stack *stack = shm_ptr(heap, stacks[number]);
    if (!WORKED_UNLESS(ETIMEDOUT, shm_mutex_lock(heap, &stack->mutex, timeout) >= 0))
        return NULL;
    check(number);
    return stack;
}

static void change_and_exit(void *unused)
{
    (void)unused;
    struct stack *stack = lock(below(STACKS), 0);
    if (stack)
        change(stack);
}

static void operate(void)
{
    if (one_in(200))
        thread_join(thread_start(change_and_exit, NULL));
    size_t number = below(STACKS);
    struct stack *stack = lock(number, one_in(16) ? -1 : one_in(16));
    if (!stack)
        return;
    if (one_in(64)) {
        int result = shm_cond_wait(heap, &stack->cond, &stack->mutex, 1);
        require_msg(result >= 0 || errno == ETIMEDOUT, "%s", shm_last_error());
        check(number);
    }
    if (!change(stack) || one_in(8)) {
        require_ok(shm_tx_abort(heap, &stack->mutex));
        return;
    }
    uint64_t commits = stack->summary.commits;
    require_ok((one_in(2) ? shm_cond_signal : shm_cond_broadcast)(heap, &stack->cond));
    require_ok(shm_mutex_unlock(heap, &stack->mutex));
    acknowledged[number] = commits;
}

static void audit(void)
{
    for (size_t number = 0; number < STACKS; number++) {
        struct stack *stack = lock(number, 0);
        require_msg(stack, "a mutex stays locked: %s", shm_last_error());
        require_ok(shm_mutex_unlock(heap, &stack->mutex));
        chain_free(heap, stack->summary.top);
        require_ok(shm_free(heap, stacks[number]));
    }
}

FEATURE("transactions", USUAL, set_up, operate, audit)
