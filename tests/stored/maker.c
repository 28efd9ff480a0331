/* Fills the default heap with every kind of object, through the public interface, and lists them
 * in an inventory. One client detaches. A second, whose every object is profiled, stops the broker
 * and is then killed, so that nothing clears up after it. make-heaps runs this. */
#include <signal.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/stored/inventory.h"

#define CENTURY_MS ((uint64_t)100 * 365 * 24 * 60 * 60 * 1000)
#define must(condition) ((condition) ? (void)0 : give_up(#condition))

enum { LARGEST_SMALL = 32768, LARGE = 100000, WORD = sizeof(shm_ref), TINY_BLOCK = 16 };

static shm_heap *heap;
static struct inventory *inventory;
static struct structures *structures;

static __attribute__((noreturn)) void give_up(const char *condition)
{
    (void)fprintf(stderr, "maker: not true: %s (%s)\n", condition, shm_last_error());
    exit(1);
}

/* ---- Items and names ---- */

static struct item *list(shm_ref ref, size_t size, enum fate fate)
{
    must(ref && inventory->item_count < MAX_ITEMS);
    struct item *item = &inventory->items[inventory->item_count++];
    *item = (struct item){.ref = ref,
                          .size = (uint32_t)size,
                          .usable = (uint32_t)shm_usable_size(heap, ref),
                          .nrefs = (uint32_t)shm_nrefs(heap, ref),
                          .lifetime = (uint16_t)shm_lifetime_of(heap, ref),
                          .fate = (uint16_t)fate};
    uint8_t *bytes = shm_ptr(heap, ref);
    for (size_t i = (size_t)item->nrefs * WORD; i < size; i++)
        bytes[i] = pattern_byte(ref, i);
    return item;
}

static struct item *manual(size_t size, enum fate fate)
{
    return list(shm_alloc(heap, size), size, fate);
}

static struct item *collected(size_t size, size_t nrefs, enum fate fate)
{
    return list(shm_new(heap, size, nrefs), size, fate);
}

static shm_ref point(struct item *item, shm_ref target)
{
    must(shm_store(heap, item->ref, 0, target) == 0);
    must(shm_store(heap, item->ref, item->nrefs - 1, target) == 0);
    item->target = target;
    return item->ref;
}

static struct name *publish(const char *text, shm_ref ref)
{
    must(inventory->name_count < MAX_NAMES && shm_root_set(heap, text, ref) == 0);
    struct name *name = &inventory->names[inventory->name_count++];
    name->ref = ref;
    (void)snprintf(name->text, sizeof name->text, "%s", text);
    return name;
}

static struct name *publish_numbered(shm_ref ref)
{
    char text[32];
    (void)snprintf(text, sizeof text, "root/%u", (unsigned)inventory->name_count);
    return publish(text, ref);
}

/* ---- The client that detaches ---- */

static void make_manual_objects(void)
{
    manual(0, FATE_KEPT);
    for (size_t size = 1; size <= LARGEST_SMALL;) {
        size = manual(size, FATE_KEPT)->usable;
        manual(size, FATE_FREED);
        manual(size++, FATE_KEPT);
    }
    manual(LARGEST_SMALL + 1, FATE_KEPT);
    manual(LARGE, FATE_FREED);
    shm_ref half = shm_alloc(heap, LARGE / 2);
    must(half != 0);
    list(shm_realloc(heap, half, LARGE), LARGE, FATE_KEPT);
    for (size_t align = 64; align <= SHM_MAX_ALIGN; align *= 8)
        list(shm_alloc_aligned(heap, 100, align), 100, FATE_KEPT);
}

/* A ring through every size class and a large object. */
static void make_ring(void)
{
    struct item *first = collected(LARGE, LARGE / WORD / 2, FATE_KEPT);
    shm_ref last = first->ref;
    for (size_t size = WORD; size <= LARGEST_SMALL;) {
        struct item *item = collected(size, size / WORD, FATE_KEPT);
        last = point(item, last);
        last = point(collected(item->usable, 1, FATE_KEPT), last);
        size = item->usable + WORD;
    }
    publish("ring", point(first, last));
}

static void make_leaves(void)
{
    static const size_t sizes[] = {TINY_BLOCK, 100, 5000, LARGE};
    for (size_t size = 1; size < TINY_BLOCK; size++)
        publish_numbered(collected(size, 0, FATE_KEPT)->ref);
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        shm_ref leaf = collected(sizes[i], 0, FATE_KEPT)->ref;
        publish_numbered(point(collected(32, 2, FATE_KEPT), leaf));
    }
    publish_numbered(point(collected(32, 2, FATE_KEPT), manual(32, FATE_KEPT)->ref));
}

