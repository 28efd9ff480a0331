/* Starts shmd from inside a program that we know nothing about. It may have threads, fork handlers
 * and a SIGCHLD handler that reaps every child, so this uses posix_spawn and relies neither on an
 * exit status nor on a pipe's end. The daemon closes what it inherits. */
#include "client/handle/spawn.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "os/clock.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/setting.h"
#include "wire/exchange.h"

#ifndef SHM_BINDIR
#define SHM_BINDIR "/usr/local/bin"
#endif

enum { WAIT_STEP_MS = 1, MAX_WORDS = 7, OPTION_BYTES = 40, MS_PER_SECOND = 1000 };

static const char program_name[] = "shmd";

static bool find_beside(char program[PATH_MAX], const char *neighbour)
{
    static const char *const places[] = {"", "/../bin"};
    char directory[PATH_MAX];
    if (!realpath(neighbour, directory))
        return false;
    *strrchr(directory, '/') = '\0';
    for (size_t i = 0; i < sizeof places / sizeof *places; i++) {
        int length = snprintf(program, PATH_MAX, "%s%s/%s", directory, places[i], program_name);
        if (length < PATH_MAX && access(program, X_OK) == 0)
            return true;
    }
    return false;
}

/* Finds shmd. A result with no '/' will be looked up in $PATH. A set-user-ID program must not trust
 * $PATH, so it always gets the installed path. */
static const char *find_program(char found[PATH_MAX])
{
    const char *chosen = setting("SHM_SHMD");
    if (chosen)
        return chosen;
    if (getauxval(AT_SECURE))
        return SHM_BINDIR "/shmd";
    Dl_info library;
    if (dladdr(program_name, &library) && library.dli_fname && strchr(library.dli_fname, '/') &&
        find_beside(found, library.dli_fname))
        return found;
    if (find_beside(found, "/proc/self/exe"))
        return found;
    return access(SHM_BINDIR "/shmd", X_OK) == 0 ? SHM_BINDIR "/shmd" : program_name;
}

struct command_line {
    char *words[MAX_WORDS];
    char limit[OPTION_BYTES];
    char idle_exit[OPTION_BYTES];
};

static void write_command_line(struct command_line *line, const char *program,
                               const struct address *address,
                               const struct shm_attach_options *options)
{
    char **word = line->words;
    *word++ = (char *)program;
    *word++ = "--daemon";
    *word++ = "--heap";
    /* Only from the bare name can shmd tell that nobody chose the directory. */
    *word++ = (char *)(address->implied ? address->name : address->path);
    if (options->limit_bytes) {
        (void)snprintf(line->limit, OPTION_BYTES, "--limit=%" PRIu64, options->limit_bytes);
        *word++ = line->limit;
    }
    if (options->idle_exit_ms) {
        (void)snprintf(line->idle_exit, OPTION_BYTES, "--idle-exit=%" PRIu64 ".%03" PRIu64,
                       options->idle_exit_ms / MS_PER_SECOND,
                       options->idle_exit_ms % MS_PER_SECOND);
        *word++ = line->idle_exit;
    }
    *word = NULL;
}

/* Returns 0 or an errno. */
static int launch(pid_t *pid, char *const *arguments, int messages)
{
    sigset_t none;
    sigset_t all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    int error = posix_spawn_file_actions_adddup2(&actions, messages, STDERR_FILENO);
    struct stdio_guard guard = stdio_guard_begin(); /* musl's posix_spawn makes a pipe */
    if (!error)
        error = posix_spawnp(pid, arguments[0], &actions, &attributes, arguments, environ);
    stdio_guard_end(&guard);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return error;
}

/* Waits for `shmd --daemon` to return, and says whether it is known to have succeeded. If it takes
 * too long it is killed, which does not affect a daemon that it has already started. */
static bool await_launcher(pid_t launcher)
{
    uint64_t deadline = deadline_after(EXCHANGE_PATIENCE_MS);
    int status = -1;
    while (waitpid(launcher, &status, WNOHANG) == 0) {
        if (deadline_left_ms(deadline) == 0)
            kill(launcher, SIGKILL);
        poll(NULL, 0, WAIT_STEP_MS);
    }
    return status == 0;
}

static int quote_failure(const char *program, int messages)
{
    char text[PROTOCOL_TEXT_BYTES] = {0};
    ssize_t length = pread(messages, text, sizeof text - 1, 0);
    if (length <= 0)
        return error_set(ENOENT, "%s did not start a broker; run it by hand to see why", program);
    if (text[length - 1] == '\n')
        text[length - 1] = '\0';
    for (char *newline = text; (newline = strchr(newline, '\n'));)
        *newline = ' ';
    return error_set(ENOENT, "cannot start %s", text);
}

int spawn_shmd(const struct address *address, const struct shm_attach_options *options)
{
    char found[PATH_MAX];
    const char *program = find_program(found);
    int messages = NEW_FD(memfd_create("shmd-messages", MFD_CLOEXEC));
    if (messages < 0)
        return error_from_errno("cannot start shmd");
    pid_t launcher = 0;
    int result = 0;
    struct command_line line;
    write_command_line(&line, program, address, options);
    errno = launch(&launcher, line.words, messages);
    if (errno)
        result = error_from_errno("install shmd or set $SHM_SHMD to it; cannot run %s", program);
    else if (!await_launcher(launcher))
        result = quote_failure(program, messages);
    int saved_errno = errno;
    close(messages);
    errno = saved_errno;
    return result;
}
