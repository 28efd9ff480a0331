/* shmstat: shows what is in a heap, and checks it. */
#include <stdlib.h>

#include "command/cli.h"
#include "os/error.h"
#include "tools/shmstat/view.h"

enum {
    DEFAULT_DUMP_BYTES = 256,
    MAX_DUMP_BYTES = 16 << 20,
    MS_PER_SECOND = 1000,
    DEFAULT_INTERVAL_MS = MS_PER_SECOND,
    MIN_INTERVAL_MS = 50,
    MAX_INTERVAL_MS = 3600 * MS_PER_SECOND,
    HELP_COLUMN = 27,
};

enum {
    OPTION_JSON = CLI_FIRST_OPTION,
    OPTION_PROMETHEUS,
    OPTION_WATCH,
    OPTION_INTERVAL,
    OPTION_BYTES,
    OPTION_STRICT,
    OPTION_PID,
    OPTION_FILE,
    OPTION_FIRST_VIEW,
};

static const struct option other_options[] = {
    {"json", no_argument, NULL, OPTION_JSON},
    {"prometheus", no_argument, NULL, OPTION_PROMETHEUS},
    {"watch", no_argument, NULL, OPTION_WATCH},
    {"interval", required_argument, NULL, OPTION_INTERVAL},
    {"bytes", required_argument, NULL, OPTION_BYTES},
    {"strict", no_argument, NULL, OPTION_STRICT},
    {"pid", required_argument, NULL, OPTION_PID},
    {"file", required_argument, NULL, OPTION_FILE},
    CLI_COMMON_OPTIONS,
};

enum { OTHER_OPTIONS = sizeof other_options / sizeof *other_options };

static const char help_before_views[] =
    "Usage: shmstat [--heap NAME | --pid PID | --file PATH] [VIEW] [OPTION]...\n"
    "Shows what is in a libshm heap. It never writes to it or holds up a client.\n"
    "\n"
    "Views:\n";

static const char help_after_views[] =
    "\n"
    "Options:\n"
    "      --json               print the view as one JSON object\n"
    "      --prometheus         print metrics in Prometheus's text format\n"
    "      --watch              keep the view on screen, with rates; q quits\n"
    "      --interval SECONDS   how often --watch looks (default: 1)\n"
    "      --bytes SIZE         how much --object dumps (default: 256)\n"
    "      --strict             make --check also fail on what is not yet reaped or swept\n"
    "      --pid PID            the heap that this process has open; needs no broker\n"
    "      --file PATH          the heap in this backing file; needs no broker\n";

struct command {
    const struct view *view;
    struct query query;
    int output; /* OPTION_JSON, OPTION_PROMETHEUS, OPTION_WATCH, or 0 for text */
    int interval_ms;
    bool has_dump_bytes;
    const char *heap, *file;
    pid_t pid;
};

static char *compose_help(void)
{
    char *help = NULL;
    size_t length = 0;
    FILE *out = must_have(open_memstream(&help, &length));
    fputs(help_before_views, out);
    for (int i = 0; views[i]; i++) {
        const struct view *view = views[i];
        int used =
            fprintf(out, "      --%s %s", view->option, view->argument ? view->argument : "");
        fprintf(out, "%*s%s\n", HELP_COLUMN - used, "", view->help);
    }
    fputs(help_after_views, out);
    fclose(out);
    return must_have(help);
}

static void list_options(struct option *options)
{
    for (int i = 0; views[i]; i++)
        *options++ =
            (struct option){views[i]->option, views[i]->argument ? required_argument : no_argument,
                            NULL, OPTION_FIRST_VIEW + i};
    for (int i = 0; i < OTHER_OPTIONS; i++)
        *options++ = other_options[i];
}

static void choose_view(struct command *command, const struct view *view)
{
    if (command->view && command->view != view)
        cli_wrong_usage("--%s and --%s are different views; choose one", command->view->option,
                        view->option);
    if (view->accept)
        view->accept(optarg);
    command->view = view;
    command->query.argument = optarg;
}

static int read_interval(const char *text)
{
    char *end = NULL;
    double milliseconds = strtod(text, &end) * MS_PER_SECOND;
    if (*end || !(milliseconds >= MIN_INTERVAL_MS && milliseconds <= MAX_INTERVAL_MS))
        cli_wrong_usage("--interval takes from 0.05 to 3600 seconds, not '%s'", text);
    return (int)milliseconds;
}

