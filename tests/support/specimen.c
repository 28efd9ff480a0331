/* A small heap with one of everything in it. */
#include "tests/support/specimen.h"

const char *const every_view[] = {
    "--summary", "--classes", "--clients",         "--arenas", "--roots",
    "--map",     "--check",   "--object 0x400000", NULL,
};

static void add_manual_objects(struct specimen *specimen)
{
    shm_heap *heap = specimen->handle;
    specimen->unowned = require_ref(shm_alloc(heap, 200));
    require_ok(shm_flush(heap));
    specimen->small = require_ref(shm_calloc(heap, 1, 100));
    memcpy(shm_ptr(heap, specimen->small), SPECIMEN_TEXT, sizeof SPECIMEN_TEXT);
    specimen->large = require_ref(shm_alloc(heap, 100000));
    specimen->cached = require_ref(shm_alloc(heap, 50000));
    require_ok(shm_root_set(heap, "small", specimen->small));
    require_ok(shm_root_set(heap, "large", specimen->large));
    specimen->regional = require_ref(shm_region_alloc(shm_region_new(heap), 48));
}

static void add_collected_objects(struct specimen *specimen)
{
    shm_heap *heap = specimen->handle;
    specimen->node = require_ref(shm_new(heap, 32, 2));
    specimen->tiny = require_ref(shm_new(heap, 4, 0));
    specimen->channel = require_ref(shm_chan_new(heap, 8));
    require_ok(shm_store(heap, specimen->node, 0, specimen->tiny));
    require_ok(shm_store(heap, specimen->node, 1, specimen->small));
    require_ok(shm_chan_send(heap, specimen->channel, specimen->node, 0));
    require_ok(shm_set_finalizer(heap, specimen->node, specimen->channel));
    require_ok(shm_collect(heap));
}

struct specimen specimen_start(const char *arguments)
{
    struct specimen specimen = {.keeper = shmd_start(NULL, arguments)};
    specimen.handle = heap_attach(NULL, 0);
    specimen.heap = &specimen.handle->heap;
    require_ok(shm_set_gc_percent(specimen.handle, -1));
    add_manual_objects(&specimen);
    add_collected_objects(&specimen);
    specimen.freed = require_ref(shm_alloc(specimen.handle, 8 * MIB));
    require_ok(shm_free(specimen.handle, specimen.freed));
    require_ok(shm_free(specimen.handle, specimen.cached));
    return specimen;
}

struct specimen specimen_still(void)
{
    struct specimen specimen = specimen_start("--limit 64M");
    shmd_stop(specimen.keeper);
    return specimen;
}

struct mspan *span_of(const struct specimen *specimen, shm_ref ref)
{
    return &specimen->heap->spans[specimen->heap->page_map[ref / PAGE_BYTES]];
}

json_object *shmstat_json(const char *arguments)
{
    static json_object *kept; /* so that documents last as long as the test, and are no leak */
    const char *text = run_ok("shmstat --json %s", arguments);
    json_tokener *tokener = json_tokener_new();
    json_tokener_set_flags(tokener, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);
    json_object *document = json_tokener_parse_ex(tokener, text, (int)strlen(text));
    json_tokener_free(tokener);
    require_msg(json_object_is_type(document, json_type_object), "not a JSON object: %s", text);
    kept = kept ? kept : json_object_new_array();
    json_object_array_add(kept, document);
    return document;
}

static json_object *part_at(json_object *document, const char *pointer, json_type type)
{
    json_object *part = NULL;
    require_msg(json_pointer_get(document, pointer, &part) == 0 && json_object_is_type(part, type),
                "no %s at %s in %s", json_type_to_name(type), pointer,
                json_object_to_json_string(document));
    return part;
}

int64_t number_at(json_object *document, const char *pointer)
{
    return json_object_get_int64(part_at(document, pointer, json_type_int));
}

const char *text_at(json_object *document, const char *pointer)
{
    return json_object_get_string(part_at(document, pointer, json_type_string));
}

size_t length_at(json_object *document, const char *pointer)
{
    return json_object_array_length(part_at(document, pointer, json_type_array));
}
