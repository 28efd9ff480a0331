/* The summary: one screen that says where the memory is and what is wrong. */
#include <string.h>

#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "tools/shmstat/view.h"

/* A broker takes several turns a second, however idle it is. */
#define LONG_SILENCE (5 * SECOND)

enum { BAR_CELLS = 64, CLIENTS_SHOWN = 3, PERCENT = 100 };

static const char *broker_state(struct target *target)
{
    if (!broker_is_alive(&target->heap))
        return "missing";
    uint64_t patience = LONG_SILENCE;
    if (target->unanswered_at)
        patience = min_u64(patience, clock_now() - target->unanswered_at - CLOCK_TICKS_LAG);
    return broker_silence(&target->heap) >= patience ? "unresponsive" : "running";
}

void put_broker(json_object *parent, struct target *target)
{
    const char *state = broker_state(target);
    int32_t pid = load_relaxed(&target->heap.clients[BROKER_SLOT].pid);
    put_text(parent, "broker", state);
    put_number(parent, "broker_pid", strcmp(state, "missing") == 0 ? 0 : (uint32_t)pid);
}

static void put_memory(json_object *document, const struct mstats *stats)
{
    const struct shm_stats *summary = &stats->summary;
    put_number(document, "limit_bytes", summary->limit_bytes);
    put_number(document, "live_bytes", summary->live_bytes);
    put_number(document, "live_objects", summary->live_objects);
    put_number(document, "cached_bytes", summary->cached_bytes);
    put_number(document, "overhead_bytes", summary->overhead_bytes);
    put_number(document, "free_bytes", summary->free_bytes);
    put_number(document, "vacant_bytes", stats->total.vacant_bytes);
    put_number(document, "largest_fit_bytes", stats->largest_fit_bytes);
    put_number(document, "span_bytes", summary->span_bytes);
    put_number(document, "record_bytes", stats->record_bytes);
    put_number(document, "resident_bytes", summary->resident_bytes);
    put_number(document, "idle_bytes", stats->idle_bytes);
    put_number(document, "returned_bytes", summary->returned_bytes);

    json_object *lifetimes = put(document, "lifetimes", new_object());
    for (enum shm_lifetime each = SHM_LIFETIME_MANUAL; each <= SHM_LIFETIME_REGION; each++) {
        json_object *lifetime = put(lifetimes, lifetime_name(each), new_object());
        put_number(lifetime, "live_bytes", stats->total.by_lifetime[each].bytes);
        put_number(lifetime, "live_objects", stats->total.by_lifetime[each].objects);
    }
}

static void put_events(json_object *document, const struct heap *heap,
                       const struct shm_stats *summary)
{
    const struct counters *counters = &heap->header->counters;
    put_number(document, "bad_frees", summary->bad_frees);
    put_number(document, "failed_allocations", load_relaxed(&counters->failed_allocations));
    put_number(document, "damage_reports", load_relaxed(&counters->damage_reports));
    put_number(document, "recoveries", summary->recoveries);
    put_number(document, "lock_takeovers", load_relaxed(&counters->lock_takeovers));
    put_number(document, "clients_reaped", load_relaxed(&counters->clients_reaped));
    put_number(document, "broker_restarts", max_u64(load_relaxed(&counters->broker_starts), 1) - 1);
    put_number(document, "collections", summary->collections);
}

static void put_collector(json_object *document, const struct heap *heap)
{
    static const char *const phases[] = {[GC_IDLE] = "idle",
                                         [GC_IDLE + 1] = "unknown",
                                         [GC_MARK] = "marking",
                                         [GC_SWEEP] = "sweeping"};
    const struct gc *gc = &heap->header->gc;
    json_object *collector = put(document, "collector", new_object());
    put_text(collector, "phase", phases[gc_phase(gc_state(heap))]);
    put(collector, "percent", json_object_new_int(load_relaxed(&gc->percent)));
    put_number(collector, "marked_objects", load_relaxed(&gc->marked_objects));
    put_number(collector, "marked_bytes", load_relaxed(&gc->marked_bytes));
    put_number(collector, "mark_ns", load_relaxed(&gc->mark_ns));
}

