/* The profile as text: for people, and as folded stacks for flame graphs. */
#include "tools/shmstat/profile.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_PROCESSES = 10, MOST_SITES = 5, MOST_FRAMES = 6 };
enum { BYTES_WIDTH = 11, OBJECTS_WIDTH = 14, FIGURES_WIDTH = BYTES_WIDTH + OBJECTS_WIDTH + 2 };
enum { LEAST_FRAME_WIDTH = 30 };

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

/* What `say_part` prints for a frame or a process, as a string that the caller frees. */
static char *printed(void (*say_part)(struct screen *screen, json_object *part), json_object *part)
{
    char *text = NULL;
    size_t length;
    struct screen apart = {must_have(open_memstream(&text, &length)), false};
    say_part(&apart, part);
    fclose(apart.out);
    return must_have(text);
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

static void say_place(struct screen *screen, json_object *frame)
{
    if (get(frame, "file")) {
        say_name(screen, last_part(get_text(frame, "file")));
        say(screen, ":%" PRIu64, get_number(frame, "line"));
    } else if (get(frame, "function")) {
        say_name(screen, last_part(get_text(frame, "module")));
    }
}

/* Ends a line after the figures. If both are long, the function and its place share the room. */
static void say_frame(struct screen *screen, const char *lead, json_object *frame)
{
    char *function = printed(profile_say_function, frame), *place = printed(say_place, frame);
    const char *gap = *place ? "  " : "";
    size_t used = FIGURES_WIDTH + strlen(lead) + strlen(gap);
    size_t room = max_u64(screen_width(), used + LEAST_FRAME_WIDTH) - used;
    size_t for_place = min_u64(strlen(place), room - min_u64(strlen(function), room / 2));
    say(screen, "%s", lead);
    profile_say_briefly(screen, function, room - for_place);
    say(screen, "%s", gap);
    profile_say_end(screen, place, for_place);
    say(screen, "\n");
    free(function);
    free(place);
}

static void say_site(struct screen *screen, json_object *site)
{
    json_object *frames = get(site, "frames");
    size_t shown = 0;
    say_figures(screen, PLAIN, site);
    for (size_t i = 0; i < count_of(frames) && shown < MOST_FRAMES; i++) {
        if (profile_is_plumbing(item_at(frames, i)))
            continue;
        say(screen, "%*s", shown ? FIGURES_WIDTH : 0, "");
        say_frame(screen, shown++ ? "    from " : "  ", item_at(frames, i));
    }
    if (count_of(frames) == 0) {
        say(screen, "  (its other sites)\n");
    } else if (shown == 0) {
        say_frame(screen, "  ", item_at(frames, count_of(frames) - 1));
        say(screen, "%*s    (SHM_PROFILE=stacks records its callers)\n", FIGURES_WIDTH, "");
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

/* The number comes first: a line that begins with # or a space is not a stack. */
static void say_stack_bottom(struct screen *screen, json_object *process)
{
    say(screen, "[%" PRIu64 "] ", get_number(process, "pid"));
    say_name(screen, get_text(process, "name"));
}

/* Prints and frees a frame's name, so that no semicolon in it ends the frame. */
static void fold_frame(FILE *out, char *name)
{
    for (const char *next = name; *next; next++) {
        if (*next == ';')
            fputs("\\x3b", out);
        else
            putc(*next, out);
    }
    free(name);
}

static void render_folded(struct screen *screen, json_object *document)
{
    json_object *processes = get(document, "processes");
    for (size_t i = 0; i < count_of(processes); i++) {
        json_object *process = item_at(processes, i), *sites = get(process, "sites");
        for (size_t j = 0; j < count_of(sites); j++) {
            json_object *frames = get(item_at(sites, j), "frames");
            fold_frame(screen->out, printed(say_stack_bottom, process));
            for (size_t depth = count_of(frames); depth-- > 0;) {
                putc(';', screen->out);
                fold_frame(screen->out, printed(profile_say_function, item_at(frames, depth)));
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
