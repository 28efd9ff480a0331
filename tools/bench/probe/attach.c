/* How long a new process waits for its first object. Each run is one sample. */
#include "probe.h"

#include <errno.h>
#include <signal.h>
#include <string.h>

enum { FIRST_OBJECT_SIZE = 64 };

static void attach_and_allocate(uint64_t start)
{
    attach_heap();
    answer("attach_ns", ns_since(start));
    shm_ref object = must_get(shm_alloc(heap, FIRST_OBJECT_SIZE));
    words_of(object)[0] = 1;
    answer("ns", ns_since(start));
    must(shm_free(heap, object));
}

void run_attach(void)
{
    attach_and_allocate(now_ns());

    /* What is left once the process has faulted in its libraries and set up its malloc. */
    must(shm_detach(heap));
    uint64_t start = now_ns();
    attach_heap();
    words_of(must_get(shm_alloc(heap, FIRST_OBJECT_SIZE)))[0] = 1;
    answer("again_ns", ns_since(start));
}

/* The clock starts as the broker is killed, so its exit and its successor's start both count. */
void run_reattach(void)
{
    uint64_t broker = option("broker");
    if (broker <= 1 || broker > INT32_MAX)
        fail("give broker=PID, the broker_pid of shmstat --json");
    uint64_t start = now_ns();
    if (kill((pid_t)broker, SIGKILL) != 0)
        fail("cannot kill the broker: %s", strerror(errno));
    attach_and_allocate(start);
}
