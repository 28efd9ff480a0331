/* What `shmstat --profile --json` says of the default heap. */
#ifndef TESTS_PROFILE_READING_H
#define TESTS_PROFILE_READING_H

#include <json-c/json.h>

#include "tests/support/objects.h"

/* It lasts until the next call. */
json_object *read_profile(void);

/* A value by its JSON pointer, such as "/processes/0/pid". What is absent reads as 0 or "". */
int64_t number_at(json_object *document, const char *pointer);
const char *text_at(json_object *document, const char *pointer);

struct usage {
    int64_t bytes, objects, samples;
};

/* The sum over one process's sites whose innermost frame is in `function`. */
struct usage usage_of(json_object *profile, pid_t pid, const char *function);

#endif
