/* The map of the pages. Each cell shows the use that most of its pages have, and any use hides free
 * pages, so that what keeps a stretch of the heap from being whole stands out. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "heap/page/pagealloc.h"
#include "tools/shmstat/view.h"

enum { ROW_CELLS = 64, MAX_CELLS = 16 * ROW_CELLS, USES_PER_LINE = 4 };

enum use { DENSE, SPARSE, LARGE, REGION, EMPTY, IDLE, UNBACKED, USES };

static const struct {
    char mark;
    enum colour colour;
    const char *meaning;
} uses[USES] = {
    [DENSE] = {'#', GREEN, "small objects"},
    [SPARSE] = {'o', YELLOW, "under half live"},
    [LARGE] = {'L', BLUE, "large objects"},
    [REGION] = {'R', MAGENTA, "regions"},
    [EMPTY] = {'c', RED, "empty spans"},
    [IDLE] = {'-', CYAN, "free, idle"},
    [UNBACKED] = {'.', PLAIN, "free, takes no memory"},
};

struct map {
    uint32_t first, end; /* pages */
    uint32_t cell_pages;
    uint32_t pages[MAX_CELLS][USES];
};

static void mark_pages(struct map *map, uint32_t page, uint32_t count, enum use use)
{
    for (uint32_t end = min_u32(page + count, map->end); page < end; page++)
        map->pages[(page - map->first) / map->cell_pages][use]++;
}

static void mark_span(const struct span_view *view, const struct usage *usage, void *map)
{
    enum use use = usage->live.objects == 0                    ? EMPTY
                   : view->kind == SPAN_REGION                 ? REGION
                   : view->kind == SPAN_LARGE                  ? LARGE
                   : 2 * usage->live.bytes < usage->span_bytes ? SPARSE
                                                               : DENSE;
    mark_pages(map, (uint32_t)(view->start / PAGE_BYTES), view->npages, use);
}

static void mark_idle_pages(struct map *map, const struct pagealloc *space)
{
    for (uint32_t page = map->first; page < map->end;) {
        uint32_t count = pagealloc_next_free(space, &page);
        for (; count > 0; count--, page++)
            mark_pages(map, page, pagealloc_any_dirty(space, page, 1), IDLE);
    }
}

static enum use use_of_cell(const uint32_t pages[USES])
{
    enum use most = DENSE;
    for (enum use use = DENSE; use < IDLE; use++)
        most = pages[use] > pages[most] ? use : most;
    return pages[most] > 0 ? most : pages[IDLE] > 0 ? IDLE : UNBACKED;
}

static int gather(const struct query *query, json_object *document)
{
    const struct heap *heap = &query->target->heap;
    struct map *map = must_have(calloc(1, sizeof *map));
    map->first = heap->objects.first;
    map->end = max_u32(pagealloc_high_water(&heap->objects), map->first);
    map->cell_pages = 1;
    while ((uint64_t)map->cell_pages * MAX_CELLS < map->end - map->first)
        map->cell_pages *= 2;
    mstats_each_span(heap, mark_span, map);
    mark_idle_pages(map, &heap->objects);

    char cells[MAX_CELLS + 1] = "";
    for (uint32_t cell = 0; cell * map->cell_pages < map->end - map->first; cell++)
        cells[cell] = uses[use_of_cell(map->pages[cell])].mark;
    put_number(document, "start", map->first * PAGE_BYTES);
    put_number(document, "cell_bytes", map->cell_pages * PAGE_BYTES);
    put_text(document, "cells", cells);
    json_object *legend = put(document, "legend", new_object());
    for (enum use use = DENSE; use < USES; use++)
        put_text(legend, (char[]){uses[use].mark, '\0'}, uses[use].meaning);
    free(map);
    return 0;
}

static enum colour colour_of(char mark)
{
    enum use use = DENSE;
    while (use < UNBACKED && uses[use].mark != mark)
        use++;
    return uses[use].colour;
}

static void render(struct screen *screen, json_object *document)
{
    const char *cells = get_text(document, "cells");
    size_t count = strlen(cells);
    if (count == 0) {
        say(screen, "No page has been used yet.\n");
        return;
    }
    say(screen, "Each cell is %s.\n", size_at(document, "cell_bytes").text);
    for (size_t cell = 0; cell < count; cell++) {
        if (cell % ROW_CELLS == 0)
            say(screen, "%#13" PRIx64 "  ",
                get_number(document, "start") + cell * get_number(document, "cell_bytes"));
        say_in(screen, colour_of(cells[cell]), "%c", cells[cell]);
        if ((cell + 1) % ROW_CELLS == 0 || cell + 1 == count)
            say(screen, "\n");
    }
    for (enum use use = DENSE; use < USES; use++) {
        bool ends_line = (use + 1) % USES_PER_LINE == 0 || use + 1 == USES;
        say_in(screen, uses[use].colour, "%c", uses[use].mark);
        say(screen, ends_line ? " %s\n" : " %-18s", uses[use].meaning);
    }
}

const struct view map_view = {
    .option = "map",
    .help = "a map of the pages",
    .key = 'm',
    .gather = gather,
    .render = render,
};
