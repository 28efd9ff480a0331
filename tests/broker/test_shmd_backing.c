/* shmd --backing: a heap that outlives every process, and files that must be left as they are. */
#include <fcntl.h>
#include <sys/stat.h>

#include "heap/base/heap.h"
#include "tests/broker/helpers.h"

static const char *file(void)
{
    return in_sandbox("heap.file");
}

static pid_t start_backed(const char *more)
{
    return shmd_start(NULL, text_of("--limit 4M --backing %s %s", file(), more));
}

static void make_file(void)
{
    pid_t keeper = start_backed("");
    leave_note_and_detach("on disk");
    shmd_stop(keeper);
}

static void overwrite(size_t offset, const void *bytes, size_t length)
{
    int fd = open(file(), O_WRONLY);
    require_eq(pwrite(fd, bytes, length, (off_t)offset), length);
    close(fd);
}

static void pretend_to_reboot(void)
{
    overwrite(offsetof(struct heap_header, boot_id), "another", strlen("another"));
}

static void require_refused_and_untouched(const char *part)
{
    const char *before = run_ok("cksum < %s", file());
    require_refusal(text_of("shmd --daemon --new-heap --backing %s", file()), 1, part);
    ck_assert_str_eq(run_ok("cksum < %s", file()), before);
    require(!exists(socket_path()));
}

START_TEST(a_backed_heap_outlives_the_kill_of_every_process)
{
    pid_t keeper = start_backed("");
    pid_t client;
    IN_CHILD (client) {
        leave_note(heap_attach(NULL, 0), "on disk");
        (void)raise(SIGKILL);
    }
    require_eq(child_wait(client), KILLED_BY(SIGKILL));
    shmd_kill(keeper);
    start_backed("");
    require_note("on disk");
    require_heap_sound();
}
END_TEST

START_TEST(a_file_that_was_closed_cleanly_survives_a_reboot)
{
    make_file();
    pretend_to_reboot();
    start_backed("");
    require_note("on disk");
}
END_TEST

START_TEST(a_power_cut_is_detected_and_must_be_accepted)
{
    make_file();
    shmd_kill(start_backed(""));
    pretend_to_reboot();
    require_ok(unlink(socket_path()));
    require_refused_and_untouched("power cut");
    start_backed("--accept-unclean");
    require_note("on disk");
}
END_TEST

START_TEST(a_file_is_not_called_clean_while_a_writer_remains)
{
    pid_t keeper = start_backed("");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_stop(keeper);
    require_ok(shm_detach(heap));
    pretend_to_reboot();
    require_refused_and_untouched("power cut");
}
END_TEST

START_TEST(a_truncated_file_is_refused)
{
    make_file();
    static const off_t lengths[] = {5 * MIB, 4096, 20, 0};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        require_ok(truncate(file(), lengths[i]));
        require_refused_and_untouched("truncated");
    }
}
END_TEST

START_TEST(a_foreign_file_is_refused)
{
    run_ok("seq 100000 > %s", file());
    require_refused_and_untouched("not a libshm heap");
    require_refusal(text_of("shmd --backing %s", runtime_dir()), 1, "Is a directory");
    require_ok(mkfifo(in_sandbox("fifo"), S_IRWXU));
    require_refusal(text_of("shmd --backing %s", in_sandbox("fifo")), 1, "not a libshm heap");
}
END_TEST

START_TEST(a_file_of_another_version_is_refused)
{
    make_file();
    const uint32_t version = 99;
    overwrite(offsetof(struct identity, version), &version, sizeof version);
    require_refused_and_untouched("format version 99");
}
END_TEST

START_TEST(a_file_that_cannot_be_reserved_is_not_left_behind)
{
    require_refusal(text_of("ulimit -f 100; shmd --limit 4M --backing %s", file()), 1,
                    "cannot reserve");
    require(!exists(file()));
}
END_TEST

START_TEST(a_full_file_system_is_an_error_at_the_start_and_never_later)
{
    const char *disk = in_sandbox("disk");
    require_ok(mkdir(disk, S_IRWXU));
    if (!mount_private_tmpfs(disk, "size=40m"))
        SKIP_TEST("needs the right to mount");
    require_refusal(text_of("shmd --limit 64M --backing %s/heap", disk), 1, "no space");
    pid_t keeper = shmd_start(NULL, text_of("--limit 16M --backing %s/heap", disk));
    shm_heap *heap = heap_attach(NULL, 0);
    for (int round = 0; round < 2; round++) {
        require_refusal(text_of("cat /dev/zero >> %s/filler", disk), 1, "No space");
        shm_ref object = require_ref(shm_alloc(heap, 12 * MIB));
        memset(shm_ptr(heap, object), 1, 12 * MIB);
        require_ok(shm_free(heap, object));
        require_ok(shm_trim(heap));
    }
    require_ok(shm_detach(heap));
    shmd_stop(keeper);

    run("cd %s && fallocate --dig-holes heap && cat /dev/zero >> filler", disk);
    require_refusal(text_of("shmd --backing %s/heap", disk), 1, "no space");
}
END_TEST

START_TEST(two_names_cannot_share_a_file)
{
    start_backed("");
    require_refusal(text_of("shmd --heap second --backing %s", file()), 1, "another shmd is using");
}
END_TEST

START_TEST(survivors_lead_a_new_shmd_to_their_file_and_to_no_other)
{
    run_ok("shmd --limit 4M --backing %s -- true", in_sandbox("other"));
    pid_t keeper = start_backed("");
    leave_note(heap_attach(NULL, 0), "on disk");
    shmd_kill(keeper);
    require_refusal(text_of("shmd --backing %s", in_sandbox("other")), 1, "still use another heap");
    shmd_start(NULL, "");
    require_note("on disk");
}
END_TEST

START_TEST(no_file_is_made_while_clients_use_a_heap_without_one)
{
    pid_t keeper = shmd_start(NULL, "--limit 4M");
    heap_attach(NULL, 0);
    shmd_kill(keeper);
    require_refusal(text_of("shmd --limit 4M --backing %s", file()), 1, "--new-heap");
    require(!exists(file()));
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmd backing", a_backed_heap_outlives_the_kill_of_every_process,
                     a_file_that_was_closed_cleanly_survives_a_reboot,
                     a_power_cut_is_detected_and_must_be_accepted,
                     a_file_is_not_called_clean_while_a_writer_remains, a_truncated_file_is_refused,
                     a_foreign_file_is_refused, a_file_of_another_version_is_refused,
                     a_file_that_cannot_be_reserved_is_not_left_behind,
                     a_full_file_system_is_an_error_at_the_start_and_never_later,
                     two_names_cannot_share_a_file,
                     survivors_lead_a_new_shmd_to_their_file_and_to_no_other,
                     no_file_is_made_while_clients_use_a_heap_without_one);
}
