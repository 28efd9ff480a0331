/* The commands under resource limits, and with their standard descriptors closed. */
#include "tests/broker/helpers.h"

static void require_heaps_start_under(const char *limit)
{
    run_ok("prlimit %s shmd --limit 16M -- sh -c 'shmctl limit 64M && shmstat --check'", limit);
    run_ok("prlimit %s shmd -- sh -c 'shmctl gc && shmstat --check'", limit);
}

START_TEST(heaps_start_under_a_limit_on_address_space)
{
    if (run("prlimit --as=%zu shmctl --version", GIB).status != 0)
        SKIP_TEST("needs a build with no sanitizer");
    require_heaps_start_under(text_of("--as=%zu", GIB));
    require_heaps_start_under(text_of("--as=%zu", 8 * GIB));
    run_ok("prlimit --as=%zu shmd --limit 3G -- shmctl gc", 8 * GIB);
    require_refusal(text_of("prlimit --as=%zu shmd --limit 2G -- true", GIB), 1, "ulimit -v");
}
END_TEST

START_TEST(heaps_start_under_a_limit_on_file_size)
{
    require_heaps_start_under(text_of("--fsize=%zu", 200 * MIB));
    require_heaps_start_under(text_of("--fsize=%zu", 8 * GIB));
    run_ok("prlimit --fsize=%zu shmd --backing %s -- shmctl gc", 30 * MIB, in_sandbox("file"));
    require_refusal(text_of("prlimit --fsize=%zu shmd --limit 2G -- true", GIB), 1, "ulimit -f");
}
END_TEST

static void require_standard_descriptors_are(pid_t pid, const char *path)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        ck_assert_str_eq(run_ok("readlink /proc/%d/fd/%d", (int)pid, fd), text_of("%s\n", path));
}

static bool has_a_socket(pid_t pid)
{
    return strstr(run("readlink /proc/%d/fd/*", (int)pid).out, "socket:") != NULL;
}

static pid_t start_with_nothing_open(const char *program, const char *argument)
{
    pid_t pid;
    IN_CHILD (pid) {
        closefrom(0);
        execlp(program, program, argument, NULL);
    }
    WAIT_UNTIL(strstr(file_text(text_of("/proc/%d/comm", (int)pid)), program));
    WAIT_UNTIL(has_a_socket(pid));
    return pid;
}

START_TEST(no_command_puts_a_file_on_a_closed_standard_descriptor)
{
    pid_t keeper = start_with_nothing_open("shmd", "--limit=8M");
    WAIT_UNTIL(run("shmstat").status == 0);
    pid_t broker = broker_pid(keeper);
    require_standard_descriptors_are(keeper, "/dev/null");
    require_standard_descriptors_are(broker, "/dev/null");

    require_ok(kill(broker, SIGSTOP)); /* so that shmctl waits, with its socket open */
    pid_t shmctl = start_with_nothing_open("shmctl", "gc");
    require_standard_descriptors_are(shmctl, "/");
    require_ok(kill(broker, SIGCONT));
    child_wait(shmctl);

    require_refusal("shmstat >&-", 1, "cannot write");
    require_eq(run("shmctl limit 1T <&- >&- 2>&-").status, 1);
    require_heap_sound();
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmd limits", heaps_start_under_a_limit_on_address_space,
                     heaps_start_under_a_limit_on_file_size,
                     no_command_puts_a_file_on_a_closed_standard_descriptor);
}
