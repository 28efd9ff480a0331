/* This process's sites. */
#include "client/diagnose/callers.h"

#include <stdlib.h>
#include <string.h>

#include "heap/table/site.h"
#include "os/mem.h"
#include "os/module.h"

enum {
    MAX_SITES = 4096,
    CELLS = 2 * MAX_SITES,
    LIMIT_PER_SHARE = 128, /* a process's sites stop growing at this fraction of the limit */
};

/* A hash table with open addressing. A cell keeps its key for good. */
struct callers {
    _Atomic uint64_t count, bytes;
    struct cell {
        _Atomic uint64_t key;
        _Atomic uint32_t site; /* 0 for a moment after the key is set */
    } cells[CELLS];
};

struct callers *callers_new(void)
{
    modules_prepare();
    return mem_private_wiped_on_fork(sizeof(struct callers));
}

void callers_free(struct callers *callers)
{
    if (callers)
        mem_unmap(callers, sizeof *callers);
}

void callers_wipe(struct callers *callers)
{
    if (callers)
        memset(callers, 0, sizeof *callers);
}

/* Hashes a stack to a key that is never 0. Stacks themselves are not compared: with 64 bits and a
 * few thousand stacks, a collision is too unlikely to matter. */
static uint64_t key_of(struct stack stack)
{
    uint64_t key = 1;
    for (unsigned i = 0; i < stack.count; i++) {
        key = (key ^ (uintptr_t)stack.frames[i]) * GOLDEN_RATIO;
        key ^= key >> 32;
    }
    return key ? key : 1;
}

/* Returns the key's site. If there is none, returns 0 and points `cell` at the place for it. */
static uint32_t find(struct callers *callers, uint64_t key, struct cell **cell)
{
    for (uint64_t index = key;; index++) {
        *cell = &callers->cells[index % CELLS];
        uint64_t seen = load_acquire(&(*cell)->key);
        if (seen == 0 || seen == key)
            return seen ? load_acquire(&(*cell)->site) : 0;
    }
}

static uint64_t describe_frame(union site_copy *draft, const char *return_address)
{
    struct module module;
    if (!module_find(return_address - 1, &module))
        return site_frame(SITE_NO_MODULE, (uintptr_t)return_address);
    char *absolute = module.path[0] == '/' ? NULL : realpath(module.path, NULL);
    struct site_module described = {absolute ? absolute : module.path, module.build_id,
                                    module.build_id_length};
    unsigned number = site_add_module(draft, &described);
    free(absolute);
    return site_frame(number, (uintptr_t)return_address - module.bias);
}

static bool has_had_its_share(const struct callers *callers, const struct heap *heap)
{
    return load_relaxed(&callers->count) >= MAX_SITES ||
           load_relaxed(&callers->bytes) >=
               load_relaxed(&heap->header->mheap.limit) / LIMIT_PER_SHARE;
}

/* This is not inlined, so that a mere lookup does not reserve stack space for the large draft. */
static __attribute__((noinline)) uint32_t add(struct callers *callers, struct heap *heap,
                                              struct stack stack)
{
    union site_copy draft;
    site_begin(heap, &draft, stack.count);
    for (unsigned i = 0; i < stack.count; i++)
        draft.site.frames[i] = describe_frame(&draft, stack.frames[i]);

    /* Threads that race here each make a site. The spare ones go when the client does. */
    uint32_t site =
        atomic_fetch_add(&callers->count, 1) < CELLS - 1 ? site_publish(heap, &draft) : 0;
    if (!site) {
        atomic_fetch_sub(&callers->count, 1);
        return 0;
    }
    atomic_fetch_add(&callers->bytes, draft.site.bytes);
    struct cell *cell;
    uint64_t seen;
    do {
        find(callers, key_of(stack), &cell);
        seen = 0;
    } while (!atomic_compare_exchange_strong(&cell->key, &seen, key_of(stack)) &&
             seen != key_of(stack));
    store_release(&cell->site, site); /* Pairs with the acquire in find. */
    return site;
}

uint32_t callers_site(struct callers *callers, struct heap *heap, struct stack stack)
{
    struct cell *cell;
    uint32_t site = find(callers, key_of(stack), &cell);
    if (!site && has_had_its_share(callers, heap)) {
        stack.count = 0;
        site = find(callers, key_of(stack), &cell);
    }
    return site || sites_are_at_their_share(heap) ? site : add(callers, heap, stack);
}
