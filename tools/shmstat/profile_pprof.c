/* The profile in pprof's format: a gzipped protocol buffer, as its profile.proto lays it out.
 *
 * Repeated fields may come in any order, so each string, function, location and mapping is written
 * when it is first needed. Frames are already resolved, so pprof needs none of the binaries. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#include "os/clock.h"
#include "os/error.h"
#include "tools/shmstat/profile.h"

/* The numbers of each message's fields. */
enum { PROFILE_SAMPLE_TYPE = 1, PROFILE_SAMPLE, PROFILE_MAPPING, PROFILE_LOCATION };
enum { PROFILE_FUNCTION = 5, PROFILE_STRING, PROFILE_TIME = 9 };
enum { TYPE_NAME = 1, TYPE_UNIT };
enum { SAMPLE_LOCATION = 1, SAMPLE_VALUE, SAMPLE_LABEL };
enum { LABEL_KEY = 1, LABEL_TEXT };
enum { MAPPING_ID = 1, MAPPING_LIMIT = 3, MAPPING_FILE = 5, MAPPING_BUILD_ID, MAPPING_IS_RESOLVED };
enum { LOCATION_ID = 1, LOCATION_MAPPING, LOCATION_ADDRESS, LOCATION_LINE };
enum { LINE_FUNCTION = 1, LINE_NUMBER };
enum { FUNCTION_ID = 1, FUNCTION_NAME, FUNCTION_FILE = 4 };

enum { WIRE_NUMBER = 0, WIRE_BYTES = 2, WIRE_BITS = 3 };
enum { VARINT_BITS = 7, VARINT_MORE = 0x80, MAX_FIELD_BYTES = 11 };

/* The longest is a location, with three fields for each line. */
struct message {
    size_t length;
    uint8_t bytes[3 * MAX_FIELD_BYTES * (MAX_INLINED_FRAMES + 2)];
};

_Static_assert(SITE_MAX_FRAMES < 2 * MAX_INLINED_FRAMES, "a sample fits a message too");

/* Each table maps what has been written to its number. */
struct writer {
    gzFile file;
    json_object *strings, *functions, *locations, *mappings;
};

static void add_varint(struct message *message, uint64_t value)
{
    for (; value >= VARINT_MORE; value >>= VARINT_BITS)
        message->bytes[message->length++] = (uint8_t)(value | VARINT_MORE);
    message->bytes[message->length++] = (uint8_t)value;
}

static void add_number(struct message *message, unsigned field, uint64_t value)
{
    add_varint(message, field << WIRE_BITS | WIRE_NUMBER);
    add_varint(message, value);
}

/* Adds a message whose only fields are numbers 1 and 2: a type, a label or a line. */
static void add_pair(struct message *message, unsigned field, uint64_t first, uint64_t second)
{
    _Static_assert((int)TYPE_UNIT == LABEL_TEXT && (int)LABEL_TEXT == LINE_NUMBER, "one shape");
    add_varint(message, field << WIRE_BITS | WIRE_BYTES);
    size_t length_at = message->length++;
    add_number(message, TYPE_NAME, first);
    add_number(message, TYPE_UNIT, second);
    message->bytes[length_at] = (uint8_t)(message->length - length_at - 1);
}

/* zlib remembers a failure, and reports it at the close. */
static void write_field(struct writer *writer, unsigned field, const void *bytes, size_t length)
{
    struct message head = {0};
    add_varint(&head, field << WIRE_BITS | WIRE_BYTES);
    add_varint(&head, length);
    gzfwrite(head.bytes, 1, head.length, writer->file);
    gzfwrite(bytes, 1, length, writer->file);
}

/* Gives `key` a number, from 1 up. False if it already had one. */
static bool is_new(json_object *table, const char *key, uint64_t *number)
{
    *number = get_number(table, key);
    if (*number)
        return false;
    *number = (uint64_t)json_object_object_length(table) + 1;
    put_number(table, key, *number);
    return true;
}

static bool is_new_pair(json_object *table, uint64_t first, uint64_t second, uint64_t *number)
{
    char key[2 * sizeof "ffffffffffffffff"];
    snprintf(key, sizeof key, "%" PRIx64 " %" PRIx64, first, second);
    return is_new(table, key, number);
}

/* The index of `text`, or else of the frame's function. pprof prints strings as they are, so their
 * control characters are spelt out here. */
static uint64_t intern(struct writer *writer, const char *text, json_object *frame)
{
    char *safe = NULL;
    size_t length;
    struct screen screen = {must_have(open_memstream(&safe, &length)), false};
    if (text)
        say_name(&screen, text);
    else
        profile_say_function(&screen, frame);
    fclose(screen.out);
    uint64_t number;
    if (is_new(writer->strings, must_have(safe), &number))
        write_field(writer, PROFILE_STRING, safe, length);
    free(safe);
    return number - 1;
}

static uint64_t string_index(struct writer *writer, const char *text)
{
    return intern(writer, text, NULL);
}

