/* The view by size class. */
#include "tools/shmstat/view.h"

enum { PERCENT = 100 };

const char *lifetime_name(enum shm_lifetime lifetime)
{
    static const char *const names[LIFETIMES] = {
        [SHM_LIFETIME_NONE] = "none",           [SHM_LIFETIME_MANUAL] = "manual",
        [SHM_LIFETIME_COLLECTED] = "collected", [SHM_LIFETIME_CHANNEL] = "channel",
        [SHM_LIFETIME_REGION] = "region",
    };
    return names[lifetime];
}

void put_usage(json_object *parent, const struct usage *usage)
{
    put_number(parent, "spans", usage->spans);
    put_number(parent, "span_bytes", usage->span_bytes);
    put_number(parent, "live_objects", usage->live.objects);
    put_number(parent, "live_bytes", usage->live.bytes);
    put_number(parent, "cached_bytes", usage->cached_bytes);
    put_number(parent, "vacant_bytes", usage->vacant_bytes);
}

static void add_class(json_object *classes, const char *name, uint32_t slot_bytes,
                      const struct usage *usage)
{
    if (usage->spans == 0)
        return;
    json_object *row = append(classes, new_object());
    put_text(row, "class", name);
    if (slot_bytes > 0)
        put_number(row, "slot_bytes", slot_bytes);
    put_usage(row, usage);
    put_number(row, "live_percent", PERCENT * usage->live.bytes / usage->span_bytes);
}

void put_classes(json_object *parent, const struct mstats *stats)
{
    json_object *classes = put_array(parent, "classes");
    for (unsigned size_class = 1; size_class < SIZE_CLASSES; size_class++) {
        struct number_text name;
        snprintf(name.text, sizeof name.text, "%u", size_classes[size_class].size);
        add_class(classes, name.text, size_classes[size_class].size, &stats->classes[size_class]);
    }
    add_class(classes, "large", 0, &stats->classes[0]);
    add_class(classes, "region", 0, &stats->regions);
}

static int gather(const struct query *query, json_object *document)
{
    struct mstats stats;
    mstats_gather(&query->target->heap, &stats);
    put_classes(document, &stats);
    return 0;
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"CLASS", "class", AS_NUMBER},
        {"OBJECTS", "live_objects", AS_COUNT},
        {"LIVE", "live_bytes", AS_SIZE},
        {"CACHED", "cached_bytes", AS_SIZE},
        {"VACANT", "vacant_bytes", AS_SIZE},
        {"SPANS", "spans", AS_COUNT},
        {"IN SPANS", "span_bytes", AS_SIZE},
        {"LIVE%", "live_percent", AS_NUMBER},
        {0},
    };
    say_table(screen, columns, get(document, "classes"), ALL_ROWS);
}

const struct view classes_view = {
    .option = "classes",
    .help = "objects and spans by size class",
    .key = 'c',
    .gather = gather,
    .render = render,
};
