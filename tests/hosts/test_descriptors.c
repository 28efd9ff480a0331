/* The library's descriptors stay out of the program's way. */
#include "heap/base/heap.h"
#include "tests/support/objects.h"
#include "tests/support/threads.h"

#include <fcntl.h>
#include <stdatomic.h>

static atomic_bool finished;

static void require_stdio_closed(void)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        require_error(fcntl(fd, F_GETFD), -1, EBADF);
}

static void *print_until_finished(void *unused)
{
    static const char line[] = "a line for a log that is closed\n";
    char byte;
    for (int fd = 0; !finished; fd = (fd + 1) % (STDERR_FILENO + 1)) {
        require_error(write(fd, line, sizeof line - 1), -1, EBADF);
        require_error(read(fd, &byte, 1), -1, EBADF);
    }
    return unused;
}

static void attach_and_fork(void)
{
    for (int round = 0; round < 50; round++) {
        shm_heap *heap = heap_attach(NULL, 0);
        pid_t child;
        IN_CHILD (child) {
            require_stdio_closed();
            closefrom(0);
            require_eq(stats_of(heap).bad_frees, 0); /* which fetches a descriptor again */
            require_stdio_closed();
        }
        child_join(child);
        require_ok(shm_detach(heap));
    }
}

START_TEST(closed_standard_descriptors_act_closed_at_every_moment)
{
    shm_heap *observer = heap_start("16M");
    pid_t child;
    IN_CHILD (child) {
        closefrom(0);
        pthread_t printer = thread_start(print_until_finished, NULL);
        attach_and_fork();
        finished = true;
        thread_join(printer);
        require_stdio_closed();
    }
    child_join(child);
    require_heap_empty(observer);
}
END_TEST

static void *attach_repeatedly(void *unused)
{
    for (int round = 0; round < 100; round++)
        require_ok(shm_detach(heap_attach(NULL, SHM_ATTACH_CREATE)));
    return unused;
}

START_TEST(threads_that_start_a_broker_and_attach_at_once_leave_them_closed)
{
    pid_t child;
    IN_CHILD (child) {
        closefrom(0);
        pthread_t printer = thread_start(print_until_finished, NULL);
        pthread_t other = thread_start(attach_repeatedly, NULL);
        attach_repeatedly(NULL);
        thread_join(other);
        finished = true;
        thread_join(printer);
        require_stdio_closed();
    }
    child_join(child);
    run_ok("shmstat --check && shmctl stop");
}
END_TEST

START_TEST(the_programs_own_descriptor_of_the_backing_file_is_left_alone)
{
    enum { FILES = 32 };
    const char *path = text_of("%s/heap", runtime_dir());
    shmd_start(NULL, text_of("--limit 8M --backing %s", path));
    pid_t child;
    IN_CHILD (child) {
        shm_heap *idle = heap_attach(NULL, 0);
        shm_heap *busy = heap_attach(NULL, 0);
        closefrom(0);
        for (int fd = 0; fd < FILES; fd++)
            require_eq(open(path, O_RDWR), fd);
        require_ok(shm_detach(idle));
        require_eq(stats_of(busy).clients, 1);
        require_ok(shm_detach(busy));
        for (int fd = 0; fd < FILES; fd++)
            require_eq(lseek(fd, 0, SEEK_CUR), 0);
    }
    child_join(child);
}
END_TEST

START_TEST(a_handle_does_not_close_the_descriptor_of_a_later_one)
{
    shmd_start(NULL, "--limit 8M");
    pid_t child;
    IN_CHILD (child) {
        closefrom(0);
        shm_heap *first = heap_attach(NULL, 0);
        closefrom(0);
        struct heap *second = (struct heap *)heap_attach(NULL, 0);
        require_eq(second->fd, ((struct heap *)first)->fd);
        require_ok(shm_detach(first));
        require(heap_is_file(second, second->fd));
    }
    child_join(child);
}
END_TEST

int main(void)
{
    return RUN_TESTS("descriptors", closed_standard_descriptors_act_closed_at_every_moment,
                     threads_that_start_a_broker_and_attach_at_once_leave_them_closed,
                     the_programs_own_descriptor_of_the_backing_file_is_left_alone,
                     a_handle_does_not_close_the_descriptor_of_a_later_one);
}
