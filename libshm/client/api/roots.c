/* The root calls. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "client/api/collected.h"
#include "client/api/lookup.h"
#include "client/cache/limit.h"
#include "client/handle/handle.h"
#include "client/process/current.h"
#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "heap/reach/barrier.h"
#include "heap/reach/roots.h"
#include "heap/span/object.h"
#include "os/array.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/futex.h"

static bool is_valid_name(const char *name)
{
    if (!name || !name[0]) {
        error_set(EINVAL, "a root's name cannot be NULL or empty");
        return false;
    }
    if (strnlen(name, SHM_ROOT_NAME_MAX + 1) > SHM_ROOT_NAME_MAX) {
        error_set(ENAMETOOLONG, "the root's name \"%.40s...\" is over %d bytes; shorten it", name,
                  SHM_ROOT_NAME_MAX);
        return false;
    }
    return true;
}

static int no_such_root(const char *name)
{
    return error_set(ENOENT, "there is no root \"%s\"; set it first, or use shm_root_wait", name);
}

struct root_attempt {
    struct root_change *change;
    enum root_result result;
};

static bool try_to_change(struct mcache *cache, void *context)
{
    struct root_attempt *attempt = context;
    attempt->result = roots_change(cache->heap, cache->thread, attempt->change);
    return attempt->result != ROOT_NO_MEMORY;
}

static int change_root(shm_heap *handle, struct root_change *change)
{
    struct mcache *cache = mcache_of(handle);
    struct root_attempt attempt = {.change = change};
    if (!cache || !is_valid_name(change->name))
        return -1;
    size_t bytes = sizeof(struct table_entry) + strlen(change->name);
    if (!try_to_change(cache, &attempt) && !limit_retry(cache, bytes, try_to_change, &attempt))
        return -1;
    if (attempt.result == ROOT_NOT_LIVE)
        return lookup_refuse(cache->heap, change->desired, "a root takes 0 or a live object");
    if (attempt.result == ROOT_MISMATCH)
        return error_set(EAGAIN, "root \"%s\" is not the expected one; read it and try again",
                         change->name);
    return 0;
}

int shm_root_set(shm_heap *heap, const char *name, shm_ref ref)
{
    return change_root(heap, &(struct root_change){.name = name, .desired = ref});
}

int shm_root_set_expiring(shm_heap *heap, const char *name, shm_ref ref, uint64_t lifetime_ms)
{
    if (!handle_can_write(heap))
        return -1;
    uint64_t expiry = max_u64(heap_clock_after(&heap->heap, lifetime_ms), FIRST_EXPIRY_TIME);
    return change_root(heap, &(struct root_change){.name = name, .desired = ref, .expiry = expiry});
}

uint64_t shm_handle_id(shm_heap *heap)
{
    struct mcache *cache = mcache_of(heap);
    return cache ? cache->heap->client : 0;
}

int shm_root_set_owned(shm_heap *heap, const char *name, shm_ref ref, uint64_t owner)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache)
        return -1;
    if (owner >= CLIENT_ATTACHED || owner % CLIENT_SLOTS == BROKER_SLOT ||
        owner % CLIENT_SLOTS >= heap_client_count(cache->heap))
        return error_set(EINVAL, "%" PRIu64 " names no handle; get one from shm_handle_id", owner);
    if (root_has_expired(cache->heap, owner))
        return error_set(ESRCH, "handle %" PRIu64 " has been detached, or its process has died",
                         owner);
    return change_root(heap, &(struct root_change){.name = name, .desired = ref, .expiry = owner});
}

int shm_root_cas(shm_heap *heap, const char *name, shm_ref expected, shm_ref desired)
{
    struct root_change change = {
        .name = name, .conditional = true, .expected = expected, .desired = desired};
    return change_root(heap, &change);
}

int shm_root_remove(shm_heap *heap, const char *name)
{
    struct root_change change = {.name = name};
    if (change_root(heap, &change) != 0)
        return -1;
    return change.previous ? 0 : no_such_root(name);
}

shm_ref shm_root_get(shm_heap *heap, const char *name)
{
    if (!handle_can_read(heap) || !is_valid_name(name))
        return 0;
    shm_ref ref = roots_get(&heap->heap, name);
    if (!ref)
        no_such_root(name);
    return ref;
}

static shm_ref wait_until(struct heap *heap, const char *name, uint64_t deadline)
{
    _Atomic uint32_t *additions = &heap->header->roots.additions;
    for (;;) {
        uint32_t seen = atomic_load(additions);
        shm_ref ref = roots_get(heap, name);
        if (ref)
            return ref;
        if (futex_nap(additions, seen, deadline) == NAP_PAST_DEADLINE) {
            error_set(ETIMEDOUT, "no one has set root \"%s\" in time; check the name and the heap",
                      name);
            return 0;
        }
    }
}

shm_ref shm_root_wait(shm_heap *heap, const char *name, int timeout)
{
    if (!handle_can_read(heap) || !is_valid_name(name))
        return 0;
    return wait_until(&heap->heap, name, deadline_after(timeout));
}

/* Reads a root into a hazard. */
static shm_ref get_protected(struct mcache *cache, const char *name)
{
    shm_ref ref = roots_get(cache->heap, name);
    for (shm_ref hazard = 0; ref != hazard; ref = roots_get(cache->heap, name))
        hazards_set(cache->slot, hazard = ref, 0);
    return ref;
}

