/* Child processes, and pipes that step them. */
#include "tests/support/process.h"

#include "os/clock.h"
#include "tests/support/require.h"
#include "tests/support/wait.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>

enum { STAT_PREFIX_MAX = 128, DECIMAL = 10, MAILBOX_POLL_MS = 50 };

pid_t fork_child(void)
{
    (void)fflush(NULL);
    pid_t child = fork();
    require_msg(child >= 0, "fork: %m");
    return child;
}

static int wait_status(pid_t child, int options)
{
    int status;
    while (waitpid(child, &status, options) < 0)
        require_msg(errno == EINTR, "waitpid(%d): %m", child);
    require_no_child_failed();
    return status;
}

int child_wait(pid_t child)
{
    int status = wait_status(child, 0);
    return WIFEXITED(status) ? WEXITSTATUS(status) : KILLED_BY(WTERMSIG(status));
}

void child_join(pid_t child)
{
    require_eq(child_wait(child), 0);
}

void child_kill(pid_t child)
{
    require(child > 0);
    require_ok(kill(child, SIGKILL));
    require_eq(child_wait(child), KILLED_BY(SIGKILL));
}

void child_stop(pid_t child)
{
    require(child > 0);
    require_ok(kill(child, SIGSTOP));
    int status = wait_status(child, WUNTRACED);
    require(WIFSTOPPED(status));
}

void sleep_until_killed(void)
{
    for (;;)
        pause();
}

struct process {
    char state;
    pid_t parent;
};

static bool read_process(pid_t pid, struct process *process)
{
    char path[PATH_MAX];
    char line[STAT_PREFIX_MAX] = "";
    (void)snprintf(path, sizeof path, "/proc/%d/stat", pid);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, line, sizeof line - 1);
    close(fd);

    /* The line reads "PID (NAME) STATE PARENT ...", and NAME may hold anything. */
    const char *name_end = length > 0 ? strrchr(line, ')') : NULL;
    if (!name_end)
        return false;
    const char *state = name_end + strlen(") ");
    *process = (struct process){*state, (pid_t)strtol(state + 1, NULL, DECIMAL)};
    return true;
}

pid_t child_of(pid_t parent)
{
    DIR *processes = opendir("/proc");
    require(processes);
    pid_t found = 0;
    for (struct dirent *entry; !found && (entry = readdir(processes));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, DECIMAL);
        struct process process;
        if (pid > 0 && read_process(pid, &process) && process.parent == parent)
            found = pid;
    }
    closedir(processes);
    return found;
}

bool process_runs(pid_t pid)
{
    struct process process;
    return read_process(pid, &process) && process.state != 'Z' && process.state != 'X';
}

void wait_until_asleep(pid_t pid)
{
    struct process process;
    WAIT_UNTIL(read_process(pid, &process) && process.state == 'S');
}

static bool every_thread_is_stopped(pid_t pid)
{
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "/proc/%d/task", pid);
    DIR *threads = opendir(path);
    require_msg(threads && process_runs(pid), "process %d has ended", pid);
    bool stopped = true;
    for (struct dirent *entry; stopped && (entry = readdir(threads));) {
        struct process thread;
        if (read_process((pid_t)strtol(entry->d_name, NULL, DECIMAL), &thread))
            stopped = thread.state == 'T';
    }
    closedir(threads);
    return stopped;
}

void wait_until_stopped(pid_t pid)
{
    WAIT_UNTIL(every_thread_is_stopped(pid));
}

void *shared_memory(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(memory != MAP_FAILED);
    return memory;
}

struct pipe_box mailbox_new(void)
{
    int ends[2];
    require_ok(pipe2(ends, O_CLOEXEC));
    return (struct pipe_box){ends[0], ends[1]};
}

void mailbox_send(struct pipe_box box, uint64_t value)
{
    require_eq(write(box.write_fd, &value, sizeof value), sizeof value);
}

uint64_t mailbox_receive(struct pipe_box box)
{
    struct pollfd readable = {.fd = box.read_fd, .events = POLLIN};
    WAIT_UNTIL(poll(&readable, 1, MAILBOX_POLL_MS) > 0);
    uint64_t value;
    require_eq(read(box.read_fd, &value, sizeof value), sizeof value);
    return value;
}

void mailbox_close(struct pipe_box box)
{
    close(box.read_fd);
    close(box.write_fd);
}

void arm_sigkill(uint64_t nanoseconds)
{
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
    struct itimerspec once = {
        .it_value = {(time_t)(nanoseconds / SECOND), (long)(nanoseconds % SECOND)}};
    require_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
    require_ok(timer_settime(timer, 0, &once, NULL));
}
