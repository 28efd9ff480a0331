/* The view of users' maps and caches. They are counted as a read-only client would count them. */
#include <inttypes.h>
#include <string.h>

#include "heap/reach/roots.h"
#include "map/walk.h"
#include "tools/shmstat/metrics.h"
#include "tools/shmstat/view.h"

/* A map's counts. False, with nothing put, if `ref` is not a map. */
static bool put_hashmap(json_object *row, struct heap *heap, shm_ref ref)
{
    struct map map;
    struct shm_map_stats stats;
    if (!map_find(heap, ref, &map))
        return false;
    bool counted = map_count(&map, &stats);
    if (!map_find(heap, ref, &map)) /* It was collected while it was being counted. */
        return false;
    put_flag(row, "damaged", !counted);
    put_number(row, "entries", stats.entries);
    put_number(row, "bytes", stats.bytes);
    put_number(row, "max_bytes", stats.max_bytes);
    put_number(row, "hits", stats.hits);
    put_number(row, "misses", stats.misses);
    put_number(row, "evictions", stats.evictions);
    put_number(row, "expirations", stats.expirations);
    return true;
}

/* A map that several roots name gets the first of those names in the alphabet. */
static void name_by_root(const struct root_copy *root, void *rows)
{
    json_object *key = new_object();
    put_number(key, "ref", root->value);
    json_object *row = root->expired ? NULL : json_object_array_bsearch(key, rows, by_ref);
    json_object_put(key);
    if (row && (!*get_text(row, "name") || strcmp(root->name, get_text(row, "name")) < 0))
        put_text(row, "name", root->name);
}

static void add_hashmap(json_object *rows, struct heap *heap, shm_ref ref)
{
    json_object *row = new_object();
    put_number(row, "ref", ref);
    put_text(row, "name", "");
    if (put_hashmap(row, heap, ref))
        append(rows, row);
    else
        json_object_put(row);
}

/* "hashmaps": every map, in the order of their refs. It returns that array. */
static json_object *put_hashmaps(json_object *parent, struct heap *heap)
{
    json_object *rows = put_array(parent, "hashmaps");
    if (!load_acquire(&heap->header->maps.in_use))
        return rows;
    for (uint32_t id = 1; id < heap_span_count(heap); id++) {
        struct span_view view;
        for (uint64_t maps = maps_in_span(heap, id, &view); maps; maps &= maps - 1)
            add_hashmap(rows, heap, view.start + (unsigned)__builtin_ctzll(maps) * view.elemsize);
    }
    json_object_array_sort(rows, by_ref);
    for (int attempt = 0; attempt < ROOT_LISTING_ATTEMPTS; attempt++)
        if (roots_each(heap, name_by_root, rows))
            break;
    return rows;
}

static int gather(const struct query *query, json_object *document)
{
    put_hashmaps(document, &query->target->heap);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"REF", "ref", AS_REF},
        {"ENTRIES", "entries", AS_COUNT},
        {"SIZE", "bytes", AS_SIZE},
        {"BUDGET", "max_bytes", AS_SIZE},
        {"HITS", "hits", AS_COUNT},
        {"MISSES", "misses", AS_COUNT},
        {"EVICTED", "evictions", AS_COUNT},
        {"NAME", "name", AS_NAME},
        {0},
    };
    json_object *rows = get(document, "hashmaps");
    say_table(screen, columns, rows, ALL_ROWS);
    for (size_t i = 0; i < count_of(rows); i++)
        if (get_flag(item_at(rows, i), "damaged"))
            say_in(screen, RED, "Map %#" PRIx64 " is damaged and counted in part; see --check\n",
                   get_number(item_at(rows, i), "ref"));
}

const struct view hashmaps_view = {
    .option = "hashmaps",
    .help = "every shm_map: its entries, size, hits and evictions",
    .key = 'h',
    .gather = gather,
    .render = render,
};

/* ---- In other views ---- */

static void put_object(json_object *document, struct heap *heap, shm_ref start)
{
    json_object *counts = new_object();
    if (put_hashmap(counts, heap, start))
        put(document, "hashmap", counts);
    else
        json_object_put(counts);
}

static void say_object(struct screen *screen, json_object *document)
{
    json_object *map = get(document, "hashmap");
    if (map)
        say(screen, "map         %s in %s; see --hashmaps\n",
            format_counted(get_number(map, "entries"), "key").text, size_at(map, "bytes").text);
}

static const struct metric hashmap_metrics[] = {
    {"hashmap_entries", "entries", "Entries of a map that a root names."},
    {"hashmap_bytes", "bytes", "What a map's entries and index take."},
    {"hashmap_max_bytes", "max_bytes", "A cache's budget, or 0 for a map that never evicts."},
    {"hashmap_hits_total", "hits", "Gets that found their key."},
    {"hashmap_misses_total", "misses", "Gets that did not."},
    {"hashmap_evictions_total", "evictions", "Entries that were evicted to make room."},
    {"hashmap_expirations_total", "expirations", "Entries that were dropped once they expired."},
    {0},
};

/* A map with no name would be a new series each time that one is made. */
static void print_named(FILE *out, const char *heap_name, struct heap *heap)
{
    json_object *document = new_object();
    json_object *all = put_hashmaps(document, heap), *named = put_array(document, "named");
    for (size_t i = 0; i < count_of(all); i++)
        if (*get_text(item_at(all, i), "name"))
            append(named, json_object_get(item_at(all, i)));
    print_metrics(out, hashmap_metrics, heap_name, named, (const char *[]){"name", NULL});
    json_object_put(document);
}

const struct kind_view hashmap_kind_view = {put_object, say_object, print_named};
