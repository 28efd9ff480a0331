/* shmctl: tells a heap's broker to do one thing, and returns when it is done. */
#include <errno.h>
#include <stdint.h>
#include <string.h>

#include <shm/shm.h>

#include "command/cgroup.h"
#include "command/cli.h"
#include "os/error.h"
#include "os/size.h"
#include "tools/shmctl/older_broker.h"
#include "wire/exchange.h"

static const char help[] =
    "Usage: shmctl [--heap NAME] COMMAND\n"
    "Controls a libshm heap. Each command returns when it is done.\n"
    "\n"
    "Commands:\n"
    "  stop                     end shmd; attached processes keep their heap\n"
    "  restart                  run the shmd that is now on disk over the same heap\n"
    "  trim                     give every free page back to the kernel\n"
    "  gc                       free the collected objects that are unreachable\n"
    "  limit SIZE               set the limit, such as 512M or 1.5GiB\n"
    "\n"
    "Options:\n";

/* A broker that is stopped is found out sooner than one that is slow to finish. */
static int ask_shmd(const char *name, enum request_kind kind)
{
    struct exchange status = {.kind = REQUEST_STATUS, .timeout_ms = EXCHANGE_PATIENCE_MS};
    if (exchange_by_name(name, &status) < 0 && status.reply.length == 0)
        return errno != ENOENT ? -1
                               : error_set(ENOENT, "nothing to do: %.*s",
                                           (int)strcspn(error_text(), ";"), error_text());
    struct exchange request = {.kind = kind, .timeout_ms = EXCHANGE_HANDOVER_PATIENCE_MS};
    if (exchange_by_name(name, &request) == 0)
        return 0;
    if (errno != ETIMEDOUT)
        return -1;
    return error_set(ETIMEDOUT, "shmd has the request but has not finished; it may still be "
                                "writing out its backing file, so wait for it");
}

static int with_heap(const char *name, int (*action)(shm_heap *heap))
{
    shm_heap *heap = shm_attach(name, 0);
    if (!heap)
        return -1;
    int result = action(heap);
    shm_detach(heap);
    return result;
}

static int set_limit(const char *name, const char *size)
{
    uint64_t bytes = 0;
    if (size_parse(size, &bytes) < 0)
        cli_wrong_usage("%s", error_text());
    shm_heap *heap = shm_attach(name, 0);
    if (!heap)
        return -1;
    int result = shm_set_limit(heap, bytes);
    shm_detach(heap);
    if (result == 0)
        cgroup_warn_if_exceeded(bytes);
    return result;
}

static int perform(const char *name, char **words, int count)
{
    const char *command = words[0];
    bool is_limit = strcmp(command, "limit") == 0;
    int expected = is_limit ? 2 : 1;
    if (count > expected)
        cli_wrong_usage("unexpected '%s' after '%s'", words[expected], words[expected - 1]);
    if (count < expected)
        cli_wrong_usage("limit needs a size, such as 512M or 1.5GiB");
    if (is_limit)
        return set_limit(name, words[1]);
    if (strcmp(command, "stop") == 0)
        return ask_shmd(name, REQUEST_STOP);
    if (strcmp(command, "restart") == 0)
        return ask_shmd(name, REQUEST_RESTART) == 0 ? 0 : explain_failed_restart(name);
    if (strcmp(command, "trim") == 0)
        return with_heap(name, shm_trim);
    if (strcmp(command, "gc") == 0)
        return with_heap(name, shm_collect);
    cli_wrong_usage("unknown command '%s'; use stop, restart, trim, gc or limit", command);
}

int main(int argc, char **argv)
{
    cli_reserve_standard_descriptors();
    static const struct option options[] = {CLI_COMMON_OPTIONS};
    struct cli cli = {.program = "shmctl", .help = help, .options = options};
    cli_next_option(&cli, argc, argv);
    if (optind == argc)
        cli_wrong_usage("give a command: stop, restart, trim, gc or limit");
    return perform(cli.heap, argv + optind, argc - optind) < 0 ? cli_fail() : CLI_DONE;
}
