/* What the commands do alike. Nothing that a user typed reaches the terminal unfiltered. */
#include "command/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <shm/shm.h>

#include "os/error.h"
#include "os/utf8.h"

enum { LINE_BYTES = 1024, DECIMAL = 10 };

static const char common_help[] =
    "      --heap NAME          a heap's name or socket path (default: $SHM_HEAP, else 'default')\n"
    "  -h, --help               print this help\n"
    "  -V, --version            print the version\n";

static const char *program = "libshm";
static int speaking_timeout_ms = -1;

void cli_reserve_standard_descriptors(void)
{
    /* The root directory exists even in a chroot that has no /dev/null. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/", O_PATH) < 0)
            _exit(CLI_FAILED);
}

void cli_never_wait_to_speak(void)
{
    speaking_timeout_ms = 0;
}

__attribute__((format(printf, 1, 0))) static void say(const char *format, va_list arguments)
{
    int saved_errno = errno;
    char line[LINE_BYTES];
    (void)vsnprintf(line, sizeof line, format, arguments);
    size_t length = strlen(line);
    for (size_t at = 0; at < length;) {
        size_t width = utf8_printable_width(line + at, length - at);
        if (width == 0)
            line[at++] = '?';
        at += width;
    }
    struct pollfd output = {.fd = STDERR_FILENO, .events = POLLOUT};
    if (poll(&output, 1, speaking_timeout_ms) != 0)
        (void)fprintf(stderr, "%s: %s\n", program, line);
    errno = saved_errno;
}

void cli_say(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
}

int cli_fail(void)
{
    cli_say("%s", error_text());
    return CLI_FAILED;
}

void cli_wrong_usage(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, "Try '%s --help'.\n", program);
    exit(CLI_WRONG_USAGE);
}

int cli_finish(int status)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    error_from_errno("cannot write the output");
    return cli_fail();
}

long long cli_number(const char *option, const char *text, long long least, long long most)
{
    char *end = NULL;
    errno = 0;
    long long number = strtoll(text, &end, DECIMAL);
    if (errno || end == text || *end || number < least || number > most)
        cli_wrong_usage("%s takes a number from %lld to %lld, not '%s'", option, least, most, text);
    return number;
}

int cli_next_option(struct cli *cli, int argc, char **argv)
{
    program = cli->program;
    for (;;) {
        int option = getopt_long(argc, argv, ":hV", cli->options, NULL);
        switch (option) {
        case CLI_HEAP:
            cli->heap = optarg;
            break;
        case CLI_HELP:
            printf("%s%s", cli->help, common_help);
            exit(cli_finish(CLI_DONE));
        case CLI_VERSION:
            printf("%s %s\n", program, SHM_VERSION);
            exit(cli_finish(CLI_DONE));
        case ':':
            cli_wrong_usage("%s needs a value", argv[optind - 1]);
        case '?':
            if (optopt > 0 && optopt < CLI_HEAP)
                cli_wrong_usage("unknown option '-%c'", optopt);
            cli_wrong_usage("unknown option '%s'", argv[optind - 1]);
        default:
            return option;
        }
    }
}
