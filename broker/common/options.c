/* Reads shmd's command line. */
#include "broker/common/options.h"

#include <bsd/stdlib.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include <shm/shm.h>

#include "command/cli.h"
#include "heap/base/layout.h"
#include "os/error.h"
#include "os/size.h"

enum { DEFAULT_GC_PERCENT = 100, MAX_GC_PERCENT = 1000000, MS_PER_SECOND = 1000 };

enum {
    OPTION_DAEMON = CLI_FIRST_OPTION,
    OPTION_IDLE_EXIT,
    OPTION_LIMIT,
    OPTION_CAPACITY,
    OPTION_GC_PERCENT,
    OPTION_HUGE_PAGES,
    OPTION_NO_HUGE_PAGES,
    OPTION_BACKING,
    OPTION_ACCEPT_UNCLEAN,
    OPTION_NEW_HEAP,
    OPTION_ALLOW_USER,
    OPTION_ALLOW_GROUP,
};

static const struct option table[] = {
    {"daemon", no_argument, NULL, OPTION_DAEMON},
    {"idle-exit", required_argument, NULL, OPTION_IDLE_EXIT},
    {"limit", required_argument, NULL, OPTION_LIMIT},
    {"capacity", required_argument, NULL, OPTION_CAPACITY},
    {"gc-percent", required_argument, NULL, OPTION_GC_PERCENT},
    {"huge-pages", required_argument, NULL, OPTION_HUGE_PAGES},
    {"no-huge-pages", no_argument, NULL, OPTION_NO_HUGE_PAGES},
    {"backing", required_argument, NULL, OPTION_BACKING},
    {"accept-unclean", no_argument, NULL, OPTION_ACCEPT_UNCLEAN},
    {"new-heap", no_argument, NULL, OPTION_NEW_HEAP},
    {"allow-user", required_argument, NULL, OPTION_ALLOW_USER},
    {"allow-group", required_argument, NULL, OPTION_ALLOW_GROUP},
    CLI_COMMON_OPTIONS,
};

static const char help[] =
    "Usage: shmd [OPTION]...                serve a libshm heap in the foreground\n"
    "       shmd [OPTION]... --daemon       return once clients can attach\n"
    "       shmd [OPTION]... -- COMMAND...  run COMMAND with a private heap in $SHM_HEAP\n"
    "\n"
    "Options:\n"
    "      --limit SIZE         the most memory to use, such as 512M or 1.5GiB\n"
    "                           (default: half of RAM, or of the cgroup's limit)\n"
    "      --capacity SIZE      the most that the limit can later be raised to\n"
    "      --gc-percent N       collect after N% growth, or when half of the free room is used\n"
    "                           (default: 100; with -1, only the second)\n"
    "      --idle-exit SECONDS  stop once there has been no client for this long\n"
    "      --huge-pages WHEN    always, never, or auto: while they cost less than small ones\n"
    "                           (default: auto)\n"
    "      --no-huge-pages      the same as --huge-pages never\n"
    "      --backing FILE       keep the heap in FILE, which outlives every process\n"
    "      --accept-unclean     use FILE although the machine went down while it was in use\n"
    "      --new-heap           start a new heap although clients of the last one still run\n"
    "      --allow-user USER    admit another user; USER:ro for reading only\n"
    "      --allow-group GROUP  admit a group's members; GROUP:ro for reading only\n";

static uint64_t heap_size(const char *option, const char *text)
{
    uint64_t bytes = 0;
    if (size_parse(text, &bytes) < 0)
        cli_wrong_usage("%s: %s", option, error_text());
    if (bytes < MIN_LIMIT || bytes > MAX_CAPACITY)
        cli_wrong_usage("%s: '%s' is %s; give a size from %s to %s, such as 512M", option, text,
                        size_format(bytes).text, size_format(MIN_LIMIT).text,
                        size_format(MAX_CAPACITY).text);
    return bytes;
}

