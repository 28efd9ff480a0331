/* The view by client. */
#include <stdlib.h>

#include "heap/base/clients.h"
#include "os/clock.h"
#include "tools/shmstat/view.h"

void put_process(json_object *parent, const struct heap *heap, uint32_t slot)
{
    const struct client *client = &heap->clients[slot];
    char name[sizeof client->name + 1] = "";
    for (size_t i = 0; i < sizeof client->name; i++)
        name[i] = racy_load(&client->name[i]);
    put_number(parent, "pid", (uint32_t)load_relaxed(&client->pid));
    put_text(parent, "name", name);
}

static json_object *describe(struct heap *heap, uint32_t slot, uint32_t id,
                             const struct client_stats *stats)
{
    json_object *row = new_object();
    put_process(row, heap, slot);
    put_number(row, "slot", slot);
    put_text(row, "state", client_is_alive(heap, id) ? "alive" : "dead");
    put_number(row, "attached_at", racy_load(&heap->clients[slot].attached_at) / SECOND);
    put_number(row, "threads", stats->threads);
    put_number(row, "waiting_threads", stats->waiting_threads);
    put_number(row, "budget_bytes", stats->budget_bytes);
    put_number(row, "holds", stats->holds);
    put_number(row, "spans", stats->owned.spans);
    put_number(row, "span_bytes", stats->owned.span_bytes);
    put_number(row, "cached_bytes", stats->owned.cached_bytes);
    put_number(row, "region_bytes", stats->owned.by_lifetime[SHM_LIFETIME_REGION].bytes);
    return row;
}

static uint64_t bytes_kept(json_object *client)
{
    return get_number(client, "cached_bytes") + get_number(client, "region_bytes");
}

static int most_first(const void *left, const void *right)
{
    json_object *a = *(json_object *const *)left, *b = *(json_object *const *)right;
    if (bytes_kept(a) != bytes_kept(b))
        return bytes_kept(a) > bytes_kept(b) ? -1 : 1;
    return (int)get_number(a, "slot") - (int)get_number(b, "slot");
}

void put_clients(json_object *parent, struct heap *heap)
{
    json_object *clients = put_array(parent, "clients");
    struct client_stats *stats = must_have(calloc(CLIENT_SLOTS, sizeof *stats));
    mstats_gather_clients(heap, stats);
    for (uint32_t slot = BROKER_SLOT + 1, end = heap_client_count(heap); slot < end; slot++) {
        uint32_t id = client_in_slot(heap, slot);
        if (id && id % CLIENT_SLOTS == slot)
            append(clients, describe(heap, slot, id, &stats[slot]));
    }
    free(stats);
    json_object_array_sort(clients, most_first);
}

static int gather(const struct query *query, json_object *document)
{
    put_clients(document, &query->target->heap);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"PID", "pid", AS_NUMBER},
        {"STATE", "state", AS_WORD},
        {"THREADS", "threads", AS_COUNT},
        {"WAITING", "waiting_threads", AS_COUNT},
        {"BUDGET", "budget_bytes", AS_SIZE},
        {"IN SPANS", "span_bytes", AS_SIZE},
        {"CACHED", "cached_bytes", AS_SIZE},
        {"REGIONS", "region_bytes", AS_SIZE},
        {"HOLDS", "holds", AS_COUNT},
        {"NAME", "name", AS_NAME},
        {0},
    };
    say_table(screen, columns, get(document, "clients"), ALL_ROWS);
}

const struct view clients_view = {
    .option = "clients",
    .help = "each attached process's budget, caches, regions and holds",
    .key = 'p',
    .gather = gather,
    .render = render,
};