static uint64_t count_waiting_threads(json_object *clients)
{
    uint64_t count = 0;
    for (size_t i = 0; i < count_of(clients); i++)
        count += get_number(item_at(clients, i), "waiting_threads");
    return count;
}

static int gather(const struct query *query, json_object *document)
{
    struct heap *heap = &query->target->heap;
    struct mstats stats;
    mstats_gather(heap, &stats);
    put_text(document, "heap", query->target->name);
    put_broker(document, query->target);
    put_number(document, "capacity_bytes", heap->capacity);
    put_memory(document, &stats);
    put_number(document, "roots", stats.summary.roots);
    put_transit(document, heap);
    put_events(document, heap, &stats.summary);
    put_collector(document, heap);
    put_holdups(document, heap);
    put_mutexes(document, heap);
    put_clients(document, heap);
    put_number(document, "waiting_threads", count_waiting_threads(get(document, "clients")));
    put_classes(document, &stats);
    return 0;
}

/* ---- For people ---- */

static double share_of_limit(json_object *document, const char *key)
{
    double share =
        (double)get_number(document, key) / (double)max_u64(get_number(document, "limit_bytes"), 1);
    return share < 1 ? share : 1;
}

static void say_title(struct screen *screen, json_object *document)
{
    const char *broker = get_text(document, "broker");
    say_in(screen, BOLD, "heap ");
    say_name(screen, get_text(document, "heap"));
    say(screen, ": broker ");
    if (get_number(document, "broker_pid"))
        say(screen, "%s ", get_text(document, "broker_pid"));
    say_in(screen, strcmp(broker, "running") == 0 ? GREEN : RED, "%s", broker);
    say(screen, ", %s, %s\n", format_counted(count_of(get(document, "clients")), "client").text,
        format_counted(get_number(document, "roots"), "root").text);
}

static const struct share {
    const char *label, *key;
    char mark;
    enum colour colour;
} live = {"live", "live_bytes", '#', GREEN}, cached = {"cached", "cached_bytes", '+', YELLOW},
  overhead = {"overhead", "overhead_bytes", '=', MAGENTA},
  unused = {"free", "free_bytes", '.', PLAIN};

static void say_bar(struct screen *screen, json_object *document)
{
    const struct share *const shares[] = {&live, &cached, &overhead, &unused, NULL};
    double reached = 0;
    int cell = 0;
    say(screen, "[");
    for (const struct share *const *share = shares; *share; share++) {
        reached += *share == &unused ? 1 : share_of_limit(document, (*share)->key);
        for (; cell < BAR_CELLS && 2 * cell + 1 <= 2 * reached * BAR_CELLS; cell++)
            say_in(screen, (*share)->colour, "%c", (*share)->mark);
    }
    say(screen, "] of %s\n", size_at(document, "limit_bytes").text);
}

static void say_share(struct screen *screen, json_object *document, const struct share *share)
{
    say_in(screen, share->colour, "%c %-10s", share->mark, share->label);
    say(screen, "%10s %5.1f%%  ", size_at(document, share->key).text,
        PERCENT * share_of_limit(document, share->key));
}

static void say_lifetimes(struct screen *screen, json_object *document)
{
    for (enum shm_lifetime each = SHM_LIFETIME_MANUAL; each <= SHM_LIFETIME_REGION; each++) {
        json_object *lifetime = get(get(document, "lifetimes"), lifetime_name(each));
        uint64_t objects = get_number(lifetime, "live_objects");
        if (objects > 0)
            say(screen, "    %-9s%9s         %s\n", lifetime_name(each),
                size_at(lifetime, "live_bytes").text, format_counted(objects, "object").text);
    }
}