static uint64_t milliseconds(const char *option, const char *seconds)
{
    char *end = NULL;
    double ms = strtod(seconds, &end) * MS_PER_SECOND + 0.5;
    if (*end || strspn(seconds, "0123456789.") != strlen(seconds) || ms < 1 ||
        ms >= (double)SHM_IDLE_EXIT_MAX_MS + 1)
        cli_wrong_usage("%s takes a number of seconds from 0.001 to %llu, not '%s'", option,
                        SHM_IDLE_EXIT_MAX_MS / MS_PER_SECOND, seconds);
    return (uint64_t)ms;
}

static enum huge_policy huge_policy(const char *text)
{
    static const char *const names[] = {
        [HUGE_AUTO] = "auto", [HUGE_ALWAYS] = "always", [HUGE_NEVER] = "never"};
    for (enum huge_policy policy = HUGE_AUTO; policy <= HUGE_NEVER; policy++)
        if (strcmp(text, names[policy]) == 0)
            return policy;
    cli_wrong_usage("--huge-pages takes auto, always or never, not '%s'", text);
}

static void allow(struct options *options, enum access_subject subject, const char *text)
{
    if (access_allow(&options->access, subject, text) < 0)
        cli_wrong_usage("%s", error_text());
}

static void take_option(struct options *options, int option, const char *value)
{
    switch (option) {
    case OPTION_DAEMON:
        options->daemon = true;
        break;
    case OPTION_IDLE_EXIT:
        options->idle_exit_ms = milliseconds("--idle-exit", value);
        break;
    case OPTION_LIMIT:
        options->limit = heap_size("--limit", value);
        break;
    case OPTION_CAPACITY:
        options->capacity = heap_size("--capacity", value);
        break;
    case OPTION_GC_PERCENT:
        options->gc_percent = (int)cli_number("--gc-percent", value, -1, MAX_GC_PERCENT);
        options->has_gc_percent = true;
        break;
    case OPTION_HUGE_PAGES:
        options->huge_pages = huge_policy(value);
        break;
    case OPTION_NO_HUGE_PAGES:
        options->huge_pages = HUGE_NEVER;
        break;
    case OPTION_BACKING:
        if (!*value || path_make_absolute(options->backing, value) < 0)
            cli_wrong_usage("--backing: %s", *value ? error_text() : "give the path of a file");
        break;
    case OPTION_ACCEPT_UNCLEAN:
        options->accept_unclean = true;
        break;
    case OPTION_NEW_HEAP:
        options->new_heap = true;
        break;
    default:
        allow(options, option == OPTION_ALLOW_USER ? ACCESS_USER : ACCESS_GROUP, value);
    }
}

static void check_combination(const struct options *options)
{
    if (options->command && !options->command[0])
        cli_wrong_usage("give a command after '--'");
    if (options->command && options->daemon)
        cli_wrong_usage("--daemon and '-- COMMAND' exclude each other; choose one");
    if (options->command && options->idle_exit_ms)
        cli_wrong_usage("--idle-exit and '-- COMMAND' exclude each other; choose one");
    if (options->capacity && options->limit > options->capacity)
        cli_wrong_usage("the limit of %s is above the capacity of %s; raise --capacity",
                        size_format(options->limit).text, size_format(options->capacity).text);
}

static int resolve_name(struct options *options, const char *name)
{
    options->name_is_generated = !name && options->command;
    if (!options->name_is_generated)
        return address_resolve(&options->address, name);
    uint64_t token = 0;
    arc4random_buf(&token, sizeof token);
    char generated[NAME_MAX];
    (void)snprintf(generated, sizeof generated, "private-%016" PRIx64, token);
    return address_resolve(&options->address, generated);
}

int options_parse(struct options *options, int argc, char **argv)
{
    *options = (struct options){.gc_percent = DEFAULT_GC_PERCENT, .arguments = argv};
    int count = 0;
    while (count < argc && strcmp(argv[count], "--") != 0)
        count++;
    options->argument_count = count;
    options->command = count < argc ? argv + count + 1 : NULL;

    struct cli cli = {.program = "shmd", .help = help, .options = table};
    for (int option; (option = cli_next_option(&cli, count, argv)) >= 0;)
        take_option(options, option, optarg);
    if (optind < count)
        cli_wrong_usage("unexpected '%s'; name a heap with --heap, and put '--' before a command",
                        argv[optind]);
    check_combination(options);
    return resolve_name(options, cli.heap);
}
