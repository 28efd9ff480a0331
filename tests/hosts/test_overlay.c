/* A backing file on overlayfs, where a mapping does not keep a lock alive. */
#include "heap/base/layout.h"
#include "os/tether.h"
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

#include <fcntl.h>
#include <sched.h>
#include <seccomp.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/resource.h>

enum { SIZE = 100 };

static const char *backing;

static bool mount_overlay(const char *top)
{
    if (geteuid() != 0 || !enter_namespaces(CLONE_NEWNS) ||
        mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0 ||
        mount("tmpfs", top, "tmpfs", 0, NULL) != 0)
        return false;
    run_ok("cd %s && mkdir lower upper work", top);
    const char *layers =
        text_of("lowerdir=%s/lower,upperdir=%s/upper,workdir=%s/work", top, top, top);
    return mount("overlay", top, "overlay", 0, layers) == 0;
}

/* In a container the test's own directory is on overlayfs already. Returns the keeper, or 0. */
static pid_t serve_from_overlay(void)
{
    const char *top = text_of("%s/overlay", runtime_dir());
    run_ok("mkdir %s", top);
    if (!tether_is_needed(open(top, O_PATH | O_CLOEXEC)) && !mount_overlay(top))
        return 0;
    backing = text_of("%s/heap", top);
    return shmd_start(NULL, text_of("--limit 8M --backing %s", backing));
}

#define NEEDS_OVERLAY "needs overlayfs, or the right to mount it"

/* Starts a child that closes every descriptor and then has the only hold on `*ref`. */
static pid_t start_holder(shm_heap *heap, shm_ref *ref)
{
    *ref = stamped_new(heap, SIZE, 1);
    pid_t child;
    IN_CHILD (child) {
        closefrom(0);
        (void)raise(SIGSTOP);
        require(has_stamp(heap, *ref, SIZE, 1));
        churn(heap, 1, 100);
    }
    wait_until_stopped(child);
    require_ok(shm_release(heap, *ref));
    return child;
}

START_TEST(a_client_keeps_its_holds_until_it_is_killed)
{
    if (!serve_from_overlay())
        SKIP_TEST(NEEDS_OVERLAY);
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref ref;
    pid_t holder = start_holder(heap, &ref);
    require_eq(live_after_collection(heap), 1);
    require_eq(stats_of(heap).clients, 2);
    require_eq(stats_of(heap).recoveries, 0);
    run_ok("shmstat --file %s --check", backing);
    require(!strstr(run_ok("shmstat --file %s --clients", backing), "dead"));

    child_kill(holder);
    wait_for_clients(heap, 1);
    require_eq(live_after_collection(heap), 0);
    require_ok(shm_detach(heap));
    require_eq(stats_of(heap_attach(NULL, SHM_ATTACH_READONLY)).clients, 0);
}
END_TEST

START_TEST(clients_outlive_a_restart_and_the_death_of_shmd)
{
    pid_t keeper = serve_from_overlay();
    if (!keeper)
        SKIP_TEST(NEEDS_OVERLAY);
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref ref;
    pid_t holder = start_holder(heap, &ref);
    run_ok("shmctl restart");
    require_eq(live_after_collection(heap), 1);
    shmd_kill(keeper);
    shmd_start(NULL, text_of("--backing %s", backing));
    require_eq(live_after_collection(heap), 1);
    require_ok(kill(holder, SIGCONT));
    child_join(holder);
    require_heap_sound();
}
END_TEST

START_TEST(exec_ends_a_lease_that_the_children_do_not_keep)
{
    if (!serve_from_overlay())
        SKIP_TEST(NEEDS_OVERLAY);
    shm_heap *observer = heap_attach(NULL, SHM_ATTACH_READONLY);
    struct pipe_box forked = mailbox_new();
    pid_t parent;
    IN_CHILD (parent) {
        heap_attach(NULL, 0);
        if (fork_raw() == 0 || fork_child() == 0)
            sleep_until_killed();
        mailbox_send(forked, 0);
        execlp("sleep", "sleep", "1000", (char *)NULL);
    }
    mailbox_receive(forked);
    wait_for_clients(observer, 1);
    require(process_runs(parent));
}
END_TEST

