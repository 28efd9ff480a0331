/* A name keeps its heap when the runtime files are removed, and when they are on overlayfs. */
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "broker/common/spare_file.h"
#include "client/handle/contact.h"
#include "tests/broker/helpers.h"

#define NEEDS_SPARE_FILE()                                                                         \
    if (access("/dev/shm", W_OK) != 0)                                                             \
    SKIP_TEST("needs /dev/shm")

static void use_directory(const char *name)
{
    setenv("SHM_HEAP", in_sandbox(text_of("%s/heap", name)), 1);
}

static const char *spare_path(void)
{
    struct address address;
    require_ok(address_resolve(&address, NULL));
    return text_of("%s", spare_file_of(&address).path);
}

/* One rename, because `rm -r` could find a file restored before it has finished. */
static void remove_directory(void)
{
    run_ok("cd %s && mv run gone && rm -r gone", runtime_dir());
}

/* Leaves one client, which only its lock can reveal: a fork child with no descriptors. */
static pid_t leave_hidden_client(unsigned flags)
{
    shm_heap *heap = heap_attach(NULL, flags);
    struct pipe_box hidden = mailbox_new();
    pid_t client;
    IN_CHILD (client) {
        require_ok(prctl(PR_SET_DUMPABLE, 0));
        closefrom(hidden.write_fd + 1);
        for (int fd = 0; fd < hidden.write_fd; fd++)
            close(fd);
        mailbox_send(hidden, 1);
        sleep_until_killed();
    }
    mailbox_receive(hidden);
    require_ok(shm_detach(heap));
    return client;
}

/* Root's shmd can take the heap from the client's mapping. Any other waits for it. */
static void require_no_second_heap(void)
{
    size_t before = strlen(shmd_log());
    pid_t keeper = shmd_launch("--limit 8M");
    WAIT_UNTIL(strstr(shmd_log() + before, "serving") || strstr(shmd_log() + before, "waiting"));
    if (strstr(shmd_log() + before, "serving"))
        require_note("first");
    shmd_stop(keeper);
}

START_TEST(each_file_is_restored_and_is_removed_at_the_stop)
{
    use_directory("run");
    run_ok("shmd --daemon --limit 8M");
    leave_note_and_detach("first");
    static const char *const files[] = {"heap", "heap.lock", "heap.clients", "heap.log"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        const char *path = in_sandbox(text_of("run/%s", files[i]));
        require_ok(unlink(path));
        WAIT_UNTIL(exists(path) && run("shmstat").status == 0);
        require_note("first");
    }
    require_refusal("shmd", 1, "already serves");
    run_ok("shmctl restart");
    require_note("first");
    run_ok("shmctl stop");
    ck_assert_str_eq(run_ok("ls -A %s", in_sandbox("run")), "");
    WAIT_UNTIL(!exists(spare_path())); /* another shmd may be the one that is removing it */
}
END_TEST

START_TEST(a_creator_that_comes_before_the_restoring_gets_the_same_heap)
{
    NEEDS_SPARE_FILE();
    use_directory("run");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("first");
    for (int round = 0; round < 2; round++) {
        remove_directory();
        if (round == 1)
            require_ok(kill(broker_pid(keeper), SIGKILL));
        require_ok(shm_detach(heap_attach(NULL, SHM_ATTACH_CREATE)));
        require_note("first");
    }
    require_ok(kill(broker_pid(keeper), SIGKILL));
    require_note("first"); /* the keeper has the new socket, so there is no gap */
}
END_TEST

START_TEST(a_broker_with_no_keeper_restores_its_files)
{
    use_directory("run");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("first");
    child_kill(keeper);
    remove_directory();
    await_log("restored");
    require_note("first");
    run_ok("shmctl stop");
}
END_TEST

START_TEST(clients_from_before_a_removal_are_still_known)
{
    NEEDS_SPARE_FILE();
    use_directory("run");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("first");
    pid_t client = leave_hidden_client(SHM_ATTACH_READONLY);
    remove_directory();
    await_log("restored");
    shmd_kill(keeper);
    require_no_second_heap();
    remove_directory(); /* with no shmd to restore it */
    require_no_second_heap();

    child_kill(client);
    shmd_start(NULL, "--limit 8M");
    require_error(shm_root_get(heap_attach(NULL, 0), "note"), 0, ENOENT);
}
END_TEST

