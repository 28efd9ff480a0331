/* Text for people: colour, numbers, names and tables. */
#ifndef SHMSTAT_SCREEN_H
#define SHMSTAT_SCREEN_H

#include "os/size.h"
#include "tools/shmstat/document.h"

struct screen {
    FILE *out;
    bool coloured;
};

/* The numbers are those of the terminal's escape codes. */
enum colour {
    PLAIN = 0,
    BOLD = 1,
    RED = 31,
    GREEN,
    YELLOW,
    BLUE,
    MAGENTA,
    CYAN,
};

/* False if NO_COLOR asks for none, or standard output is not a terminal that has any. */
bool colour_is_wanted(void);

/* The columns that COLUMNS gives, or else those of the terminal, or else 80. */
size_t screen_width(void);

/* Users' names must not be among the arguments: they go through say_name. */
__attribute__((format(printf, 3, 4))) void say_in(struct screen *screen, enum colour colour,
                                                  const char *format, ...);
#define say(screen, ...) say_in(screen, PLAIN, __VA_ARGS__)

/* Prints a document's string with its control characters spelt out, as \n or \x1b. */
void say_name(struct screen *screen, const char *name);

struct number_text {
    char text[32];
};

/* Use them as arguments: say(screen, "%s", count_at(row, "spans").text). */
struct number_text format_count(uint64_t count);                     /* 1,234,567 */
struct number_text format_counted(uint64_t count, const char *noun); /* 1 root, 2 roots */
struct number_text count_at(json_object *parent, const char *key);
struct size_text size_at(json_object *parent, const char *key);

enum format {
    AS_COUNT,
    AS_SIZE,
    AS_NUMBER, /* with no commas */
    AS_REF,
    AS_WORD,
    AS_NAME, /* users' text; only for the last column */
};

struct column {
    const char *heading, *key;
    enum format format;
};

/* Prints at most `most` of an array of objects. The columns end with one whose heading is NULL. */
void say_table(struct screen *screen, const struct column *columns, json_object *rows, size_t most);
#define ALL_ROWS SIZE_MAX

#endif