/* `passed` messages go through the channel before the `left` ones that stay in it. */
static struct stored_channel *make_queue(uint32_t capacity, unsigned passed, unsigned left)
{
    shm_ref channel = list(shm_chan_new(heap, capacity), 0, FATE_KEPT)->ref;
    struct stored_channel *queue = &inventory->queues[inventory->queue_count++];
    *queue = (struct stored_channel){.channel = channel, .capacity = capacity};
    publish_numbered(channel);
    shm_ref token = manual(WORD, FATE_KEPT)->ref;
    while (passed-- > 0)
        must(shm_chan_send(heap, channel, token, 0) == 0 &&
             shm_chan_recv(heap, channel, 0) == token);
    for (unsigned i = 0; i < left; i++) {
        queue->messages[i] = (i % 2 ? manual(40, FATE_KEPT) : collected(40, 0, FATE_KEPT))->ref;
        must(shm_chan_send(heap, channel, queue->messages[i], 0) == 0);
    }
    return queue;
}

static void close_queue(struct stored_channel *queue)
{
    must(shm_chan_close(heap, queue->channel) == 0);
    queue->closed = true;
}

static void make_channels(void)
{
    make_queue(1, 0, 0);
    make_queue(5, 13, 4); /* its messages straddle the end of the third lap */
    make_queue(4, 1, 4);  /* full */
    make_queue(5000, 0, 3);
    close_queue(make_queue(8, 7, 3));
    struct stored_channel *sealed = make_queue(2, 1, 0);
    close_queue(sealed);
    must(shm_chan_recv(heap, sealed->channel, 0) == 0);
}

static shm_ref make_finalizable(void)
{
    shm_ref ref = point(collected(64, 1, FATE_KEPT), collected(64, 0, FATE_KEPT)->ref);
    must(shm_set_finalizer(heap, ref, inventory->finalized) == 0);
    return ref;
}

static void make_finalizers(void)
{
    inventory->finalized = list(shm_chan_new(heap, 1), 0, FATE_KEPT)->ref;
    publish("finalized", inventory->finalized);
    inventory->due[0] = make_finalizable();
    inventory->due[1] = make_finalizable();
    inventory->armed = make_finalizable();
    publish(ARMED_ROOT, inventory->armed);
}

static void make_roots(void)
{
    enum { NUMBERED = 60 };
    shm_ref ref = manual(WORD, FATE_KEPT)->ref;
    char text[SHM_ROOT_NAME_MAX + 1] = "";
    for (size_t length = 1; length <= SHM_ROOT_NAME_MAX; length = 2 * length + 1)
        publish(memset(text, 'n', length), ref);
    publish("two words\n\t\"\\\033[31m", ref);
    publish("gr\xc3\xb6\xc3\x9f\x65 \xff\x80", ref);

    ref = collected(48, 0, FATE_KEPT)->ref;
    must(shm_root_set_expiring(heap, publish("lasting", ref)->text, ref, CENTURY_MS) == 0);

    struct name *numbered = &inventory->names[inventory->name_count];
    for (int i = 0; i < NUMBERED; i++)
        publish_numbered(manual(WORD, FATE_KEPT)->ref);
    for (int i = 0; i < NUMBERED; i += 3) {
        must(shm_root_remove(heap, numbered[i].text) == 0);
        numbered[i].ref = 0;
    }
}

static void make_map(void)
{
    shm_ref map = shm_map_open(heap, MAP_ROOT, 0);
    for (uint32_t key = 0; key < MAP_KEYS; key++)
        must(shm_map_set(heap, map, &key, sizeof key, &(uint32_t){key * key}, sizeof key, 0) == 0);
    for (uint32_t key = 0; key < MAP_KEYS; key += REMOVED_EVERY)
        must(shm_map_remove(heap, map, &key, sizeof key) == 0);
}

static void cache_value(shm_ref cache, const char *key, struct shm_map_value value, uint64_t ttl_ms)
{
    must(shm_map_put(heap, cache, key, strlen(key), &value, ttl_ms) == 0);
}

static void make_cache(void)
{
    static uint8_t large[LARGE_VALUE];
    for (size_t i = 0; i < sizeof large; i++)
        large[i] = pattern_byte(0, i);
    shm_ref cache = shm_map_open(heap, CACHE_ROOT, CACHE_BUDGET);
    structures->cached_object = shm_new(heap, 100, 0);
    must(shm_map_incr(heap, cache, "count", strlen("count"), -5, NULL) == 0);
    cache_value(cache, "lasting", (struct shm_map_value){.data = "yes", .size = 3}, CENTURY_MS);
    cache_value(cache, "lapsed", (struct shm_map_value){.data = "no", .size = 2}, 1);
    cache_value(cache, "large", (struct shm_map_value){.data = large, .size = sizeof large}, 0);
    cache_value(cache, "object", (struct shm_map_value){.ref = structures->cached_object}, 0);
}

