/* The view of one object. Any number may be asked about, so it looks only through a mirror. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "command/cli.h"
#include "heap/base/clients.h"
#include "heap/reach/holds.h"
#include "heap/reach/roots.h"
#include "inspect/mirror.h"
#include "os/error.h"
#include "tools/shmstat/view.h"

enum { DECIMAL = 10, HEXADECIMAL = 16, LINE_BYTES = 16, DIGITS_PER_BYTE = 2 };

static shm_ref read_ref(const char *text)
{
    char *end = NULL;
    bool is_hex = strncasecmp(text, "0x", 2) == 0;
    errno = 0;
    shm_ref ref = strtoull(text, &end, is_hex ? HEXADECIMAL : DECIMAL);
    if (errno || !isdigit((unsigned char)text[0]) || *end)
        cli_wrong_usage("--object takes a reference such as 4194304 or 0x400000, not '%s'", text);
    return ref;
}

static void accept_ref(const char *argument)
{
    read_ref(argument);
}

/* Where the live object around `ref` starts, or 0 if there is none. */
static shm_ref start_of_object(struct mirror *mirror, const struct span_view *view, shm_ref ref)
{
    uint64_t slot = view->start + (ref - view->start) / view->elemsize * view->elemsize;
    /* Only in a region span and in a tiny block can an object start after its slot does. */
    uint64_t last = view->kind == SPAN_REGION  ? slot + REGION_CHUNK_PAGES * PAGE_BYTES
                    : view->kind == SPAN_SMALL ? slot + TINY_BLOCK
                                               : slot;
    for (shm_ref start = min_u64(ref - ref % TINY_GRANULE, last); start >= slot;
         start -= TINY_GRANULE) {
        struct object object;
        if (mirror_object(mirror, start, &object) != SHM_LIFETIME_NONE)
            return ref - start < object.size ? start : 0;
    }
    return 0;
}

static void put_span(json_object *document, const struct span_view *view)
{
    struct number_text size;
    snprintf(size.text, sizeof size.text, "%" PRIu64, view->elemsize);
    put_text(document, "class",
             view->kind == SPAN_SMALL   ? size.text
             : view->kind == SPAN_LARGE ? "large"
                                        : "region");
    put_number(document, "span", view->id);
    put_number(document, "span_start", view->start);
    put_number(document, "span_bytes", view->npages * PAGE_BYTES);
}

struct root_search {
    shm_ref ref;
    json_object *names;
};

static void match_root(const struct root_copy *root, void *context)
{
    const struct root_search *search = context;
    if (root->value == search->ref && !root->expired)
        append(search->names, new_text(root->name));
}

static void add_holder(json_object *holders, const struct heap *heap, uint32_t client)
{
    if (client % CLIENT_SLOTS < heap_client_count(heap) && client_is_attached(heap, client))
        put_process(append(holders, new_object()), heap, client % CLIENT_SLOTS);
}

struct holder_search {
    const struct heap *heap;
    shm_ref ref;
    json_object *holders;
    bool listed[CLIENT_SLOTS]; /* Several threads of a client may have a cell for the object. */
};

static void match_holds(uint32_t client, const _Atomic uint64_t *cells, uint32_t count,
                        void *context)
{
    struct holder_search *search = context;
    for (uint32_t i = 0; i < count; i++) {
        if (hold_cell_ref(load_relaxed(&cells[i])) == search->ref &&
            !search->listed[client % CLIENT_SLOTS]) {
            search->listed[client % CLIENT_SLOTS] = true;
            add_holder(search->holders, search->heap, client);
        }
    }
}

/* The roots that name it, and the processes that hold it or own its region. */
static void put_keepers(json_object *document, const struct heap *heap, shm_ref start,
                        const struct span_view *view)
{
    struct root_search search = {start, put_array(document, "roots")};
    roots_each(heap, match_root, &search);
    json_object *holders = put_array(document, "holders");
    if (view->kind == SPAN_REGION)
        add_holder(holders, heap, view->owner);
    holds_each(heap, match_holds, &(struct holder_search){heap, start, holders, {false}});
}

static void put_contents(json_object *document, struct mirror *mirror, shm_ref from, size_t count)
{
    unsigned char *bytes = must_have(malloc(count + 1));
    char *digits = must_have(calloc(count + 1, DIGITS_PER_BYTE));
    mirror_read(mirror, from, bytes, count);
    for (size_t i = 0; i < count; i++)
        snprintf(digits + DIGITS_PER_BYTE * i, DIGITS_PER_BYTE + 1, "%02x", bytes[i]);
    put_text(document, "hex", digits);
    free(digits);
    free(bytes);
}

