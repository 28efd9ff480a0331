/* Roots. */
#include "heap/reach/roots.h"

#include <string.h>

#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "heap/reach/barrier.h"
#include "heap/span/object.h"
#include "heap/table/table.h"
#include "os/clock.h"
#include "os/futex.h"

_Static_assert(SHM_ROOT_NAME_MAX == TABLE_MAX_KEY, "a name is a key");

static struct table_key key_of(const char *name)
{
    return (struct table_key){TABLE_ROOTS, name, (uint32_t)strlen(name)};
}

bool root_has_expired(const struct heap *heap, uint64_t expiry)
{
    return root_owner(expiry) ? !client_is_attached(heap, root_owner(expiry))
                              : heap_clock_passed(heap, expiry);
}

shm_ref roots_get(const struct heap *heap, const char *name)
{
    struct table_item item = table_get(heap, key_of(name));
    return root_has_expired(heap, item.detail) ? 0 : item.value;
}

struct root_walk {
    const struct heap *heap;
    void (*visit)(const struct root_copy *root, void *context);
    void *context;
    uint64_t wall, now; /* the heap's clock, and the coarse wall clock from just before */
};

/* Reading the heap's clock takes a system call, which is dearer than reading a root. It moves only
 * at the kernel's tick, as does the coarse wall clock, so it is read again only when that has. */
static bool has_expired_in_walk(struct root_walk *walk, uint64_t expiry)
{
    if (expiry < FIRST_EXPIRY_TIME)
        return root_has_expired(walk->heap, expiry);
    uint64_t wall = clock_wall();
    if (!walk->now || wall != walk->wall) {
        walk->wall = wall;
        walk->now = heap_clock_now(walk->heap);
    }
    return walk->now >= expiry;
}

static void visit_root(struct table_key key, const struct table_item *item, void *context)
{
    struct root_walk *walk = context;
    walk->visit(&(struct root_copy){key.bytes, item->value, item->detail,
                                    has_expired_in_walk(walk, item->detail)},
                walk->context);
}

bool roots_each(const struct heap *heap, void (*visit)(const struct root_copy *root, void *context),
                void *context)
{
    return roots_scan(heap, &(struct table_cursor){0}, visit, context);
}

bool roots_scan(const struct heap *heap, struct table_cursor *cursor,
                void (*visit)(const struct root_copy *root, void *context), void *context)
{
    return table_scan(heap, TABLE_ROOTS, cursor, visit_root,
                      &(struct root_walk){.heap = heap, .visit = visit, .context = context});
}

void roots_ask_for_pass(struct heap *heap, uint64_t expires_at)
{
    _Atomic uint64_t *next = &heap->header->roots.next_expiry;
    uint64_t seen = expires_at ? atomic_load(next) : 0;
    while (expires_at && (seen == 0 || expires_at < seen) &&
           !atomic_compare_exchange_weak(next, &seen, expires_at)) {
    }
}

static void note_expiry(struct heap *heap, uint64_t expiry)
{
    roots_ask_for_pass(heap,
                       root_owner(expiry) ? heap_clock_now(heap) + OWNER_CHECK_INTERVAL : expiry);
    /* An owner that left before that request found no reason to ask for a pass. */
    if (root_owner(expiry) && root_has_expired(heap, expiry))
        roots_recheck_expiry(heap);
}

/* Protects the root's present value and the desired one, and returns the former. */
static struct table_item protect(struct heap *heap, uint32_t thread, struct table_key key,
                                 shm_ref desired)
{
    struct table_item item = table_get(heap, key);
    for (;;) {
        uint64_t version = item.version;
        hazards_set(&heap->threads[thread], item.value, desired);
        item = table_get(heap, key);
        if (item.version == version)
            return item;
    }
}

static enum root_result change_root(struct heap *heap, uint32_t thread, struct root_change *change)
{
    struct table_key key = key_of(change->name);
    enum table_result result = TABLE_STALE;
    while (result == TABLE_STALE) {
        struct table_item old = protect(heap, thread, key, change->desired);
        struct object object;
        if (change->desired &&
            object_find_live(heap, change->desired, &object) == SHM_LIFETIME_NONE)
            return ROOT_NOT_LIVE;
        change->previous = root_has_expired(heap, old.detail) ? 0 : old.value;
        if (change->conditional && change->previous != change->expected)
            return ROOT_MISMATCH;

        gc_write_barrier(heap, old.value, change->desired);
        struct table_item item = {old.version, change->desired, change->expiry};
        result = change->desired ? table_put(heap, thread, key, &item)
                                 : table_remove(heap, thread, key, old.version);
        if (result == TABLE_DONE && lifetime_is_collected(object_find(heap, old.value, &object)))
            gc_note_drop(heap);
    }
    return result == TABLE_DONE ? ROOT_CHANGED : ROOT_NO_MEMORY;
}

enum root_result roots_change(struct heap *heap, uint32_t thread, struct root_change *change)
{
    struct roots *roots = &heap->header->roots;
    enum root_result result = change_root(heap, thread, change);
    /* This comes after the change, so that the broker's pass cannot miss both. If the process
     * is killed in between, the reaper finds its hazards set and asks for another pass. */
    if (result == ROOT_CHANGED)
        note_expiry(heap, change->expiry);
    hazards_clear(&heap->threads[thread]);
    /* A read-only waiter cannot say that it sleeps, so every addition wakes. */
    if (result == ROOT_CHANGED && change->desired && !change->previous) {
        atomic_fetch_add(&roots->additions, 1);
        futex_wake_all(&roots->additions);
    }
    return result;
}

void roots_recheck_expiry(struct heap *heap)
{
    roots_ask_for_pass(heap, 1);
}
