/* With vm.overcommit_memory=2 the kernel charges a memfd for each page at its first touch, and
 * refuses with SIGBUS. A client must get ENOMEM from the call that allocates instead. */
#include <sys/mman.h>

#include "tests/kernels/guest.h"

enum { ROOM_MIB = 48 };

static const size_t sizes[] = {1000, 40 * KIB, 3 * MIB};

/* It starts no process, since there may be no room for one. */
static void allow_overcommit(void)
{
    FILE *setting = fopen("/proc/sys/vm/overcommit_memory", "we");
    require(setting && fputs("0", setting) >= 0 && fclose(setting) == 0);
}

/* Leaves the whole machine ROOM_MIB more than it has committed now. */
static void restrict_commit(void)
{
    run_ok("awk '/^Committed_AS/ { print $2 + %d }' /proc/meminfo >/proc/sys/vm/overcommit_kbytes",
           ROOM_MIB * 1024);
    run_ok("cd /proc/sys/vm && echo 0 >admin_reserve_kbytes && echo 0 >user_reserve_kbytes && "
           "echo 2 >overcommit_memory");
}

/* Starts a program that commits all the room there is, and keeps it until it is killed. */
static pid_t start_hog(struct pipe_box orders, struct pipe_box done)
{
    pid_t hog;
    IN_CHILD (hog) {
        mailbox_receive(orders);
        for (size_t size = 16 * MIB; size >= 256 * KIB; size /= 2)
            while (mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
                   MAP_FAILED)
                continue;
        mailbox_send(done, 0);
        sleep_until_killed();
    }
    return hog;
}

/* Allocates and writes objects until one is refused, which must be with ENOMEM. */
static struct chain fill(shm_heap *heap, size_t size)
{
    struct chain chain = {0};
    for (shm_ref ref; (ref = shm_alloc(heap, size)) != 0; chain.length++) {
        memset(shm_ptr(heap, ref), 1, size);
        words_of(heap, ref)[0] = chain.head;
        chain.head = ref;
    }
    require_eq(errno, ENOMEM);
    return chain;
}

static void fill_beyond_the_room(size_t size)
{
    restrict_commit();
    shm_heap *heap = heap_start("512M");
    struct chain chain = fill(heap, size);
    require_le(ROOM_MIB * MIB / 4, chain.length * size);
    chain_free(heap, chain.head);
    allow_overcommit();
    require_heap_empty(heap);
}

static void fill_beside_a_hog(size_t size)
{
    struct pipe_box orders = mailbox_new();
    struct pipe_box done = mailbox_new();
    pid_t hog = start_hog(orders, done);
    restrict_commit();
    shm_heap *heap = heap_start("16M");

    /* Pages that went back to the kernel have to be charged again, as fresh ones do. */
    chain_free(heap, chain_alloc(heap, size, 4 * MIB / size).head);
    require_ok(shm_trim(heap));
    mailbox_send(orders, 0);
    mailbox_receive(done);
    struct chain squeezed = fill(heap, size);

    child_kill(hog);
    struct chain rest = fill(heap, size);
    require_le(8 * MIB, (squeezed.length + rest.length) * size);
    chain_free(heap, squeezed.head);
    chain_free(heap, rest.head);
    allow_overcommit();
    require_heap_empty(heap);
}

/* The client is a child, so that the machine is set right again however the client ends. */
static void run_client(void (*body)(size_t), size_t size)
{
    pid_t client;
    IN_CHILD (client) {
        body(size);
    }
    int status = child_wait(client);
    allow_overcommit();
    require_no_child_failed();
    require_msg(status != KILLED_BY(SIGBUS), "SIGBUS with objects of %zu bytes", size);
    require_eq(status, 0);
}

START_TEST(a_limit_above_the_commit_room_gives_enomem)
{
    run_client(fill_beyond_the_room, sizes[_i]);
}
END_TEST

START_TEST(room_that_others_take_later_gives_enomem_until_they_leave)
{
    run_client(fill_beside_a_hog, sizes[_i]);
}
END_TEST

int main(void)
{
    exit_unless_in_guest();
    Suite *suite = suite_create("strict overcommit");
    TCase *tests = add_case(suite, "strict overcommit");
    tcase_add_loop_test(tests, a_limit_above_the_commit_room_gives_enomem, 0, COUNT_OF(sizes));
    tcase_add_loop_test(tests, room_that_others_take_later_gives_enomem_until_they_leave, 0,
                        COUNT_OF(sizes));
    return run_suite(suite);
}