static void make_structures(void)
{
    shm_ref ref = shm_calloc(heap, 1, sizeof *structures);
    must(ref && shm_root_set(heap, STRUCTURES_ROOT, ref) == 0);
    structures = shm_ptr(heap, ref);
    structures->balance = structures->committed_balance = 100;
    structures->doomed = shm_alloc(heap, 100);
    make_map();
    make_cache();
}

/* ---- The client that is killed ---- */

static void make_profiled_objects(void)
{
    struct item *node = collected(200, 2, FATE_KEPT);
    publish("profiled", node->ref);
    inventory->profiled_bytes = node->usable;
    inventory->profiled_bytes += manual(200, FATE_KEPT)->usable;
    inventory->profiled_bytes += manual(LARGE, FATE_KEPT)->usable;
}

static void stop_broker(void)
{
    pid_t child;
    int status;
    char *arguments[] = {"shmctl", "stop", NULL};
    must(posix_spawnp(&child, arguments[0], NULL, NULL, arguments, environ) == 0);
    must(waitpid(child, &status, 0) == child && status == 0);
}

static void make_garbage(void)
{
    uint64_t first = inventory->item_count;
    struct item *cycle = collected(64, 2, FATE_GARBAGE);
    point(cycle, point(collected(4096, 300, FATE_GARBAGE), cycle->ref));
    collected(4, 0, FATE_GARBAGE);
    collected(LARGE, 1, FATE_GARBAGE);
    list(shm_chan_new(heap, 3), 0, FATE_GARBAGE);
    must(shm_root_set_expiring(heap, EXPIRED_ROOT, collected(48, 0, FATE_GARBAGE)->ref, 1) == 0);
    for (uint64_t i = first; i < inventory->item_count; i++)
        must(shm_release(heap, inventory->items[i].ref) == 0);
}

static void make_leavings(void)
{
    point(collected(64, 1, FATE_GARBAGE), collected(LARGE, 0, FATE_GARBAGE)->ref); /* still held */
    shm_region *region = shm_region_new(heap);
    must(region);
    for (size_t size = 10; size <= LARGE; size *= 10)
        list(shm_region_alloc(region, size), size, FATE_GARBAGE);
    manual(LARGE, FATE_FREED); /* stays in the thread's cache */
    must(shm_root_set_owned(heap, OWNED_ROOT, collected(48, 0, FATE_GARBAGE)->ref,
                            shm_handle_id(heap)) == 0);
    must(shm_enter(heap) == 0);
}

static void leave_a_transaction_open(void)
{
    structures = shm_ptr(heap, shm_root_get(heap, STRUCTURES_ROOT));
    shm_mutex *mutex = &structures->mutex;
    must(shm_mutex_lock(heap, mutex, 0) == 0);
    must(shm_tx_save(heap, mutex, &structures->balance, sizeof structures->balance) == 0);
    structures->balance = 0;
    structures->added = shm_tx_alloc(heap, mutex, 300);
    must(structures->added && shm_tx_free(heap, mutex, structures->doomed) == 0);
    must(shm_cond_signal(heap, &structures->cond) == 0);
}

/* Last, so that no slot is used again. */
static void make_holes(void)
{
    for (uint64_t i = 0; i < inventory->item_count; i++)
        if (inventory->items[i].fate == FATE_FREED)
            must(shm_free(heap, inventory->items[i].ref) == 0);
    must(shm_free(heap, inventory->finalized) == -1); /* so that a counter is not 0 */
}

static void note_figures(void)
{
    struct shm_stats stats;
    must(shm_stats(heap, &stats, sizeof stats) == 0);
    inventory->heap_id = shm_heap_id(heap);
    inventory->limit_bytes = stats.limit_bytes;
    inventory->live_bytes = stats.live_bytes;
    inventory->live_objects = stats.live_objects;
    inventory->bad_frees = stats.bad_frees;
    inventory->collections = stats.collections;
}

static void attach(const char *profile)
{
    must(setenv("SHM_PROFILE", profile, 1) == 0 && setenv("SHM_PROFILE_INTERVAL", "1", 1) == 0);
    heap = shm_attach(NULL, 0);
    must(heap);
}

int main(void)
{
    attach("off");
    shm_ref ref = shm_calloc(heap, 1, sizeof *inventory);
    must(ref);
    inventory = shm_ptr(heap, ref);
    publish(INVENTORY_ROOT, list(ref, 0, FATE_KEPT)->ref);
    make_manual_objects();
    make_ring();
    make_leaves();
    make_channels();
    make_finalizers();
    make_roots();
    make_structures();
    must(shm_detach(heap) == 0);

    attach("on");
    inventory = shm_ptr(heap, ref);
    must(shm_collect(heap) == 0);
    make_profiled_objects();
    stop_broker();
    make_garbage();
    make_leavings();
    leave_a_transaction_open();
    make_holes();
    note_figures();
    return raise(SIGKILL);
}
