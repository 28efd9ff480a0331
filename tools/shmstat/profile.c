/* The profile as text: for people, and as folded stacks for flame graphs. */
#include "tools/shmstat/profile.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_PROCESSES = 10, MOST_SITES = 5, MOST_FRAMES = 6 };
enum { BYTES_WIDTH = 11, OBJECTS_WIDTH = 14, FIGURES_WIDTH = BYTES_WIDTH + OBJECTS_WIDTH + 2 };

static const char *last_part(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

void profile_say_function(struct screen *screen, json_object *frame)
{
    if (get(frame, "function")) {
        say_name(screen, get_text(frame, "function"));
        return;
    }
    say_name(screen, last_part(get_text(frame, "module")));
    say(screen, "%s%#" PRIx64, get(frame, "module") ? "+" : "", get_number(frame, "address"));
}

/* ---- For people ---- */

static void say_figures(struct screen *screen, enum colour colour, json_object *row)
{
    const char *about = get_number(row, "samples") > 0 ? "~" : "";
    char bytes[sizeof(struct size_text) + 1], objects[sizeof(struct number_text) + 1];
    snprintf(bytes, sizeof bytes, "%s%s", about, size_at(row, "bytes").text);
    snprintf(objects, sizeof objects, "%s%s", about, count_at(row, "objects").text);
    say_in(screen, colour, "%*s%*s  ", BYTES_WIDTH, bytes, OBJECTS_WIDTH, objects);
}

static void say_frame(struct screen *screen, json_object *frame)
{
    profile_say_function(screen, frame);
    if (get(frame, "file")) {
        say(screen, "  ");
        say_name(screen, last_part(get_text(frame, "file")));
        say(screen, ":%" PRIu64, get_number(frame, "line"));
    } else if (get(frame, "function")) {
        say(screen, "  ");
        say_name(screen, last_part(get_text(frame, "module")));
    }
    say(screen, "\n");
}

/* A C++ container puts a dozen such frames between its user and the allocator. */
static bool is_container_plumbing(json_object *frame)
{
    const char *file = get_text(frame, "file");
    return get_flag(frame, "inlined") &&
           (strstr(file, "include/c++/") || strstr(file, "include/shm/"));
}

static void say_site(struct screen *screen, json_object *site)
{
    json_object *frames = get(site, "frames");
    say_figures(screen, PLAIN, site);
    say(screen, "  %s", count_of(frames) == 0 ? "(its other sites)\n" : "");
    for (size_t i = 0, shown = 0; i < count_of(frames) && shown < MOST_FRAMES; i++) {
        if (is_container_plumbing(item_at(frames, i)))
            continue;
        if (shown++ > 0)
            say(screen, "%*s    from ", FIGURES_WIDTH, "");
        say_frame(screen, item_at(frames, i));
    }
}

/* Shows the first rows of an array, and sums up the others. */
static void say_rows(struct screen *screen, json_object *rows, size_t most, const char *indent,
                     void (*say_row)(struct screen *screen, json_object *row))
{
    uint64_t rest = 0;
    for (size_t i = 0; i < count_of(rows); i++) {
        if (i < most)
            say_row(screen, item_at(rows, i));
        else
            rest += get_number(item_at(rows, i), "bytes");
    }
    if (count_of(rows) > most)
        say(screen, "%*s%*s  %s(%zu more; --json has all)\n", BYTES_WIDTH, size_format(rest).text,
            OBJECTS_WIDTH, "", indent, count_of(rows) - most);
}

static void say_process(struct screen *screen, json_object *process)
{
    say_figures(screen, BOLD, process);
    say_in(screen, BOLD, "pid %" PRIu64 " (%s) ", get_number(process, "pid"),
           get_text(process, "state"));
    say_name(screen, get_text(process, "name"));
    say(screen, "\n");
    say_rows(screen, get(process, "sites"), MOST_SITES, "  ", say_site);
}

static void render(struct screen *screen, json_object *document)
{
    json_object *processes = get(document, "processes");
    say(screen, "%s live", size_at(document, "live_bytes").text);
    if (count_of(processes) == 0) {
        say(screen, "%s\n",
            get_number(document, "live_bytes") == 0
                ? "."
                : ", none of it sampled.\nGive the clients a smaller SHM_PROFILE_INTERVAL, and do "
                  "not set SHM_PROFILE=off.");
        return;
    }
    say(screen, "; the profile accounts for %s. ~ marks an estimate.\n\n",
        size_at(document, "attributed_bytes").text);
    say_in(screen, BOLD, "%*s%*s  %s", BYTES_WIDTH, "LIVE", OBJECTS_WIDTH, "OBJECTS",
           "ALLOCATED BY");
    say(screen, "\n");
    say_rows(screen, processes, MOST_PROCESSES, "", say_process);
}

const struct view profile_view = {
    .option = "profile",
    .help = "live bytes by the process and function that made them",
    .key = 'f',
    .gather = profile_gather,
    .render = render,
};

/* ---- Folded stacks ---- */

/* Names are first printed apart, so that a semicolon in one can be kept from ending its frame. */
static void fold_frame(FILE *out, json_object *process, json_object *frame)
{
    char *text = NULL;
    size_t length;
    struct screen apart = {must_have(open_memstream(&text, &length)), false};
    if (frame) {
        profile_say_function(&apart, frame);
    } else { /* the number comes first: a line that begins with # or a space is not a stack */
        say(&apart, "[%" PRIu64 "] ", get_number(process, "pid"));
        say_name(&apart, get_text(process, "name"));
    }
    fclose(apart.out);
    for (const char *next = must_have(text); *next; next++) {
        if (*next == ';')
            fputs("\\x3b", out);
        else
            putc(*next, out);
    }
    free(text);
}

static void render_folded(struct screen *screen, json_object *document)
{
    json_object *processes = get(document, "processes");
    for (size_t i = 0; i < count_of(processes); i++) {
        json_object *process = item_at(processes, i), *sites = get(process, "sites");
        for (size_t j = 0; j < count_of(sites); j++) {
            json_object *frames = get(item_at(sites, j), "frames");
            fold_frame(screen->out, process, NULL);
            for (size_t depth = count_of(frames); depth-- > 0;) {
                putc(';', screen->out);
                fold_frame(screen->out, process, item_at(frames, depth));
            }
            say(screen, " %" PRIu64 "\n", get_number(item_at(sites, j), "bytes"));
        }
    }
}

const struct view folded_view = {
    .option = "folded",
    .help = "the profile as folded stacks, for flame graphs",
    .gather = profile_gather,
    .render = render_folded,
};
