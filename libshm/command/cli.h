/* What shmd, shmstat and shmctl do alike: common options, error messages and exit statuses. */
#ifndef SHM_COMMAND_CLI_H
#define SHM_COMMAND_CLI_H

#include <getopt.h>
#include <stddef.h>

enum { CLI_DONE = 0, CLI_FAILED = 1, CLI_WRONG_USAGE = 2 };

/* A command numbers its own long options from CLI_FIRST_OPTION. */
enum { CLI_HELP = 'h', CLI_VERSION = 'V', CLI_HEAP = 256, CLI_FIRST_OPTION };

/* The last entries of a command's table of options. */
/* clang-format off */
#define CLI_COMMON_OPTIONS                          \
    {"heap", required_argument, NULL, CLI_HEAP},    \
    {"help", no_argument, NULL, CLI_HELP},          \
    {"version", no_argument, NULL, CLI_VERSION},    \
    {NULL, 0, NULL, 0}
/* clang-format on */

struct cli {
    const char *program;
    const char *help; /* ends with the command's own options; the common ones are added */
    const struct option *options;
    const char *heap; /* set by --heap; NULL means the default */
};

/* Occupies any of descriptors 0 to 2 that is closed, so that no file of ours gets that number and
 * receives what is printed. Reading or writing it still fails with EBADF. Call it first in main. */
void cli_reserve_standard_descriptors(void);

/* The command's next own option, with its value in optarg, or -1 once only operands are left, from
 * optind on. Handles the common options, and exits on --help, --version and wrong usage. */
int cli_next_option(struct cli *cli, int argc, char **argv);

/* Reads a decimal number in [least, most] for `option`, or exits as wrong usage. */
long long cli_number(const char *option, const char *text, long long least, long long most);

/* Prints "PROGRAM: sentence" on stderr, made safe for a terminal. Keeps errno and error_text(). */
__attribute__((format(printf, 1, 2))) void cli_say(const char *format, ...);

/* From now on, drops a line rather than wait for a stderr that no one is reading. */
void cli_never_wait_to_speak(void);

/* Prints error_text() and returns CLI_FAILED. */
int cli_fail(void);

/* Prints the sentence, points to --help and exits with CLI_WRONG_USAGE. */
__attribute__((format(printf, 1, 2), noreturn)) void cli_wrong_usage(const char *format, ...);

/* Flushes stdout and returns `status`, or CLI_FAILED if the output could not be written. */
int cli_finish(int status);

#endif
