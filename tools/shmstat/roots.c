/* The view of the roots. A root may name a freed object, so its target is looked up in a mirror. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "heap/reach/roots.h"
#include "inspect/mirror.h"
#include "os/clock.h"
#include "os/error.h"
#include "tools/shmstat/view.h"

/* The Python package keeps the object of each pickled reference alive with a root of such a name.
 */
static const char TRANSIT_PREFIX[] = ".libshm-transit/";

struct listing {
    const struct heap *live;
    struct mirror mirror;
    json_object *rows;
};

/* A root that is newer than the mirror's blocks would seem to name nothing. */
static enum shm_lifetime look_up(struct mirror *mirror, shm_ref ref, struct object *object)
{
    enum shm_lifetime lifetime = mirror_object(mirror, ref, object);
    if (lifetime != SHM_LIFETIME_NONE)
        return lifetime;
    mirror_forget(mirror);
    return mirror_object(mirror, ref, object);
}

static void add_root(const struct root_copy *root, void *context)
{
    struct listing *listing = context;
    struct object object;
    if (root->expired)
        return;
    enum shm_lifetime lifetime = look_up(&listing->mirror, root->value, &object);
    json_object *row = append(listing->rows, new_object());
    put_text(row, "name", root->name);
    put_number(row, "ref", root->value);
    put_text(row, "lifetime", lifetime_name(lifetime));
    if (lifetime != SHM_LIFETIME_NONE)
        put_number(row, "usable_bytes", object.size);
    uint32_t owner = root_owner(root->expiry);
    if (owner)
        put_number(row, "owner_pid",
                   (uint32_t)load_relaxed(&client_record(listing->live, owner)->pid));
    else if (root->expiry)
        put_number(row, "expires_in_ms",
                   heap_clock_left(listing->live, root->expiry) / MILLISECOND);
}

static int by_name(const void *left, const void *right)
{
    return strcmp(get_text(*(json_object *const *)left, "name"),
                  get_text(*(json_object *const *)right, "name"));
}

static int gather(const struct query *query, json_object *document)
{
    struct listing listing = {.live = &query->target->heap};
    bool complete = false;
    if (mirror_open(&listing.mirror, &query->target->heap) < 0)
        return -1;
    for (int attempt = 0; attempt < ROOT_LISTING_ATTEMPTS && !complete; attempt++) {
        listing.rows = put_array(document, "roots");
        complete = roots_each(&query->target->heap, add_root, &listing);
    }
    mirror_close(&listing.mirror);
    json_object_array_sort(listing.rows, by_name);
    return complete ? 0 : error_set(EAGAIN, "the roots change too fast to be listed; try again");
}

struct transit {
    struct mirror *mirror;
    json_object *seen; /* the set of their objects */
    uint64_t references, bytes;
};

static void count_transit(const struct root_copy *root, void *context)
{
    struct transit *transit = context;
    struct object object;
    char key[2 * sizeof root->value + 1];
    if (root->expired || strncmp(root->name, TRANSIT_PREFIX, strlen(TRANSIT_PREFIX)) != 0)
        return;
    transit->references++;
    (void)snprintf(key, sizeof key, "%" PRIx64, root->value);
    if (json_object_object_get_ex(transit->seen, key, NULL))
        return;
    put_number(transit->seen, key, 1);
    if (look_up(transit->mirror, root->value, &object) != SHM_LIFETIME_NONE)
        transit->bytes += object.size;
}

void put_transit(json_object *parent, struct heap *heap)
{
    struct transit transit = {0};
    struct mirror mirror;
    if (mirror_open(&mirror, heap) == 0) {
        bool complete = false;
        for (int attempt = 0; attempt < ROOT_LISTING_ATTEMPTS && !complete; attempt++) {
            transit = (struct transit){.mirror = &mirror, .seen = new_object()};
            complete = roots_each(heap, count_transit, &transit);
            json_object_put(transit.seen);
        }
        mirror_close(&mirror);
    }
    put_number(parent, "transit_references", transit.references);
    put_number(parent, "transit_bytes", transit.bytes);
}

static void render(struct screen *screen, json_object *document)
{
    static const struct column columns[] = {
        {"REF", "ref", AS_REF},
        {"LIFETIME", "lifetime", AS_WORD},
        {"SIZE", "usable_bytes", AS_SIZE},
        {"EXPIRES(ms)", "expires_in_ms", AS_COUNT},
        {"OWNER", "owner_pid", AS_NUMBER},
        {"NAME", "name", AS_NAME},
        {0},
    };
    say_table(screen, columns, get(document, "roots"), ALL_ROWS);
}

const struct view roots_view = {
    .option = "roots",
    .help = "every root and what it names",
    .key = 'r',
    .gather = gather,
    .render = render,
};
