/* Reading profiles. */
#include "tests/profile/reading.h"

json_object *read_profile(void)
{
    static json_object *latest;
    json_object_put(latest);
    latest = json_tokener_parse(run_ok("shmstat --profile --json"));
    require(latest);
    return latest;
}

static json_object *value_at(json_object *document, const char *pointer)
{
    json_object *value = NULL;
    return json_pointer_get(document, pointer, &value) == 0 ? value : NULL;
}

int64_t number_at(json_object *document, const char *pointer)
{
    return json_object_get_int64(value_at(document, pointer));
}

const char *text_at(json_object *document, const char *pointer)
{
    const char *text = json_object_get_string(value_at(document, pointer));
    return text ? text : "";
}

struct usage usage_of(json_object *profile, pid_t pid, const char *function)
{
    struct usage usage = {0};
    json_object *process, *site;
    for (size_t i = 0; (process = json_object_array_get_idx(value_at(profile, "/processes"), i));
         i++) {
        for (size_t j = 0; (site = json_object_array_get_idx(value_at(process, "/sites"), j));
             j++) {
            if (number_at(process, "/pid") != pid ||
                strcmp(text_at(site, "/frames/0/function"), function) != 0)
                continue;
            usage.bytes += number_at(site, "/bytes");
            usage.objects += number_at(site, "/objects");
            usage.samples += number_at(site, "/samples");
        }
    }
    return usage;
}
