/* The public calls, in groups that leave the heap as they found it. */
#include "tenfold.h"

#include <errno.h>

enum { LARGE_BYTES = 64 << 10, UNCACHED_BYTES = 8 << 20, ALIGNMENT = 256 };

static void *exit_at_once(void *unused)
{
    return unused;
}

static shm_heap *attach(void)
{
    shm_heap *other = shm_attach(NULL, 0);
    must_hold(other);
    return other;
}

static void measure_attaching(void)
{
    for (measure("shm_attach, shm_detach", CALLER | BROKER); goes_on();)
        must(shm_detach(attach()));
    for (measure("shm_attach_with, a first allocation, shm_detach", CALLER | BROKER); goes_on();) {
        shm_heap *other = shm_attach_with(NULL, 0, NULL, 0);
        must_hold(other);
        must(shm_free(other, must_get(shm_alloc(other, OBJECT_BYTES))));
        must(shm_detach(other));
    }
    for (measure("shm_reconnect", CALLER); goes_on();)
        must(shm_reconnect(heap));
    for (measure("shm_heap_id, shm_heap_path, shm_handle_id, shm_version", CALLER); goes_on();)
        must_hold(shm_heap_id(heap) && shm_heap_path(heap) && shm_handle_id(heap) && shm_version());
    for (measure("A refusal, shm_last_error, shm_last_shortage", CALLER); goes_on();)
        must_hold(!shm_root_get(heap, "absent") && *shm_last_error() && !shm_last_shortage());
}

static void measure_manual(void)
{
    for (measure("shm_alloc, shm_free", CALLER); goes_on();)
        must(shm_free(heap, must_get(shm_alloc(heap, OBJECT_BYTES))));
    for (measure("The same of 64 KiB", CALLER); goes_on();)
        must(shm_free(heap, must_get(shm_alloc(heap, LARGE_BYTES))));
    for (measure("The same of 8 MiB", CALLER); goes_on();)
        must(shm_free(heap, must_get(shm_alloc(heap, UNCACHED_BYTES))));
    for (measure("shm_calloc, shm_alloc_aligned, shm_alloc_from, freed", CALLER); goes_on();) {
        must(shm_free(heap, must_get(shm_calloc(heap, 1, OBJECT_BYTES))));
        must(shm_free(heap, must_get(shm_alloc_aligned(heap, OBJECT_BYTES, ALIGNMENT))));
        must(shm_free(heap, must_get(shm_alloc_from(heap, OBJECT_BYTES, NULL))));
    }
    for (measure("shm_flush after an allocation", CALLER); goes_on();) {
        must(shm_free(heap, must_get(shm_alloc(heap, OBJECT_BYTES))));
        must(shm_flush(heap));
    }
    shm_ref ref = must_get(shm_alloc(heap, OBJECT_BYTES));
    for (measure("shm_realloc, up and down", CALLER); goes_on();)
        ref = must_get(shm_realloc(heap, must_get(shm_realloc(heap, ref, KIB)), OBJECT_BYTES));
    for (measure("shm_usable_size, shm_lifetime_of, shm_ref_of, shm_heap_of", CALLER); goes_on();)
        must_hold(shm_usable_size(heap, ref) && shm_lifetime_of(heap, ref) &&
                  shm_ref_of(heap, shm_ptr(heap, ref)) == ref &&
                  shm_heap_of(shm_ptr(heap, ref)) == heap);
    for (measure("shm_region_new, shm_region_alloc, shm_region_free", CALLER); goes_on();) {
        shm_region *region = shm_region_new(heap);
        must_get(shm_region_alloc(region, OBJECT_BYTES));
        must(shm_region_free(region));
    }
}

static int count_root(const char *name, shm_ref ref, void *count)
{
    *(uint64_t *)count += name && ref;
    return 0;
}

static void measure_roots(shm_ref object)
{
    uint64_t count = 0, cursor = 0;
    for (measure("shm_root_set, shm_root_remove", CALLER); goes_on();) {
        must(shm_root_set(heap, "root", object));
        must(shm_root_remove(heap, "root"));
    }
    for (measure("shm_root_set_expiring, shm_root_set_owned, shm_root_cas", CALLER); goes_on();) {
        must(shm_root_set_expiring(heap, "root", object, HOUR_MS));
        must(shm_root_set_owned(heap, "root", object, shm_handle_id(heap)));
        must(shm_root_cas(heap, "root", object, object));
    }
    for (measure("shm_root_get, shm_root_wait, shm_root_hold", CALLER); goes_on();) {
        must_get(shm_root_get(heap, "root"));
        must_get(shm_root_wait(heap, "root", 0));
        must(shm_release(heap, must_get(shm_root_hold(heap, "root", 0))));
    }
    for (measure("shm_root_list", CALLER); goes_on();)
        must(shm_root_list(heap, count_root, &count));
    for (measure("shm_root_scan", CALLER); goes_on();)
        must(shm_root_scan(heap, &cursor, count_root, &count));
    for (measure("shm_root_count", CALLER); goes_on();)
        must(shm_root_count(heap, NULL));
}