shm_ref shm_root_hold(shm_heap *heap, const char *name, int timeout)
{
    struct mcache *cache = mcache_of(heap);
    if (!cache || !is_valid_name(name))
        return 0;
    uint64_t deadline = deadline_after(timeout);
    do {
        struct object object;
        shm_ref ref = get_protected(cache, name);
        bool failed = lifetime_is_collected(object_find(cache->heap, ref, &object)) &&
                      collected_hold(cache, ref) != 0;
        hazards_clear(cache->slot);
        if (ref)
            return failed ? 0 : ref;
    } while (wait_until(cache->heap, name, deadline));
    return 0;
}

struct listed_root {
    char *name;
    shm_ref ref;
};

struct listing {
    struct listed_root *roots;
    size_t count, room;
    bool out_of_memory;
};

static void list_root(const struct root_copy *root, void *context)
{
    struct listing *listing = context;
    if (root->expired || listing->out_of_memory)
        return;
    struct listed_root *grown =
        array_with_room(listing->roots, &listing->room, listing->count + 1, sizeof *grown);
    listing->roots = grown ? grown : listing->roots;
    char *name = grown ? strdup(root->name) : NULL;
    if (name)
        listing->roots[listing->count++] = (struct listed_root){name, root->value};
    listing->out_of_memory = !name;
}

static void clear_listing(struct listing *listing)
{
    for (size_t i = 0; i < listing->count; i++)
        free(listing->roots[i].name);
    free(listing->roots);
    *listing = (struct listing){0};
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct listed_root *)a)->name, ((const struct listed_root *)b)->name);
}

int shm_root_list(shm_heap *heap, int (*visit)(const char *name, shm_ref ref, void *context),
                  void *context)
{
    struct listing listing = {0};
    if (!handle_can_read(heap))
        return -1;
    if (!visit)
        return error_set(EINVAL, "shm_root_list needs a function to call");
    while (!roots_each(&heap->heap, list_root, &listing))
        clear_listing(&listing);

    int result = listing.out_of_memory ? error_set(ENOMEM, "no memory is left to list roots") : 0;
    if (listing.count > 1)
        qsort(listing.roots, listing.count, sizeof *listing.roots, compare_names);
    /* A root that was removed and added again during the walk may have been seen twice. */
    for (size_t i = 0; i < listing.count && result == 0; i++)
        if (i == 0 || compare_names(&listing.roots[i - 1], &listing.roots[i]) != 0)
            result = visit(listing.roots[i].name, listing.roots[i].ref, context);
    clear_listing(&listing);
    return result;
}

struct scan {
    struct table_cursor cursor;
    int (*visit)(const char *name, shm_ref ref, void *context);
    void *context;
    int result;
};

static void scan_root(const struct root_copy *root, void *context)
{
    struct scan *scan = context;
    if (!root->expired)
        scan->result = scan->visit(root->name, root->value, scan->context);
    scan->cursor.stop = scan->result != 0;
}

int shm_root_scan(shm_heap *heap, uint64_t *cursor,
                  int (*visit)(const char *name, shm_ref ref, void *context), void *context)
{
    if (!handle_can_read(heap))
        return -1;
    if (!cursor || !visit)
        return error_set(EINVAL, "shm_root_scan needs a cursor and a function to call");
    struct scan scan = {.cursor = {.cell = *cursor}, .visit = visit, .context = context};
    bool complete = roots_scan(&heap->heap, &scan.cursor, scan_root, &scan);
    *cursor = scan.cursor.cell;
    if (!complete && scan.result == 0)
        return error_set(EAGAIN, "the table of roots was rebuilt during the scan; start again");
    return scan.result;
}

struct count {
    const char *except;
    uint64_t roots;
};

static void count_root(const struct root_copy *root, void *context)
{
    struct count *count = context;
    bool is_excepted = root->expiry && count->except &&
                       strncmp(root->name, count->except, strlen(count->except)) == 0;
    count->roots += !root->expired && !is_excepted;
}

int64_t shm_root_count(shm_heap *heap, const char *except)
{
    if (!handle_can_read(heap))
        return -1;
    for (;;) { /* again only when a writer has replaced the table */
        struct table_cursor cursor = {.skips_plain = true};
        struct count count = {.except = except};
        if (roots_scan(&heap->heap, &cursor, count_root, &count))
            return (int64_t)(cursor.skipped + count.roots);
    }
}