static uint64_t read_dump_bytes(const char *text)
{
    uint64_t bytes = 0;
    if (size_parse(text, &bytes) < 0)
        cli_wrong_usage("--bytes: %s", error_text());
    if (bytes > MAX_DUMP_BYTES)
        cli_wrong_usage("--bytes takes at most %s", size_format(MAX_DUMP_BYTES).text);
    return bytes;
}

static void take_option(struct command *command, int option)
{
    switch (option) {
    case OPTION_JSON:
    case OPTION_PROMETHEUS:
    case OPTION_WATCH:
        if (command->output && command->output != option)
            cli_wrong_usage("choose one of --json, --prometheus and --watch");
        command->output = option;
        break;
    case OPTION_INTERVAL:
        command->interval_ms = read_interval(optarg);
        break;
    case OPTION_BYTES:
        command->query.dump_bytes = read_dump_bytes(optarg);
        command->has_dump_bytes = true;
        break;
    case OPTION_STRICT:
        command->query.strict = true;
        break;
    case OPTION_PID:
        command->pid = (pid_t)cli_number("--pid", optarg, 1, INT_MAX);
        break;
    case OPTION_FILE:
        command->file = optarg;
        break;
    default:
        choose_view(command, views[option - OPTION_FIRST_VIEW]);
    }
}

static void refuse_contradictions(const struct command *command)
{
    const struct view *view = command->view;
    int places = (command->heap != NULL) + (command->file != NULL) + (command->pid != 0);
    if (places > 1)
        cli_wrong_usage("choose one of --heap, --pid and --file");
    if (view->needs_no_heap && (places > 0 || command->output == OPTION_WATCH))
        cli_wrong_usage("--%s takes no --heap, --pid, --file or --watch", view->option);
    if (command->output == OPTION_PROMETHEUS && view != &summary_view)
        cli_wrong_usage("--prometheus prints all its metrics; leave out --%s", view->option);
    if (command->interval_ms && command->output != OPTION_WATCH)
        cli_wrong_usage("--interval goes with --watch");
    if (command->has_dump_bytes && view != &object_view)
        cli_wrong_usage("--bytes goes with --object");
    if (command->query.strict && view != &check_view)
        cli_wrong_usage("--strict goes with --check");
}

static struct command read_command(int argc, char **argv)
{
    struct option options[MOST_VIEWS + OTHER_OPTIONS];
    list_options(options);
    char *help = compose_help();
    struct cli cli = {.program = "shmstat", .help = help, .options = options};
    struct command command = {.query.dump_bytes = DEFAULT_DUMP_BYTES};
    for (int option; (option = cli_next_option(&cli, argc, argv)) != -1;)
        take_option(&command, option);
    free(help);
    if (optind < argc)
        cli_wrong_usage("unexpected '%s'; a heap is named with --heap, and a view like --classes",
                        argv[optind]);
    command.heap = cli.heap;
    command.view = command.view ? command.view : &summary_view;
    refuse_contradictions(&command);
    return command;
}

static int open_target(const struct command *command, struct target *target)
{
    if (command->file)
        return target_open_by_file(target, command->file);
    return command->pid ? target_open_by_pid(target, command->pid)
                        : target_open_by_name(target, command->heap);
}

static int show_once(const struct command *command)
{
    struct screen screen = {stdout, colour_is_wanted()};
    json_object *document = new_object();
    int result = command->view->gather(&command->query, document);
    if (result >= 0 && command->output == OPTION_JSON)
        document_print(document, stdout);
    else if (result >= 0)
        command->view->render(&screen, document);
    json_object_put(document);
    return result;
}

static int show(const struct command *command)
{
    if (command->output == OPTION_WATCH)
        return watch(&command->query, command->view,
                     command->interval_ms ? command->interval_ms : DEFAULT_INTERVAL_MS);
    if (command->output != OPTION_PROMETHEUS)
        return show_once(command);
    prometheus_print(command->query.target, stdout);
    return 0;
}

int main(int argc, char **argv)
{
    cli_reserve_standard_descriptors();
    struct command command = read_command(argc, argv);
    struct target target;
    if (!command.view->needs_no_heap) {
        if (open_target(&command, &target) < 0)
            return cli_fail();
        command.query.target = &target;
    }
    int result = show(&command);
    return result < 0 ? cli_fail() : cli_finish(result > 0 ? CLI_FAILED : CLI_DONE);
}
