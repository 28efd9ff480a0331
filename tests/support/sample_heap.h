/* A small heap with one of everything in it, for the tests of shmstat and the verifier. */
#ifndef TESTS_SUPPORT_SAMPLE_HEAP_H
#define TESTS_SUPPORT_SAMPLE_HEAP_H

#include <json-c/json.h>

#include "client/handle/handle.h"
#include "tests/support/objects.h"

#define SAMPLE_TEXT "hello, world"

struct sample_heap {
    shm_heap *handle;
    struct heap *heap;
    pid_t keeper;

    shm_ref small;    /* 100 bytes that begin with SAMPLE_TEXT; the root "small" */
    shm_ref unowned;  /* 200 bytes, alone in a span that no thread owns */
    shm_ref large;    /* 100,000 bytes, never touched; the root "large" */
    shm_ref freed;    /* 8 MiB whose pages are free again */
    shm_ref cached;   /* a freed large object in this thread's cache, until a broker sweeps */
    shm_ref node;     /* collected, with references to `tiny` and `small`, and a finalizer */
    shm_ref tiny;     /* collected, 4 bytes */
    shm_ref channel;  /* with `node` in it */
    shm_ref regional; /* 48 bytes of a region */
};

/* Starts the default heap with these arguments for shmd, and fills it. */
struct sample_heap sample_heap_start(const char *arguments);

/* The same with its broker gone, so that nothing changes. Reach it with `shmstat --pid`. */
struct sample_heap sample_heap_still(void);

struct mspan *span_of(const struct sample_heap *sample, shm_ref ref);

/* What `shmstat --json ARGUMENTS` prints. It must be strict JSON in valid UTF-8. */
json_object *shmstat_json(const char *arguments);

/* Parts of a document, named by a JSON pointer such as "/clients/0/pid". They must exist. */
int64_t number_at(json_object *document, const char *pointer);
const char *text_at(json_object *document, const char *pointer);
size_t length_at(json_object *document, const char *pointer);

/* The arguments of every view of one heap, ending with NULL. */
extern const char *const every_view[];

#endif
