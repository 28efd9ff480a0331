/* Adding up the profiler's records: labels on large and region spans, and samples of the rest.
 *
 * Records are read through a mirror. What is freed while it is being read is left out. */
#include <inttypes.h>
#include <stdlib.h>

#include "heap/base/clients.h"
#include "heap/table/sample.h"
#include "inspect/mirror.h"
#include "os/array.h"
#include "os/clock.h"
#include "tools/shmstat/profile.h"

enum { ATTEMPTS = 100 };

/* Live memory that names a site. */
struct share {
    uint32_t site;
    uint64_t bytes, samples;
    double objects;
};

struct census {
    struct heap *live;
    struct mirror mirror;
    struct symbols symbols;
    uint64_t live_bytes;
    struct share *shares;
    size_t count, room;
    json_object *processes;
    json_object *index; /* of the rows made so far, by what makes each distinct */
};

static void add_share(struct census *census, struct share share)
{
    census->shares =
        must_have(array_with_room(census->shares, &census->room, census->count + 1, sizeof share));
    census->shares[census->count++] = share;
}

static void count_sample(const struct sample *sample, void *context)
{
    struct census *census = context;
    struct object object;
    if (sample->bytes <= INT64_MAX &&
        mirror_object(&census->mirror, sample->object, &object) != SHM_LIFETIME_NONE)
        add_share(census, (struct share){sample->site, sample->bytes, 1,
                                         (double)sample->bytes / (double)object.size});
}

/* If the table is replaced during every attempt, the last one's samples have to do. */
static void count_samples(struct census *census)
{
    size_t without_samples = census->count;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        census->count = without_samples;
        mirror_forget(&census->mirror);
        if (samples_each(census->live, count_sample, census))
            return;
    }
}

static void count_span(const struct span_view *view, const struct usage *usage, void *context)
{
    struct census *census = context;
    census->live_bytes += usage->live.bytes;
    if (usage->live.bytes > 0 && view->kind != SPAN_SMALL)
        add_share(census, (struct share){load_relaxed(&view->span->site), usage->live.bytes, 0,
                                         (double)usage->live.objects});
}

/* ---- Rows ---- */

static void add_to(json_object *row, const char *key, uint64_t amount)
{
    put_number(row, key, get_number(row, key) + amount);
}

static void add_to_row(json_object *row, const struct share *share)
{
    add_to(row, "bytes", share->bytes);
    /* Only damage makes a count too large to convert. */
    bool sane = share->objects < (double)INT64_MAX / 2;
    add_to(row, "objects", sane ? (uint64_t)(share->objects + 1.0 / 2) : 0);
    add_to(row, "samples", share->samples);
}

static json_object *process_of(struct census *census, const struct site *site)
{
    char key[sizeof "ffffffff"];
    snprintf(key, sizeof key, "%" PRIx32, site->client);
    json_object *process = get(census->index, key);
    if (process)
        return process;
    process = append(census->processes, new_object());
    put(census->index, key, json_object_get(process));
    FETCH(&census->mirror, client_record(&census->mirror.heap, site->client));
    bool alive = client_is_attached(&census->mirror.heap, site->client) &&
                 client_is_alive(census->live, site->client);
    put_number(process, "pid", (uint32_t)site->pid);
    put_text(process, "name", site->name);
    put_text(process, "state", alive ? "alive" : "gone");
    put_number(process, "attached_at", site->attached_at / SECOND);
    add_to_row(process, &(struct share){0});
    put_array(process, "sites");
    return process;
}

/* The same for calls that a reader could not tell apart, such as those of an unrolled loop. */
static char *key_of(const struct site *site, json_object *frames)
{
    char *key = NULL;
    size_t length;
    FILE *out = must_have(open_memstream(&key, &length));
    fprintf(out, "%" PRIx32 ":", site->client);
    for (size_t i = 0; i < count_of(frames); i++) {
        json_object *frame = item_at(frames, i);
        fprintf(out, "%s\n%s\n%s\n%" PRIu64 "\n", get_text(frame, "module"),
                get_text(frame, "function"), get_text(frame, "file"),
                get_number(frame, get(frame, "function") ? "line" : "address"));
    }
    fclose(out);
    return must_have(key);
}

static json_object *row_of(struct census *census, json_object *process, const struct site *site)
{
    json_object *frames = must_have(json_object_new_array());
    for (unsigned i = 0; i < site->frame_count; i++)
        symbols_resolve(&census->symbols, site, site->frames[i], frames);
    char *key = key_of(site, frames);
    json_object *row = get(census->index, key);
    if (!row) {
        row = append(get(process, "sites"), new_object());
        put(census->index, key, json_object_get(row));
        add_to_row(row, &(struct share){0});
        put(row, "frames", json_object_get(frames));
    }
    json_object_put(frames);
    free(key);
    return row;
}

static int by_site(const void *left, const void *right)
{
    uint32_t a = ((const struct share *)left)->site, b = ((const struct share *)right)->site;
    return (a > b) - (a < b);
}

/* Returns the bytes that have a site. */
static uint64_t make_rows(struct census *census)
{
    uint64_t attributed = 0;
    if (census->count > 0)
        qsort(census->shares, census->count, sizeof *census->shares, by_site);
    for (size_t i = 0; i < census->count;) {
        struct share sum = {.site = census->shares[i].site};
        for (; i < census->count && census->shares[i].site == sum.site; i++) {
            sum.bytes += census->shares[i].bytes;
            sum.objects += census->shares[i].objects;
            sum.samples += census->shares[i].samples;
        }
        const struct site *site = mirror_site(&census->mirror, sum.site);
        if (!site)
            continue;
        json_object *process = process_of(census, site);
        add_to_row(process, &sum);
        add_to_row(row_of(census, process, site), &sum);
        attributed += sum.bytes;
    }
    return attributed;
}

static int most_bytes_first(const void *left, const void *right)
{
    uint64_t a = get_number(*(json_object *const *)left, "bytes");
    uint64_t b = get_number(*(json_object *const *)right, "bytes");
    return (a < b) - (a > b);
}

int profile_gather(const struct query *query, json_object *document)
{
    struct census census = {.live = &query->target->heap};
    if (mirror_open(&census.mirror, census.live) != 0)
        return -1;
    mstats_each_span(census.live, count_span, &census);
    count_samples(&census);
    mirror_forget(&census.mirror); /* a site may be newer than the block that it lies in */

    census.index = new_object();
    census.processes = must_have(json_object_new_array());
    put_number(document, "live_bytes", census.live_bytes);
    put_number(document, "attributed_bytes", make_rows(&census));
    put(document, "processes", census.processes);
    json_object_array_sort(census.processes, most_bytes_first);
    for (size_t i = 0; i < count_of(census.processes); i++)
        json_object_array_sort(get(item_at(census.processes, i), "sites"), most_bytes_first);

    json_object_put(census.index);
    free(census.shares);
    symbols_close(&census.symbols);
    mirror_close(&census.mirror);
    return 0;
}
