/* Text for people. */
#include "tools/shmstat/screen.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { DIGITS_PER_GROUP = 3, MAX_COLUMNS = 16, USUAL_WIDTH = 80, DECIMAL = 10 };

bool colour_is_wanted(void)
{
    const char *refusal = getenv("NO_COLOR");
    const char *terminal = getenv("TERM");
    return !(refusal && *refusal) && terminal && strcmp(terminal, "dumb") != 0 &&
           isatty(STDOUT_FILENO);
}

size_t screen_width(void)
{
    struct winsize window;
    long wanted = strtol(getenv("COLUMNS") ?: "", NULL, DECIMAL);
    if (wanted > 0)
        return (size_t)wanted;
    return ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col ? window.ws_col
                                                                           : USUAL_WIDTH;
}

void say_in(struct screen *screen, enum colour colour, const char *format, ...)
{
    bool coloured = screen->coloured && colour != PLAIN;
    va_list arguments;
    va_start(arguments, format);
    if (coloured)
        fprintf(screen->out, "\033[%dm", colour);
    vfprintf(screen->out, format, arguments);
    if (coloured)
        fprintf(screen->out, "\033[%dm", PLAIN);
    va_end(arguments);
}

void say_name(struct screen *screen, const char *name)
{
    while (*name) {
        size_t width = control_width(name);
        if (width == 0)
            putc(*name++, screen->out);
        for (; width > 0; width--, name++) {
            if (*name == '\n')
                fputs("\\n", screen->out);
            else
                fprintf(screen->out, "\\x%02x", (unsigned char)*name);
        }
    }
}

struct number_text format_count(uint64_t count)
{
    struct number_text digits, grouped = {""};
    char *end = grouped.text;
    int length = snprintf(digits.text, sizeof digits.text, "%" PRIu64, count);
    for (int i = 0; i < length; i++) {
        if (i > 0 && (length - i) % DIGITS_PER_GROUP == 0)
            *end++ = ',';
        *end++ = digits.text[i];
    }
    return grouped;
}

struct number_text format_counted(uint64_t count, const char *noun)
{
    struct number_text phrase = format_count(count);
    size_t length = strlen(phrase.text);
    snprintf(phrase.text + length, sizeof phrase.text - length, " %s%s", noun,
             count == 1 ? "" : "s");
    return phrase;
}

struct number_text count_at(json_object *parent, const char *key)
{
    return format_count(get_number(parent, key));
}

struct size_text size_at(json_object *parent, const char *key)
{
    return size_format(get_number(parent, key));
}

static struct number_text format_cell(const struct column *column, json_object *row)
{
    struct number_text cell = {"-"};
    if (!get(row, column->key))
        return cell;
    if (column->format == AS_COUNT)
        return count_at(row, column->key);
    if (column->format == AS_SIZE)
        snprintf(cell.text, sizeof cell.text, "%s", size_at(row, column->key).text);
    else if (column->format == AS_REF)
        snprintf(cell.text, sizeof cell.text, "%#" PRIx64, get_number(row, column->key));
    else
        snprintf(cell.text, sizeof cell.text, "%s", get_text(row, column->key));
    return cell;
}

/* As printf takes it: negative for text, which is set to the left. */
static int width_of(const struct column *column, json_object *rows, size_t count)
{
    if (column->format == AS_NAME)
        return 0;
    size_t width = strlen(column->heading);
    for (size_t i = 0; i < count; i++) {
        size_t length = strlen(format_cell(column, item_at(rows, i)).text);
        width = length > width ? length : width;
    }
    return column->format == AS_WORD ? -(int)width : (int)width;
}

static const char *gap_after(const struct column *column)
{
    return column[1].heading ? "  " : "\n";
}

void say_table(struct screen *screen, const struct column *columns, json_object *rows, size_t most)
{
    size_t count = count_of(rows) < most ? count_of(rows) : most;
    int widths[MAX_COLUMNS] = {0};
    for (size_t i = 0; columns[i].heading; i++) {
        widths[i] = width_of(&columns[i], rows, count);
        say_in(screen, BOLD, "%*s", widths[i], columns[i].heading);
        say(screen, "%s", gap_after(&columns[i]));
    }
    for (size_t index = 0; index < count; index++) {
        json_object *row = item_at(rows, index);
        for (size_t i = 0; columns[i].heading; i++) {
            if (columns[i].format == AS_NAME)
                say_name(screen, get_text(row, columns[i].key));
            else
                say(screen, "%*s", widths[i], format_cell(&columns[i], row).text);
            say(screen, "%s", gap_after(&columns[i]));
        }
    }
}
