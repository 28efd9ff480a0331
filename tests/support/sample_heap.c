/* A small heap with one of everything in it. */
#include "tests/support/sample_heap.h"

const char *const every_view[] = {
    "--summary", "--classes", "--clients",         "--arenas",  "--roots", "--hashmaps",
    "--map",     "--check",   "--object 0x400000", "--mutexes", NULL,
};

static void add_manual_objects(struct sample_heap *sample)
{
    shm_heap *heap = sample->handle;
    sample->unowned = require_ref(shm_alloc(heap, 200));
    require_ok(shm_flush(heap));
    sample->small = require_ref(shm_calloc(heap, 1, 100));
    memcpy(shm_ptr(heap, sample->small), SAMPLE_TEXT, sizeof SAMPLE_TEXT);
    sample->large = require_ref(shm_alloc(heap, 100000));
    sample->cached = require_ref(shm_alloc(heap, 50000));
    require_ok(shm_root_set(heap, "small", sample->small));
    require_ok(shm_root_set(heap, "large", sample->large));
    sample->regional = require_ref(shm_region_alloc(shm_region_new(heap), 48));
}

static void add_collected_objects(struct sample_heap *sample)
{
    shm_heap *heap = sample->handle;
    sample->node = require_ref(shm_new(heap, 32, 2));
    sample->tiny = require_ref(shm_new(heap, 4, 0));
    sample->channel = require_ref(shm_chan_new(heap, 8));
    require_ok(shm_store(heap, sample->node, 0, sample->tiny));
    require_ok(shm_store(heap, sample->node, 1, sample->small));
    require_ok(shm_chan_send(heap, sample->channel, sample->node, 0));
    require_ok(shm_set_finalizer(heap, sample->node, sample->channel));
    require_ok(shm_collect(heap));
}

static struct sample_heap start_and_fill(const char *arguments)
{
    struct sample_heap sample = {.keeper = shmd_start(NULL, arguments)};
    sample.handle = heap_attach(NULL, 0);
    sample.heap = &sample.handle->heap;
    require_ok(shm_set_gc_percent(sample.handle, -1));
    add_manual_objects(&sample);
    add_collected_objects(&sample);
    return sample;
}

static void add_freed_objects(struct sample_heap *sample)
{
    sample->freed = require_ref(shm_alloc(sample->handle, 8 * MIB));
    require_ok(shm_free(sample->handle, sample->freed));
    require_ok(shm_free(sample->handle, sample->cached));
}

struct sample_heap sample_heap_start(const char *arguments)
{
    struct sample_heap sample = start_and_fill(arguments);
    add_freed_objects(&sample);
    return sample;
}

struct sample_heap sample_heap_still(void)
{
    struct sample_heap sample = start_and_fill("--limit 64M");
    /* The broker goes first, because its next sweep would take the cached object's span. */
    shmd_stop(sample.keeper);
    add_freed_objects(&sample);
    return sample;
}

struct mspan *span_of(const struct sample_heap *sample, shm_ref ref)
{
    return &sample->heap->spans[sample->heap->page_map[ref / PAGE_BYTES]];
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
