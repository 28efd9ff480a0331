/* Building, reading and printing JSON documents. */
#include "tools/shmstat/document.h"

#include <stdlib.h>
#include <string.h>

#include "command/cli.h"
#include "os/utf8.h"

enum {
    DELETE = 0x7f,
    C1_LEAD = 0xc2, /* U+0080 to U+009F are this byte and then their own code */
    C1_FIRST = 0x80,
    C1_LAST = 0x9f,
    ESCAPE_BYTES = sizeof "\\xff" - 1,
};

void *must_have(void *memory)
{
    if (!memory) {
        cli_say("out of memory");
        exit(CLI_FAILED);
    }
    return memory;
}

json_object *new_object(void)
{
    return must_have(json_object_new_object());
}

json_object *put(json_object *parent, const char *key, json_object *value)
{
    return must_have(json_object_object_add(parent, key, value) == 0 ? value : NULL);
}

json_object *append(json_object *array, json_object *value)
{
    return must_have(json_object_array_add(array, value) == 0 ? value : NULL);
}

json_object *put_array(json_object *parent, const char *key)
{
    return put(parent, key, json_object_new_array());
}

void put_number(json_object *parent, const char *key, uint64_t number)
{
    put(parent, key, json_object_new_uint64(number));
}

void put_flag(json_object *parent, const char *key, bool flag)
{
    put(parent, key, json_object_new_boolean(flag));
}

size_t control_width(const char *text)
{
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] == C1_LEAD)
        return bytes[1] >= C1_FIRST && bytes[1] <= C1_LAST ? 2 : 0;
    return bytes[0] < ' ' || bytes[0] == DELETE;
}

json_object *new_text(const char *bytes)
{
    size_t left = strlen(bytes);
    char *text = must_have(calloc(left + 1, ESCAPE_BYTES));
    for (char *end = text; left > 0;) {
        size_t width = utf8_printable_width(bytes, left) + control_width(bytes);
        if (width > 0) {
            end = mempcpy(end, bytes, width);
        } else {
            end += snprintf(end, ESCAPE_BYTES + 1, "\\x%02x", (unsigned char)*bytes);
            width = 1;
        }
        bytes += width;
        left -= width;
    }
    json_object *value = must_have(json_object_new_string(text));
    free(text);
    return value;
}

void put_text(json_object *parent, const char *key, const char *bytes)
{
    put(parent, key, new_text(bytes));
}

json_object *get(json_object *parent, const char *key)
{
    return json_object_object_get(parent, key);
}

uint64_t get_number(json_object *parent, const char *key)
{
    return json_object_get_uint64(get(parent, key));
}

bool get_flag(json_object *parent, const char *key)
{
    return json_object_get_boolean(get(parent, key));
}

const char *get_text(json_object *parent, const char *key)
{
    const char *text = json_object_get_string(get(parent, key));
    return text ? text : "";
}

size_t count_of(json_object *array)
{
    return array ? json_object_array_length(array) : 0;
}

json_object *item_at(json_object *array, size_t index)
{
    return json_object_array_get_idx(array, index);
}

int by_ref(const void *left, const void *right)
{
    uint64_t a = get_number(*(json_object *const *)left, "ref");
    uint64_t b = get_number(*(json_object *const *)right, "ref");
    return (a > b) - (a < b);
}

/* json-c escapes what JSON requires. A terminal obeys DEL and the C1 controls too. */
void document_print(json_object *document, FILE *out)
{
    int style = JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED | JSON_C_TO_STRING_NOSLASHESCAPE;
    const char *text = must_have((void *)json_object_to_json_string_ext(document, style));
    while (*text) {
        size_t width = *text == '\n' ? 0 : control_width(text);
        if (width > 0)
            fprintf(out, "\\u%04x", (unsigned char)text[width - 1]);
        else
            putc(*text, out);
        text += width > 0 ? width : 1;
    }
    putc('\n', out);
}