static void measure_collected(shm_ref object)
{
    shm_ref channel = must_get(shm_chan_new(heap, CHANNEL_CAPACITY));
    for (measure("shm_new, shm_new_uninit, shm_release", CALLER); goes_on();) {
        must(shm_release(heap, must_get(shm_new(heap, OBJECT_BYTES, 1))));
        must(shm_release(heap, must_get(shm_new_uninit(heap, OBJECT_BYTES))));
    }
    for (measure("shm_hold, shm_release", CALLER); goes_on();) {
        must(shm_hold(heap, object));
        must(shm_release(heap, object));
    }
    for (measure("shm_enter, shm_nrefs, shm_load, shm_store, shm_cas, shm_leave", CALLER);
         goes_on();) {
        must(shm_enter(heap));
        must(shm_store(heap, object, shm_nrefs(heap, object) - 1, object));
        must(shm_cas(heap, object, 0, shm_load(heap, object, 0), 0));
        must(shm_leave(heap));
    }
    for (measure("shm_set_finalizer, and cancelling it", CALLER); goes_on();) {
        must(shm_set_finalizer(heap, object, channel));
        must(shm_set_finalizer(heap, object, 0));
    }
    for (measure("shm_chan_new, shm_chan_close", CALLER); goes_on();) {
        shm_ref another = must_get(shm_chan_new(heap, CHANNEL_CAPACITY));
        must(shm_chan_close(heap, another));
        must(shm_release(heap, another));
    }
    for (measure("shm_chan_send, shm_chan_wait, shm_chan_length, shm_chan_recv", CALLER);
         goes_on();) {
        must(shm_chan_send(heap, channel, object, 0));
        must(shm_chan_wait(heap, channel, SHM_CHAN_MESSAGE, 0));
        must_hold(shm_chan_length(heap, channel) == 1);
        must(shm_release(heap, must_get(shm_chan_recv(heap, channel, 0))));
    }
    for (measure("shm_chan_put_back, shm_chan_recv", CALLER); goes_on();) {
        must(shm_chan_put_back(heap, channel, object));
        must(shm_release(heap, must_get(shm_chan_recv(heap, channel, 0))));
    }
}

#define KEY "key", 3

static void measure_keys(shm_ref object)
{
    int64_t number = 0;
    shm_ref fetched;
    struct shm_map_value value = {&number, sizeof number, object, 0};
    for (measure("shm_map_add, shm_map_set, shm_map_get, shm_map_remove", CALLER); goes_on();) {
        must(shm_map_add(heap, load_map, KEY, &number, sizeof number, 0));
        must(shm_map_set(heap, load_map, KEY, &number, sizeof number, HOUR_MS));
        must(shm_map_get(heap, load_map, KEY, &number, sizeof number));
        must(shm_map_remove(heap, load_map, KEY));
    }
    for (measure("shm_map_incr, shm_map_incr_expiring", CALLER); goes_on();) {
        must(shm_map_incr(heap, load_map, KEY, 1, NULL));
        must(shm_map_incr_expiring(heap, load_map, KEY, 1, HOUR_MS, NULL));
    }
    for (measure("shm_map_put, shm_map_cas, shm_map_fetch", CALLER); goes_on();) {
        must(shm_map_put(heap, load_map, KEY, &value, 0));
        must(shm_map_cas(heap, load_map, KEY, &value, &value, 0));
        must(shm_map_fetch(heap, load_map, KEY, &number, sizeof number, &fetched, 0));
        must(shm_release(heap, fetched));
    }
}

static void measure_whole_maps(void)
{
    struct shm_map_stats stats;
    for (measure("shm_map_open", CALLER); goes_on();)
        must(shm_release(heap, must_get(shm_map_open(heap, "map", 0))));
    for (measure("shm_map_new, a key, shm_map_clear", CALLER); goes_on();) {
        shm_ref map = must_get(shm_map_new(heap, 0));
        must(shm_map_incr(heap, map, KEY, 1, NULL));
        must(shm_map_clear(heap, map));
        must(shm_release(heap, map));
    }
    for (measure("shm_map_iter_new, shm_map_iter_next, shm_map_iter_free", CALLER); goes_on();) {
        shm_map_iter *keys = shm_map_iter_new(heap, load_map);
        for (size_t size; shm_map_iter_next(keys, &size);) {
        }
        must_hold(errno == ENOENT);
        shm_map_iter_free(keys);
    }
    for (measure("shm_map_stats", CALLER); goes_on();)
        must(shm_map_stats(heap, load_map, &stats, sizeof stats));
}

static void measure_control(void)
{
    struct shm_stats stats = {0};
    for (measure("shm_stats", CALLER); goes_on();)
        must(shm_stats(heap, &stats, sizeof stats));
    for (measure("shm_set_limit, shm_set_gc_percent, shm_reachable_bytes", CALLER); goes_on();) {
        must(shm_set_limit(heap, stats.limit_bytes));
        must(shm_set_gc_percent(heap, 100));
        must_hold(shm_reachable_bytes(heap) > 0);
    }
    for (measure("shm_collect, shm_trim: the caller's part", CALLER); goes_on();) {
        must(shm_collect(heap));
        must(shm_trim(heap));
    }
    for (measure("fork, and the child's exit", CALLER | CHILDREN); goes_on();)
        child_join(child_start(exit_at_once, NULL));
}

void measure_calls(void)
{
    shm_ref object = must_get(shm_new(heap, OBJECT_BYTES, 1));
    measure_attaching();
    measure_manual();
    measure_roots(object);
    measure_collected(object);
    measure_keys(object);
    measure_whole_maps();
    measure_control();
}
