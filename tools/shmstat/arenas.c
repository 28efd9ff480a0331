/* The view by arena. A span counts in the arena where it starts; its pages, where they lie. */
#include <stdlib.h>

#include "tools/shmstat/view.h"

struct arena_tallies {
    struct usage *tallies;
    uint32_t count;
};

static void add_to_arena(const struct span_view *view, const struct usage *usage, void *context)
{
    const struct arena_tallies *arenas = context;
    uint64_t arena = view->start / PAGE_BYTES / ARENA_PAGES;
    if (arena < arenas->count)
        usage_add(&arenas->tallies[arena], usage);
}

static int gather(const struct query *query, json_object *document)
{
    const struct heap *heap = &query->target->heap;
    struct arena_tallies arenas = {.count = (pagealloc_opened(&heap->objects) + ARENA_PAGES - 1) /
                                            ARENA_PAGES};
    arenas.tallies = must_have(calloc(arenas.count + 1, sizeof *arenas.tallies));
    mstats_each_span(heap, add_to_arena, &arenas);

    json_object *rows = put_array(document, "arenas");
    for (uint32_t arena = 0; arena < arenas.count; arena++) {
        struct page_count pages = mstats_count_arena(&heap->objects, arena * ARENA_PAGES);
        json_object *row = append(rows, new_object());
        put_number(row, "arena", arena);
        put_number(row, "start", max_u32(arena * ARENA_PAGES, heap->objects.first) * PAGE_BYTES);
        put_usage(row, &arenas.tallies[arena]);
        put_number(row, "taken_bytes", pages.taken * PAGE_BYTES);
        put_number(row, "idle_bytes", pages.idle * PAGE_BYTES);
        put_number(row, "returned_bytes", pages.returned * PAGE_BYTES);
    }
    free(arenas.tallies);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"ARENA", "arena", AS_NUMBER},
        {"START", "start", AS_REF},
        {"SPANS", "spans", AS_COUNT},
        {"OBJECTS", "live_objects", AS_COUNT},
        {"LIVE", "live_bytes", AS_SIZE},
        {"TAKEN", "taken_bytes", AS_SIZE},
        {"IDLE", "idle_bytes", AS_SIZE},
        {"RETURNED", "returned_bytes", AS_SIZE},
        {0},
    };
    say_table(screen, columns, get(document, "arenas"), ALL_ROWS);
}

const struct view arenas_view = {
    .option = "arenas",
    .help = "objects and pages by 64 MiB arena",
    .key = 'a',
    .gather = gather,
    .render = render,
};
