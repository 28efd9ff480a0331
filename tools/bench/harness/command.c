/* The command line of a measuring program, its answer and its failures. */
#include "harness.h"

#include <ctype.h>
#include <errno.h>
#include <poll.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { EXIT_USAGE = 2, MAX_FIGURES = 96, MAX_NAME = 80, DECIMAL = 10 };

static const struct command *chosen;
static char **arguments; /* those after the command's name; ends with NULL */

static struct {
    char name[MAX_NAME];
    double value;
} figures[MAX_FIGURES];
static size_t figure_count;

void fail(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    fprintf(stderr, "%s: ", program_invocation_short_name);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    va_end(values);
    _exit(EXIT_FAILURE);
}

/* The text after "name=" in a list of options separated by spaces, or NULL. */
static const char *find_value(const char *list, const char *name, size_t length)
{
    while (*list) {
        if (strncmp(list, name, length) == 0 && list[length] == '=')
            return list + length + 1;
        list += strcspn(list, " ");
        list += strspn(list, " ");
    }
    return NULL;
}

static bool is_option_of(const struct command *command, const char *argument)
{
    const char *equals = strchr(argument, '=');
    return equals && find_value(command->options, argument, (size_t)(equals - argument)) &&
           isdigit((unsigned char)equals[1]) && !equals[1 + strspn(equals + 1, "0123456789")];
}

__attribute__((noreturn)) static void usage(const struct command *commands, size_t count)
{
    fprintf(stderr, "usage: %s COMMAND [NAME=NUMBER]...\n", program_invocation_short_name);
    for (size_t i = 0; i < count; i++)
        fprintf(stderr, "  %-12s %s\n", commands[i].name, commands[i].options);
    _exit(EXIT_USAGE);
}

const struct command *command_parse(int argc, char **argv, const struct command *commands,
                                    size_t count)
{
    for (size_t i = 0; argc > 1 && i < count; i++)
        if (strcmp(argv[1], commands[i].name) == 0)
            chosen = &commands[i];
    if (!chosen)
        usage(commands, count);
    arguments = argv + 2;
    for (char **argument = arguments; *argument; argument++)
        if (!is_option_of(chosen, *argument))
            usage(commands, count);
    return chosen;
}

uint64_t option(const char *name)
{
    const char *value = find_value(chosen->options, name, strlen(name));
    if (!value)
        fail("%s has no option %s", chosen->name, name);
    for (char **argument = arguments; *argument; argument++) {
        const char *given = find_value(*argument, name, strlen(name));
        if (given)
            value = given;
    }
    return strtoull(value, NULL, DECIMAL);
}

void answer(const char *name, double value)
{
    if (figure_count == MAX_FIGURES)
        fail("an answer has at most %d figures", MAX_FIGURES);
    snprintf(figures[figure_count].name, MAX_NAME, "%s", name);
    figures[figure_count++].value = value;
}

double *answer_find(const char *name)
{
    for (size_t i = 0; i < figure_count; i++)
        if (strcmp(figures[i].name, name) == 0)
            return &figures[i].value;
    return NULL;
}

void answer_print(void)
{
    printf("{");
    for (size_t i = 0; i < figure_count; i++)
        printf("%s\"%s\": %.12g", i ? ", " : "", figures[i].name, figures[i].value);
    printf("}\n");
}

void announce_ready(void)
{
    putchar('\n');
    fflush(stdout);
}

bool input_ended(int timeout)
{
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    return poll(&input, 1, timeout) > 0;
}
