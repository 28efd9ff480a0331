/* --prometheus: the summary's document as metrics. */
#include <string.h>

#include "tools/shmstat/metrics.h"
#include "tools/shmstat/view.h"

static const struct metric heap_metrics[] = {
    {"limit_bytes", "limit_bytes", "What spans and records together may take."},
    {"live_bytes", "live_bytes", "Usable bytes of live objects."},
    {"live_objects", "live_objects", "Live objects."},
    {"cached_bytes", "cached_bytes", "Free space that threads and regions keep."},
    {"overhead_bytes", "overhead_bytes", "The allocator's records and the ends of spans."},
    {"free_bytes", "free_bytes", "The limit, less live, cached and overhead bytes."},
    {"vacant_bytes", "vacant_bytes", "Free slots in spans that no thread owns."},
    {"largest_fit_bytes", "largest_fit_bytes", "The largest object that fits now."},
    {"span_bytes", "span_bytes", "Pages that hold objects or free slots."},
    {"resident_bytes", "resident_bytes", "Memory that the kernel holds for the heap."},
    {"idle_bytes", "idle_bytes", "Free pages not yet given back to the kernel."},
    {"returned_bytes", "returned_bytes", "Free pages that have been given back to the kernel."},
    {"roots", "roots", "Named roots."},
    {"transit_references", "transit_references", "Pickled references that no one has loaded."},
    {"transit_bytes", "transit_bytes", "Usable bytes of the objects that those refer to."},
    {"clients", "client_count", "Writable attachments."},
    {"waiting_threads", "waiting_threads", "Threads that wait for memory at the limit."},
    {"broker_up", "broker_up", "1 if a broker runs and takes its turns."},
    {"collection_held_up", "held_up", "1 if a section, a lock or the broker delays collection."},
    {"collections_total", "collections", "Collections completed."},
    {"failed_allocations_total", "failed_allocations", "Allocations refused for lack of room."},
    {"bad_frees_total", "bad_frees", "Frees of anything but a live manual object."},
    {"lock_takeovers_total", "lock_takeovers", "Locks taken from dead holders."},
    {"clients_reaped_total", "clients_reaped", "Clients that ended without detaching."},
    {"broker_restarts_total", "broker_restarts", "Brokers that took over from another."},
    {"damage_reports_total", "damage_reports", "Times that anyone met an impossible record."},
    {0},
};

static const struct metric lifetime_metrics[] = {
    {"lifetime_live_bytes", "live_bytes", "Usable bytes of live objects, by lifetime."},
    {"lifetime_live_objects", "live_objects", "Live objects, by lifetime."},
    {0},
};

static const struct metric class_metrics[] = {
    {"class_live_bytes", "live_bytes", "Usable bytes of live objects, by size class."},
    {"class_live_objects", "live_objects", "Live objects, by size class."},
    {"class_span_bytes", "span_bytes", "Pages in spans, by size class."},
    {0},
};

static const struct metric client_metrics[] = {
    {"client_cached_bytes", "cached_bytes", "Free space that a client keeps."},
    {"client_budget_bytes", "budget_bytes", "What the caches of a client's threads may keep."},
    {"client_waiting_threads", "waiting_threads", "A client's threads that wait for memory."},
    {"client_region_bytes", "region_bytes", "Bytes of objects in a client's regions."},
    {"client_holds", "holds", "Collected objects that a client holds."},
    {0},
};

static const struct metric holdup_metrics[] = {
    {"holdup", "present",
     "1 for a process that keeps a lock, or a section that the collector awaits."},
    {0},
};

static json_object *lifetimes_as_rows(json_object *summary)
{
    json_object *rows = put_array(summary, "lifetime_rows");
    for (enum shm_lifetime each = SHM_LIFETIME_MANUAL; each <= SHM_LIFETIME_REGION; each++) {
        json_object *row = get(get(summary, "lifetimes"), lifetime_name(each));
        put_text(append(rows, json_object_get(row)), "lifetime", lifetime_name(each));
    }
    return rows;
}

void prometheus_print(struct target *target, FILE *out)
{
    json_object *heaps = must_have(json_object_new_array());
    json_object *summary = append(heaps, new_object());
    summary_view.gather(&(struct query){.target = target}, summary);
    put_number(summary, "client_count", count_of(get(summary, "clients")));
    put_number(summary, "broker_up", strcmp(get_text(summary, "broker"), "running") == 0);
    put_number(summary, "held_up", strcmp(get_text(get(summary, "holdup"), "cause"), "none") != 0);

    const char *heap = get_text(summary, "heap");
    print_metrics(out, heap_metrics, heap, heaps, (const char *[]){NULL});
    print_metrics(out, lifetime_metrics, heap, lifetimes_as_rows(summary),
                  (const char *[]){"lifetime", NULL});
    print_metrics(out, class_metrics, heap, get(summary, "classes"),
                  (const char *[]){"class", NULL});
    print_metrics(out, client_metrics, heap, get(summary, "clients"),
                  (const char *[]){"slot", "pid", "name", NULL});
    for (const struct kind_view *const *kind = kind_views; *kind; kind++)
        (*kind)->print_metrics(out, heap, &target->heap);
    json_object *holdups = get(summary, "holdups");
    for (size_t i = 0; i < count_of(holdups); i++)
        put_number(item_at(holdups, i), "present", 1);
    print_metrics(out, holdup_metrics, heap, holdups,
                  (const char *[]){"cause", "lock", "slot", "pid", "name", NULL});
    json_object_put(heaps);
}
