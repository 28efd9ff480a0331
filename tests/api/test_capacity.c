/* Many clients and threads, and the refusal of one more than the format has room for. */
#include "heap/base/heap.h"
#include "tests/support/objects.h"
#include "tests/support/threads.h"

#include <stdatomic.h>

START_TEST(a_thousand_attached_processes_work_at_once)
{
    enum { PROCESSES = 1000 };
    shmd_start(NULL, "--limit 256M");
    shm_heap *observer = heap_attach(NULL, SHM_ATTACH_READONLY);
    struct pipe_box ready = mailbox_new();
    struct pipe_box start = mailbox_new();
    pid_t children[PROCESSES];
    for (unsigned i = 0; i < PROCESSES; i++) {
        IN_CHILD (children[i]) {
            shm_heap *heap = heap_attach(NULL, 0);
            require_ok(shm_root_set(heap, text_of("%u", i), stamped_alloc(heap, 100, i)));
            mailbox_send(ready, 0);
            uint64_t go;
            require_eq(read(start.read_fd, &go, sizeof go), sizeof go);
            unsigned next = (i + 1) % PROCESSES;
            shm_ref ref = require_ref(shm_root_get(heap, text_of("%u", next)));
            require(has_stamp(heap, ref, 100, next));
            require_ok(shm_root_remove(heap, text_of("%u", next)));
            require_ok(shm_free(heap, ref));
        }
    }
    for (unsigned i = 0; i < PROCESSES; i++)
        mailbox_receive(ready);
    require_eq(stats_of(observer).clients, PROCESSES);
    require_eq(shmstat_number("live_objects"), PROCESSES);
    require_heap_sound();

    for (unsigned i = 0; i < PROCESSES; i++)
        mailbox_send(start, 0);
    for (unsigned i = 0; i < PROCESSES; i++)
        child_join(children[i]);
    wait_for_clients(observer, 0);
    require_heap_empty(observer);
}
END_TEST

/* Few enough for one process's descriptors and address space. */
enum { HANDLES_EACH = 128 };

/* Starts processes that have `count` handles each, and gives the pid of the first. */
static pid_t start_holders(size_t processes, size_t count)
{
    struct pipe_box ready = mailbox_new();
    pid_t first;
    IN_CHILD (first) {
        for (size_t i = 0; i < count; i++)
            heap_attach(NULL, 0);
        for (size_t i = 1; i < processes; i++)
            if (fork_child() == 0)
                sleep_until_killed();
        mailbox_send(ready, 0);
        sleep_until_killed();
    }
    mailbox_receive(ready);
    return first;
}

START_TEST(one_client_too_many_is_refused_clearly_until_another_leaves)
{
    shmd_start(NULL, "--limit 64M");
    start_holders((MAX_CLIENTS - 1) / HANDLES_EACH, HANDLES_EACH);
    pid_t holder = start_holders(1, (MAX_CLIENTS - 1) % HANDLES_EACH);
    shm_heap *last = heap_attach(NULL, 0);
    require_eq(stats_of(last).clients, MAX_CLIENTS);
    require_error(shm_attach(NULL, 0), NULL, EUSERS);
    require_contains(shm_last_error(), text_of("%d", MAX_CLIENTS));
    pid_t child;
    IN_CHILD (child) {
        require_error(shm_alloc(last, 64), 0, EUSERS);
        require_contains(shm_last_error(), text_of("%d", MAX_CLIENTS));
    }
    child_join(child);
    shm_ref held = require_ref(shm_new(last, 64, 0));
    struct pipe_box sink = mailbox_new();
    IN_CHILD (child) { /* which has no hold on the object, and so must not read it */
        require_error(shm_release(last, held), -1, EUSERS);
        require_error(write(sink.write_fd, ((struct heap *)last)->base + held, 1), -1, EFAULT);
    }
    child_join(child);
    require_heap_sound();

    require_ok(shm_detach(last));
    heap_attach(NULL, 0);
    child_kill(holder);
    churn(heap_attach(NULL, 0), 0, 100);
}
END_TEST

/* A thread counts once for each handle that it uses, so a few hundred reach the limit. */
enum { THREADS = (MAX_THREADS + HANDLES_EACH) / HANDLES_EACH };

static shm_heap *handles[HANDLES_EACH];
static atomic_uint admitted;
static pthread_barrier_t barrier;

static void *use_every_handle(void *unused)
{
    for (size_t i = 0; i < HANDLES_EACH; i++) {
        if (shm_enter(handles[i]) == 0) {
            admitted++;
            require_ok(shm_leave(handles[i]));
        } else {
            require_msg(errno == EUSERS, "%s", shm_last_error());
            require_contains(shm_last_error(), text_of("%d", MAX_THREADS));
        }
    }
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

START_TEST(one_thread_too_many_is_refused_clearly_until_another_exits)
{
    shmd_start(NULL, "--limit 64M");
    for (size_t i = 0; i < HANDLES_EACH; i++)
        handles[i] = heap_attach(NULL, 0);
    pthread_barrier_init(&barrier, NULL, THREADS + 1);
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        threads[i] = thread_start(use_every_handle, NULL);
    pthread_barrier_wait(&barrier);
    require_eq(admitted, MAX_THREADS);
    require_error(shm_alloc(handles[0], 64), 0, EUSERS);
    require_error(shm_new(handles[0], 64, 0), 0, EUSERS);
    require_heap_sound();

    pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < THREADS; i++)
        thread_join(threads[i]);
    churn(handles[0], 0, 100);
    require_heap_empty(handles[0]);
}
END_TEST

int main(void)
{
    return RUN_TESTS("capacity", a_thousand_attached_processes_work_at_once,
                     one_client_too_many_is_refused_clearly_until_another_leaves,
                     one_thread_too_many_is_refused_clearly_until_another_exits);
}