START_TEST(a_child_gets_its_lease_although_no_descriptor_is_free)
{
    if (!serve_from_overlay())
        SKIP_TEST(NEEDS_OVERLAY);
    pid_t server;
    IN_CHILD (server) {
        shm_heap *heap = heap_attach(NULL, 0);
        shm_ref ref = stamped_new(heap, SIZE, 1);
        require_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}));
        while (open("/dev/null", O_RDONLY) >= 0) {
        }
        pid_t child;
        IN_CHILD (child) {
            require(has_stamp(heap, ref, SIZE, 1));
            require_eq(live_after_collection(heap), 1);
            require_eq(stats_of(heap).clients, 2);
        }
        child_join(child);
    }
    child_join(server);
}
END_TEST

START_TEST(a_stop_just_after_the_last_client_writes_the_file_out)
{
    pid_t keeper = serve_from_overlay();
    if (!keeper)
        SKIP_TEST(NEEDS_OVERLAY);
    for (int round = 0; round < 5; round++) {
        if (round > 0)
            keeper = shmd_start(NULL, text_of("--backing %s", backing));
        pid_t client;
        IN_CHILD (client) {
            heap_attach(NULL, 0);
        }
        child_join(client);
        shmd_stop(keeper);
        struct heap_header header;
        require_eq(pread(open(backing, O_RDONLY | O_CLOEXEC), &header, sizeof header, 0),
                   sizeof header);
        require_eq(header.clean, 1);
    }
}
END_TEST

/* Before Linux 6.10 overlayfs refuses O_TMPFILE. */
START_TEST(a_file_is_made_where_files_must_have_names)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ERRNO(EOPNOTSUPP), SCMP_SYS(openat), 1,
                                SCMP_A2(SCMP_CMP_MASKED_EQ, O_TMPFILE, O_TMPFILE)));
    require_ok(seccomp_load(filter));
    seccomp_release(filter);
    require(open(runtime_dir(), O_TMPFILE | O_RDWR, 0600) < 0 && errno == EOPNOTSUPP);

    /* A shmd that was killed has left its second name on a file that is still wanted. */
    const char *top = text_of("%s/files", runtime_dir());
    run_ok("mkdir %s && cd %s && echo kept >moved && ln moved heap.shmd-partial", top, top);
    shmd_start(NULL, text_of("--limit 8M --backing %s/heap", top));
    churn(heap_attach(NULL, 0), 1, 100);
    require_heap_sound();
    ck_assert_str_eq(run_ok("cd %s && ls && cat moved", top), "heap\nmoved\nkept\n");
}
END_TEST

START_TEST(a_lock_that_cannot_be_kept_is_refused_at_attach)
{
    if (!serve_from_overlay())
        SKIP_TEST(NEEDS_OVERLAY);
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    require_ok(seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(io_setup), 0));
    require_ok(seccomp_load(filter));
    seccomp_release(filter);
    require_error(shm_attach(NULL, 0), NULL, ENOSYS);
    require_contains(shm_last_error(), "another file system");
}
END_TEST

int main(void)
{
    return RUN_TESTS("overlay", a_client_keeps_its_holds_until_it_is_killed,
                     clients_outlive_a_restart_and_the_death_of_shmd,
                     exec_ends_a_lease_that_the_children_do_not_keep,
                     a_child_gets_its_lease_although_no_descriptor_is_free,
                     a_stop_just_after_the_last_client_writes_the_file_out,
                     a_file_is_made_where_files_must_have_names,
                     a_lock_that_cannot_be_kept_is_refused_at_attach);
}