/* The library of release 1.0 keeps only the first lock. */
START_TEST(a_client_with_no_lock_on_the_spare_file_is_still_known)
{
    NEEDS_SPARE_FILE();
    use_directory("run");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note_and_detach("first");
    struct contact contact;
    require(contact_open(&contact, NULL, SHM_ATTACH_READONLY, &(struct shm_attach_options){0}) >=
            0);
    require_ok(munmap(contact.locks[1], 1));
    pid_t broker = broker_pid(keeper);
    require_ok(kill(broker, SIGSTOP));
    wait_until_stopped(broker);
    remove_directory();
    require_ok(kill(broker, SIGKILL));
    await_log("restored");
    shmd_stop(keeper);
    shmd_start(NULL, "--limit 8M");
    require_note("first");
}
END_TEST

static bool hide_dev_shm(void)
{
    return mount_private_tmpfs("/dev/shm", "size=1m") &&
           mount(NULL, "/dev/shm", NULL, MS_REMOUNT | MS_RDONLY, NULL) == 0;
}

START_TEST(without_a_spare_file_earlier_clients_are_found_through_proc)
{
    if (!hide_dev_shm())
        SKIP_TEST("needs the right to mount");
    use_directory("run");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    leave_note(heap_attach(NULL, 0), "first");
    remove_directory();
    await_log("restored");
    shmd_stop(keeper);
    shmd_start(NULL, "--limit 8M");
    require_note("first");
}
END_TEST

START_TEST(without_a_spare_file_a_shmd_that_lost_its_name_leaves_its_successor_alone)
{
    if (!hide_dev_shm())
        SKIP_TEST("needs the right to mount");
    use_directory("run");
    pid_t first = shmd_start(NULL, "--limit 8M");
    shm_heap *old = heap_attach(NULL, 0);
    pid_t broker = broker_pid(first);
    require_ok(kill(broker, SIGSTOP));
    wait_until_stopped(broker);
    remove_directory();
    pid_t second = shmd_start(NULL, "--limit 8M");
    leave_note(heap_attach(NULL, 0), "second");
    require_ok(kill(broker, SIGKILL));
    await_log("cannot be restored");
    require_ok(shm_collect(old));
    shmd_stop(first);
    require_note("second");
    shmd_kill(second);
    shmd_start(NULL, "");
    require_note("second");
}
END_TEST

START_TEST(a_spare_file_is_restored_and_one_that_a_kill_left_is_removed)
{
    NEEDS_SPARE_FILE();
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    require_ok(unlink(spare_path()));
    await_log("restored");
    require(exists(spare_path()));
    shmd_kill(keeper);
    WAIT_UNTIL(run("shmd --limit 4M -- true").status == 0 && !exists(spare_path()));
}
END_TEST

static bool use_overlay(void)
{
    const char *base = in_sandbox("overlay");
    require_ok(mkdir(base, S_IRWXU));
    use_directory("overlay/merged");
    return mount_private_tmpfs(base, "size=32m") &&
           run("cd %s && mkdir lower upper work merged && mount -t overlay overlay "
               "-o lowerdir=lower,upperdir=upper,workdir=work merged",
               base)
                   .status == 0;
}

START_TEST(on_overlayfs_a_new_shmd_knows_of_survivors)
{
    NEEDS_SPARE_FILE();
    if (!use_overlay())
        SKIP_TEST("needs the right to mount overlayfs");
    static const unsigned kinds[] = {0, SHM_ATTACH_READONLY};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        pid_t keeper = shmd_start(NULL, "--limit 8M");
        shm_heap *heap = heap_attach(NULL, 0);
        require_error(shm_root_get(heap, "note"), 0, ENOENT);
        leave_note(heap, "first");
        require_ok(shm_detach(heap));
        pid_t client = leave_hidden_client(kinds[i]);
        shmd_kill(keeper);
        require_no_second_heap();
        require_no_second_heap(); /* after a stop too */
        child_kill(client);
    }
    require(!strstr(shmd_log(), "warning"));
}
END_TEST

START_TEST(locks_that_cannot_be_kept_are_warned_of)
{
    if (!use_overlay() || !hide_dev_shm())
        SKIP_TEST("needs the right to mount overlayfs");
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    require_contains(shmd_log(), "may miss surviving clients");
    leave_note(heap_attach(NULL, 0), "first");
    shmd_kill(keeper);
    shmd_start(NULL, "--limit 8M");
    require_note("first");
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "shmd files", each_file_is_restored_and_is_removed_at_the_stop,
        a_creator_that_comes_before_the_restoring_gets_the_same_heap,
        a_broker_with_no_keeper_restores_its_files, clients_from_before_a_removal_are_still_known,
        a_client_with_no_lock_on_the_spare_file_is_still_known,
        without_a_spare_file_earlier_clients_are_found_through_proc,
        without_a_spare_file_a_shmd_that_lost_its_name_leaves_its_successor_alone,
        a_spare_file_is_restored_and_one_that_a_kill_left_is_removed,
        on_overlayfs_a_new_shmd_knows_of_survivors, locks_that_cannot_be_kept_are_warned_of);
}
