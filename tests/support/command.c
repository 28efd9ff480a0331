/* Output is captured in files, not pipes, so a daemon that keeps them open delays nothing. */
#include "tests/support/command.h"

#include "tests/support/process.h"
#include "tests/support/require.h"
#include "tests/support/sandbox.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>

/* posix_spawn runs no fork handlers, so the command never becomes a client of the test's heaps. */
static pid_t spawn_shell(const char *line, int out_fd, int err_fd)
{
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, out_fd, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, err_fd, STDERR_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    char *arguments[] = {"sh", "-c", (char *)line, NULL};
    pid_t shell;
    require_eq(posix_spawn(&shell, "/bin/sh", &actions, NULL, arguments, environ), 0);
    posix_spawn_file_actions_destroy(&actions);
    return shell;
}

const char *file_text(const char *path)
{
    FILE *file = fopen(path, "re");
    require_msg(file, "%s: %m", path);
    char *contents = NULL;
    size_t capacity = 0;
    const char *text =
        getdelim(&contents, &capacity, '\0', file) < 0 ? "" : text_of("%s", contents);
    free(contents);
    (void)fclose(file);
    return text;
}

static const char *take_text(int fd)
{
    const char *text = file_text(text_of("/proc/self/fd/%d", fd));
    close(fd);
    return text;
}

static __attribute__((format(printf, 1, 0))) const char *format_line(const char *format,
                                                                     va_list arguments)
{
    char *line;
    require(vasprintf(&line, format, arguments) >= 0);
    const char *kept = text_of("%s", line);
    free(line);
    return kept;
}

struct outcome run(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const char *line = format_line(format, arguments);
    va_end(arguments);

    int out_fd = memfd_create("stdout", MFD_CLOEXEC);
    int err_fd = memfd_create("stderr", MFD_CLOEXEC);
    require(out_fd >= 0 && err_fd >= 0);
    int status = child_wait(spawn_shell(line, out_fd, err_fd));
    return (struct outcome){status, take_text(out_fd), take_text(err_fd)};
}

const char *run_ok(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const char *line = format_line(format, arguments);
    va_end(arguments);

    struct outcome outcome = run("%s", line);
    require_msg(outcome.status == 0, "`%s` exited with %d: %s%s", line, outcome.status, outcome.err,
                outcome.out);
    return outcome.out;
}

pid_t run_in_background(const char *command, const char *log_path)
{
    int log_fd = open(log_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, S_IRUSR | S_IWUSR);
    require_msg(log_fd >= 0, "%s: %m", log_path);
    pid_t pid = spawn_shell(text_of("exec %s", command), log_fd, log_fd);
    close(log_fd);
    return pid;
}