static uint64_t function_id(struct writer *writer, json_object *frame)
{
    uint64_t id, name = intern(writer, NULL, frame);
    uint64_t file = string_index(writer, get_text(frame, "file"));
    if (!is_new_pair(writer->functions, name, file, &id))
        return id;
    struct message function = {0};
    add_number(&function, FUNCTION_ID, id);
    add_number(&function, FUNCTION_NAME, name);
    add_number(&function, FUNCTION_FILE, file);
    write_field(writer, PROFILE_FUNCTION, function.bytes, function.length);
    return id;
}

static uint64_t mapping_id(struct writer *writer, json_object *frame)
{
    uint64_t id, file = string_index(writer, get_text(frame, "module"));
    uint64_t build_id = string_index(writer, get_text(frame, "build_id"));
    if (!is_new_pair(writer->mappings, file, build_id, &id))
        return id;
    struct message mapping = {0};
    add_number(&mapping, MAPPING_ID, id);
    add_number(&mapping, MAPPING_LIMIT, (uint64_t)1 << SITE_MODULE_SHIFT);
    add_number(&mapping, MAPPING_FILE, file);
    add_number(&mapping, MAPPING_BUILD_ID, build_id);
    add_number(&mapping, MAPPING_IS_RESOLVED, true);
    write_field(writer, PROFILE_MAPPING, mapping.bytes, mapping.length);
    return id;
}

/* The location of one return address, whose frames are those from `first` to `last`. */
static uint64_t location_id(struct writer *writer, json_object *frames, size_t first, size_t last)
{
    uint64_t id, mapping = mapping_id(writer, item_at(frames, last));
    uint64_t address = get_number(item_at(frames, last), "address");
    if (!is_new_pair(writer->locations, mapping, address, &id))
        return id;
    struct message location = {0};
    add_number(&location, LOCATION_ID, id);
    add_number(&location, LOCATION_MAPPING, mapping);
    add_number(&location, LOCATION_ADDRESS, address - 1);
    for (size_t i = first; i <= last; i++)
        add_pair(&location, LOCATION_LINE, function_id(writer, item_at(frames, i)),
                 get_number(item_at(frames, i), "line"));
    write_field(writer, PROFILE_LOCATION, location.bytes, location.length);
    return id;
}

static void add_named_pair(struct writer *writer, struct message *message, unsigned field,
                           const char *first, const char *second)
{
    uint64_t first_index = string_index(writer, first);
    add_pair(message, field, first_index, string_index(writer, second));
}

static void write_sample(struct writer *writer, json_object *process, json_object *site)
{
    json_object *frames = get(site, "frames");
    struct message sample = {0};
    for (size_t first = 0, last = 0; last < count_of(frames); last++) {
        if (!get_flag(item_at(frames, last), "inlined")) {
            add_number(&sample, SAMPLE_LOCATION, location_id(writer, frames, first, last));
            first = last + 1;
        }
    }
    add_number(&sample, SAMPLE_VALUE, get_number(site, "objects"));
    add_number(&sample, SAMPLE_VALUE, get_number(site, "bytes"));
    add_named_pair(writer, &sample, SAMPLE_LABEL, "pid", get_text(process, "pid"));
    add_named_pair(writer, &sample, SAMPLE_LABEL, "process", get_text(process, "name"));
    write_field(writer, PROFILE_SAMPLE, sample.bytes, sample.length);
}

static void write_profile(struct writer *writer, json_object *processes)
{
    struct message head = {0};
    string_index(writer, ""); /* which must be the first */
    add_named_pair(writer, &head, PROFILE_SAMPLE_TYPE, "inuse_objects", "count");
    add_named_pair(writer, &head, PROFILE_SAMPLE_TYPE, "inuse_space", "bytes");
    add_number(&head, PROFILE_TIME, clock_wall());
    gzfwrite(head.bytes, 1, head.length, writer->file);
    for (size_t i = 0; i < count_of(processes); i++) {
        json_object *process = item_at(processes, i), *sites = get(process, "sites");
        for (size_t j = 0; j < count_of(sites); j++)
            write_sample(writer, process, item_at(sites, j));
    }
}

static int gather(const struct query *query, json_object *document)
{
    if (profile_gather(query, document) != 0)
        return -1;
    gzFile file = gzopen(query->argument, "wbe");
    if (!file)
        return error_from_errno("cannot create %s", query->argument);
    struct writer writer = {file, new_object(), new_object(), new_object(), new_object()};
    write_profile(&writer, get(document, "processes"));
    json_object_put(writer.strings);
    json_object_put(writer.functions);
    json_object_put(writer.locations);
    json_object_put(writer.mappings);
    int failure;
    gzerror(file, &failure);
    if (gzclose(file) != Z_OK || failure != Z_OK)
        return error_from_errno("cannot write %s", query->argument);
    return 0;
}

static void print_nothing(struct screen *screen, json_object *document)
{
    (void)screen;
    (void)document;
}

const struct view pprof_view = {
    .option = "pprof",
    .argument = "FILE",
    .help = "write the profile to FILE, for pprof",
    .gather = gather,
    .render = print_nothing,
};