/* Describes the live object that starts at `start`, and returns where it ends. */
static shm_ref put_object(json_object *document, struct mirror *mirror, shm_ref start)
{
    struct object object;
    enum shm_lifetime lifetime = mirror_object(mirror, start, &object);
    if (lifetime == SHM_LIFETIME_NONE)
        return start;
    bool is_garbage = object_find_live(&mirror->heap, start, &object) == SHM_LIFETIME_NONE;
    put_text(document, "state",
             is_garbage                             ? "garbage"
             : start == get_number(document, "ref") ? "live"
                                                    : "interior");
    put_text(document, "lifetime", lifetime_name(lifetime));
    put_number(document, "start", start);
    put_number(document, "usable_bytes", object.size);
    if (lifetime == SHM_LIFETIME_COLLECTED)
        put_number(document, "references", mspan_nrefs(&object.view, object.index));
    return start + object.size;
}

static void describe(const struct query *query, struct mirror *mirror, shm_ref ref,
                     json_object *document)
{
    struct span_view view;
    shm_ref end = ref;
    put_number(document, "ref", ref);
    put_text(document, "state", "free");
    put_text(document, "lifetime", lifetime_name(SHM_LIFETIME_NONE));
    if (mirror_span_around(mirror, (uint32_t)(ref / PAGE_BYTES), &view)) {
        shm_ref start = start_of_object(mirror, &view, ref);
        put_span(document, &view);
        end = ref + view.elemsize - (ref - view.start) % view.elemsize;
        if (start) {
            end = put_object(document, mirror, start);
            put_keepers(document, &query->target->heap, start, &view);
            for (const struct kind_view *const *kind = kind_views; *kind; kind++)
                (*kind)->put_object(document, &query->target->heap, start);
        }
    }
    put_contents(document, mirror, ref, min_u64(end - ref, query->dump_bytes));
}

static int gather(const struct query *query, json_object *document)
{
    struct heap *heap = &query->target->heap;
    shm_ref ref = read_ref(query->argument);
    struct mirror mirror;
    if (ref - OBJECTS_OFFSET >= heap->capacity)
        return error_set(EINVAL,
                         "%#" PRIx64 " is not a reference into this heap, whose objects lie from "
                         "%#" PRIx64 " up to %#" PRIx64 "; turn a pointer into one with shm_ref_of",
                         ref, OBJECTS_OFFSET, OBJECTS_OFFSET + heap->capacity);
    if (mirror_open(&mirror, heap) < 0)
        return -1;
    describe(query, &mirror, ref, document);
    mirror_close(&mirror);
    return 0;
}

/* ---- For people ---- */

static void say_dump_line(struct screen *screen, shm_ref ref, const char *digits, size_t count)
{
    char text[LINE_BYTES + 1] = "";
    say(screen, "%#11" PRIx64 " ", ref);
    for (size_t i = 0; i < LINE_BYTES; i++) {
        char pair[DIGITS_PER_BYTE + 1] = "  ";
        if (i < count) {
            memcpy(pair, digits + DIGITS_PER_BYTE * i, DIGITS_PER_BYTE);
            long byte = strtol(pair, NULL, HEXADECIMAL);
            text[i] = (char)(byte >= ' ' && byte <= '~' ? byte : '.');
        }
        say(screen, " %s", pair);
    }
    say(screen, "  %s\n", text);
}

static void say_keepers(struct screen *screen, json_object *document)
{
    json_object *roots = get(document, "roots"), *holders = get(document, "holders");
    for (size_t i = 0; i < count_of(roots); i++) {
        say(screen, "root        ");
        say_name(screen, json_object_get_string(item_at(roots, i)));
        say(screen, "\n");
    }
    for (size_t i = 0; i < count_of(holders); i++) {
        say(screen, "held by     %s ", get_text(item_at(holders, i), "pid"));
        say_name(screen, get_text(item_at(holders, i), "name"));
        say(screen, "\n");
    }
}

static void render(struct screen *screen, json_object *document)
{
    shm_ref ref = get_number(document, "ref"), start = get_number(document, "start");
    say(screen, "ref         %#" PRIx64 "\nstate       %s", ref, get_text(document, "state"));
    if (start && start != ref)
        say(screen, ", %" PRIu64 " bytes into the object at %#" PRIx64, ref - start, start);
    say(screen, get(document, "span") ? "\n" : ", in no span\n");
    if (start)
        say(screen, "lifetime    %s\nusable      %s bytes\n", get_text(document, "lifetime"),
            count_at(document, "usable_bytes").text);
    if (get(document, "references"))
        say(screen, "references  %s\n", count_at(document, "references").text);
    for (const struct kind_view *const *kind = kind_views; *kind; kind++)
        (*kind)->say_object(screen, document);
    if (get(document, "span"))
        say(screen, "class       %s\nspan        %s: %s at %#" PRIx64 "\n",
            get_text(document, "class"), get_text(document, "span"),
            size_at(document, "span_bytes").text, get_number(document, "span_start"));
    say_keepers(screen, document);

    const char *digits = get_text(document, "hex");
    size_t count = strlen(digits) / DIGITS_PER_BYTE;
    for (size_t at = 0; at < count; at += LINE_BYTES)
        say_dump_line(screen, ref + at, digits + DIGITS_PER_BYTE * at, count - at);
}

const struct view object_view = {
    .option = "object",
    .argument = "REF",
    .help = "the object at or around a reference, with a hex dump",
    .accept = accept_ref,
    .gather = gather,
    .render = render,
};