static void say_memory(struct screen *screen, json_object *document)
{
    say_share(screen, document, &live);
    say(screen, "%s\n", format_counted(get_number(document, "live_objects"), "object").text);
    say_lifetimes(screen, document);
    if (get_number(document, "transit_references") > 0)
        say(screen, "  %-10s%10s         of that is kept by %s\n", "in transit",
            size_at(document, "transit_bytes").text,
            format_counted(get_number(document, "transit_references"), "unloaded pickle").text);
    say_share(screen, document, &cached);
    say(screen, "kept by threads for their next allocations\n");
    say_share(screen, document, &overhead);
    say(screen, "records, and the ends of spans\n");
    say_share(screen, document, &unused);
    say(screen, "%s of it is slots in partly used spans\n", size_at(document, "vacant_bytes").text);
    say(screen, "%-12s%10s         the largest object that fits now\n", "largest",
        size_at(document, "largest_fit_bytes").text);
    say(screen, "%-12s%10s         memory that the kernel holds for the heap\n", "resident",
        size_at(document, "resident_bytes").text);
    say(screen, "%-12s%10s         given back to the kernel; %s more is idle\n", "returned",
        size_at(document, "returned_bytes").text, size_at(document, "idle_bytes").text);
}

static void say_events(struct screen *screen, json_object *document)
{
    json_object *collector = get(document, "collector");
    say(screen, "%-12s%10s         %s", "collections", count_at(document, "collections").text,
        get_text(collector, "phase"));
    if (get_number(document, "collections") > 0)
        say(screen, "; the last marked %s in %.1f ms", size_at(collector, "marked_bytes").text,
            (double)get_number(collector, "mark_ns") / (double)MILLISECOND);
    say(screen, "\n%-12s%10s         %s, %s, %s\n", "recoveries",
        count_at(document, "recoveries").text,
        format_counted(get_number(document, "clients_reaped"), "client").text,
        format_counted(get_number(document, "lock_takeovers"), "lock").text,
        format_counted(get_number(document, "broker_restarts"), "broker").text);

    uint64_t failed = get_number(document, "failed_allocations");
    uint64_t bad_frees = get_number(document, "bad_frees");
    say_in(screen, failed + bad_frees ? YELLOW : PLAIN, "%-12s%10s         %s, %s", "refusals",
           format_count(failed + bad_frees).text, format_counted(failed, "allocation").text,
           format_counted(bad_frees, "bad free").text);
    say(screen, "\n");
}

/* Fewer columns than --clients has, so that long names do not wrap. */
static void say_clients(struct screen *screen, json_object *clients)
{
    static const struct column columns[] = {
        {"PID", "pid", AS_NUMBER},
        {"CACHED", "cached_bytes", AS_SIZE},
        {"REGIONS", "region_bytes", AS_SIZE},
        {"HOLDS", "holds", AS_COUNT},
        {"NAME", "name", AS_NAME},
        {0},
    };
    if (count_of(clients) > 0)
        say_table(screen, columns, clients, CLIENTS_SHOWN);
    if (count_of(clients) > CLIENTS_SHOWN)
        say(screen, "and %zu more; see --clients\n", count_of(clients) - CLIENTS_SHOWN);
}

static void render(struct screen *screen, json_object *document)
{
    say_title(screen, document);
    say_holdups(screen, document);
    say_pending_mutexes(screen, document);
    if (get_number(document, "waiting_threads") > 0) {
        say_in(screen, YELLOW, "Waiting for memory: ");
        say(screen, "%s; see --clients\n",
            format_counted(get_number(document, "waiting_threads"), "thread").text);
    }
    if (get_number(document, "damage_reports") > 0) {
        say_in(screen, RED, "Damaged records have been met; run shmstat --check.");
        say(screen, "\n");
    }
    say_bar(screen, document);
    say_memory(screen, document);
    say_events(screen, document);
    say_clients(screen, get(document, "clients"));
}

const struct view summary_view = {
    .option = "summary",
    .help = "where the memory is, on one screen (the default)",
    .key = 's',
    .gather = gather,
    .render = render,
};
