/* Frames as people read them: which are a container's own, and how to fit a name into a line.
 *
 * C++ names are taken apart by their brackets alone. One that defeats this is cut less neatly. */
#include <stdlib.h>
#include <string.h>

#include "tools/shmstat/profile.h"

#define ELLIPSIS "..."
#define OPERATOR "operator"

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* The length of an operator's name that has brackets in it, such as operator<<, or else 0. */
static size_t operator_length(const char *text)
{
    if (!starts_with(text, OPERATOR))
        return 0;
    const char *symbol = text + strlen(OPERATOR);
    return strlen(OPERATOR) + (starts_with(symbol, "()") ? strlen("()") : strspn(symbol, "<=>-"));
}

/* A copy of a name, with an ellipsis for whatever stands between such brackets. */
static char *without_insides(const char *name, char opening, char closing)
{
    char *copy = NULL;
    size_t size, depth = 0;
    FILE *out = must_have(open_memstream(&copy, &size));
    for (size_t length; *name; name += length) {
        length = operator_length(name) ?: 1;
        depth -= *name == closing && depth > 0;
        if (depth == 0)
            fwrite(name, 1, length, out);
        if (*name == opening && depth++ == 0 && name[1] != closing)
            fputs(ELLIPSIS, out);
    }
    fclose(out);
    return must_have(copy);
}

/* A template function's name begins with its return type. `name` has no template arguments. */
static const char *past_return_type(const char *name)
{
    const char *start = name;
    for (; *name && *name != '(' && !starts_with(name, OPERATOR); name++)
        if (*name == ' ')
            start = name + 1;
    return start;
}

bool profile_is_plumbing(json_object *frame)
{
    static const char *const spaces[] = {"std::", "__gnu_cxx::", "boost::", "shm::"};
    const char *file = get_text(frame, "file");
    bool is_plumbing = strstr(file, "include/c++/") || strstr(file, "include/shm/") ||
                       (strstr(file, "/boost/") && strstr(file, ".hpp"));
    char *name = without_insides(get_text(frame, "function"), '<', '>');
    for (size_t i = 0; i < sizeof spaces / sizeof *spaces; i++)
        is_plumbing |= starts_with(past_return_type(name), spaces[i]);
    free(name);
    return is_plumbing;
}

/* No character takes more columns than it has bytes, so bytes are what is counted. */
void profile_say_end(struct screen *screen, const char *text, size_t room)
{
    enum { LEADING_BITS = 0xc0, CONTINUATION = 0x80 };
    if (strlen(text) > room) {
        text += strlen(text) - room + strlen(ELLIPSIS);
        while ((*text & LEADING_BITS) == CONTINUATION)
            text++;
        say(screen, ELLIPSIS);
    }
    say(screen, "%s", text);
}

void profile_say_briefly(struct screen *screen, const char *name, size_t room)
{
    char *untemplated = without_insides(name, '<', '>');
    char *bare = without_insides(past_return_type(untemplated), '(', ')');
    if (strlen(name) > room)
        name = past_return_type(untemplated);
    profile_say_end(screen, strlen(name) > room ? bare : name, room);
    free(untemplated);
    free(bare);
}
