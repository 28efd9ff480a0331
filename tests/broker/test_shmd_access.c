/* Who is admitted, what a reader can do, and whose sockets are believed. Most of these tests act
 * as other users, which takes root. */
#include <fcntl.h>
#include <grp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "client/handle/contact.h"
#include "os/procfd.h"
#include "tests/broker/helpers.h"
#include "wire/exchange.h"

enum { GUEST = 61001, STRANGER = 61002, TEAM = 61003 };

#define NEEDS_OTHER_USERS()                                                                        \
    if (!can_be_other_users())                                                                     \
    SKIP_TEST("needs root")

static bool can_be_other_users(void)
{
    return geteuid() == 0 && chown(runtime_dir(), 0, TEAM) == 0 && chmod(runtime_dir(), 0711) == 0;
}

static void become(uid_t user, gid_t extra_group)
{
    require_ok(setgroups(1, &extra_group));
    require_ok(setgid(user));
    require_ok(setuid(user));
    require_ok(prctl(PR_SET_DUMPABLE, 1)); /* as after an exec */
}

static void as_user(uid_t user, gid_t extra_group, void (*act)(void))
{
    pid_t child;
    IN_CHILD (child) {
        become(user, extra_group);
        act();
    }
    child_join(child);
}

static void is_kept_out(void)
{
    require_error(shm_attach(NULL, 0), NULL, EACCES);
    require_error(shm_attach(NULL, SHM_ATTACH_READONLY | SHM_ATTACH_CREATE), NULL, EACCES);
    require_contains(shm_last_error(), "--allow-user");
}

static void cannot_stop_shmd(void)
{
    struct exchange stop = {.kind = REQUEST_STOP, .timeout_ms = PATIENCE_MS};
    require_error(exchange_by_name(NULL, &stop), -1, EACCES);
    stop.kind = REQUEST_RESTART;
    require_error(exchange_by_name(NULL, &stop), -1, EACCES);
    stop.kind = REQUEST_RELIEVE;
    require_error(exchange_by_name(NULL, &stop), -1, EACCES);
}

static void writes_also_from_a_fork_child(void)
{
    shm_heap *heap = heap_attach(NULL, 0);
    pid_t child;
    IN_CHILD (child) {
        leave_note(heap, "from a guest");
    }
    child_join(child);
    cannot_stop_shmd();
}

static void only_reads(void)
{
    require_error(shm_attach(NULL, 0), NULL, EACCES);
    require_contains(shm_last_error(), "SHM_ATTACH_READONLY");
    shm_heap *heap = heap_attach(NULL, SHM_ATTACH_READONLY);
    char *note = shm_ptr(heap, require_ref(shm_root_get(heap, "note")));
    require_contains(note, "for readers");
    require_error(shm_alloc(heap, 1), 0, EROFS);
    char *page = note - (uintptr_t)note % (uintptr_t)getpagesize();
    require_error(mprotect(page, 1, PROT_READ | PROT_WRITE), -1, EACCES);

    struct contact contact;
    int fd = contact_open(&contact, NULL, SHM_ATTACH_READONLY, &(struct shm_attach_options){0});
    require(fd >= 0);
    require_error(procfd_reopen(fd, O_RDWR), -1, EACCES);
    require_error(contact_reopen(&contact, PATIENCE_MS), -1, EACCES);
    require_error(fchmod(fd, 0666), -1, EPERM);
    require_error(pwrite(fd, "x", 1, 0), -1, EBADF);
    require_error(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 1), -1, EBADF);
    require_error(mmap(NULL, 1, PROT_WRITE, MAP_SHARED, fd, 0), MAP_FAILED, EACCES);
    cannot_stop_shmd();
}

START_TEST(by_default_another_user_is_kept_out_even_through_an_open_socket)
{
    NEEDS_OTHER_USERS();
    shmd_start(NULL, "--limit 8M");
    as_user(STRANGER, STRANGER, is_kept_out);
    require_ok(chmod(socket_path(), 0666));
    as_user(STRANGER, STRANGER, is_kept_out);
    as_user(STRANGER, STRANGER, cannot_stop_shmd);
}
END_TEST

START_TEST(an_allowed_user_writes_and_no_other)
{
    NEEDS_OTHER_USERS();
    shmd_start(NULL, text_of("--limit 8M --allow-user %d", GUEST));
    as_user(GUEST, GUEST, writes_also_from_a_fork_child);
    as_user(STRANGER, GUEST, is_kept_out);
    require_note("from a guest");
}
END_TEST

START_TEST(a_group_admits_its_members_unless_a_rule_names_the_user)
{
    NEEDS_OTHER_USERS();
    shmd_start(NULL, text_of("--limit 8M --allow-group %d:rw --allow-user %d:ro", TEAM, GUEST));
    leave_note_and_detach("for readers");
    as_user(GUEST, TEAM, only_reads);
    as_user(STRANGER, STRANGER, is_kept_out);
    as_user(STRANGER, TEAM, writes_also_from_a_fork_child);
    as_user(TEAM, STRANGER, writes_also_from_a_fork_child);
}
END_TEST

START_TEST(a_reader_cannot_write_to_a_backing_file_or_a_recovered_heap)
{
    NEEDS_OTHER_USERS();
    const char *readers = text_of("--limit 4M --allow-group %d:ro", TEAM);
    pid_t keeper = shmd_start(NULL, text_of("%s --backing %s", readers, in_sandbox("file")));
    leave_note_and_detach("for readers");
    as_user(GUEST, TEAM, only_reads);
    shmd_stop(keeper);

    keeper = shmd_start(NULL, "--limit 4M");
    leave_note(heap_attach(NULL, 0), "for readers");
    shmd_kill(keeper);
    shmd_start(NULL, readers);
    as_user(GUEST, TEAM, only_reads);
}
END_TEST

START_TEST(the_heap_is_sealed_and_its_files_are_private)
{
    setenv("SHM_RUNTIME_DIR", in_sandbox("made"), 1);
    umask(0);
    shmd_start(NULL, "--limit 8M");
    ck_assert_str_eq(run_ok("find %s -perm /077", in_sandbox("made")), "");
    struct contact contact;
    int fd = contact_open(&contact, NULL, 0, &(struct shm_attach_options){0});
    require_error(ftruncate(fd, 0), -1, EPERM);
    require_error(fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE), -1, EPERM);
}
END_TEST

START_TEST(shmd_says_when_allowed_users_cannot_reach_the_socket)
{
    require_refusal("shmd --allow-user 61001 -- true", 0, "allowed users cannot enter");
    ck_assert_str_eq(run_ok("SHM_RUNTIME_DIR=%s shmd --allow-user 61001 -- stat -c %%a %s 2>&1",
                            in_sandbox("made"), in_sandbox("made")),
                     "711\n");
}
END_TEST

START_TEST(shmd_follows_no_link_planted_beside_its_socket)
{
    require_ok(symlink(in_sandbox("target"), in_sandbox("default.sock.clients")));
    require_refusal("shmd", 1, "default.sock.clients");
    require(!exists(in_sandbox("target")));
}
END_TEST

START_TEST(shmd_refuses_a_directory_or_files_of_another_user)
{
    NEEDS_OTHER_USERS();
    close(bound_socket(socket_path(), SOCK_SEQPACKET));
    require_ok(chown(socket_path(), STRANGER, STRANGER));
    require_refusal("shmd", 1, "belongs to user 61002");
    run_ok("cd %s && touch b.sock.lock && chown 61002 b.sock.lock", runtime_dir());
    require_refusal("shmd --heap b", 1, "belongs to another user");
    require_ok(chown(runtime_dir(), STRANGER, STRANGER));
    require_refusal("shmd --heap c", 1, "belongs to user 61002");
}
END_TEST

/* Listens in the broker's place as another user, and reports how many messages came. */
static void squat(struct pipe_box news)
{
    become(STRANGER, STRANGER);
    int listener = bound_socket(socket_path(), SOCK_SEQPACKET);
    require_ok(listen(listener, 1));
    for (uint64_t heard = 0;;) {
        mailbox_send(news, heard);
        struct packet packet;
        heard += await_packet(accept(listener, NULL, NULL), &packet);
    }
}

START_TEST(a_client_tells_nothing_to_a_strangers_socket)
{
    NEEDS_OTHER_USERS();
    pid_t keeper = shmd_start(NULL, "--limit 8M");
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_stop(keeper);
    require_ok(chmod(runtime_dir(), 01777));
    struct pipe_box news = mailbox_new();
    pid_t squatter;
    IN_CHILD (squatter) {
        squat(news);
    }
    mailbox_receive(news);
    require_error(shm_attach(NULL, 0), NULL, EACCES);
    require_contains(shm_last_error(), "belongs to user 61002");
    require_eq(mailbox_receive(news), 0);
    require_ok(chown(runtime_dir(), STRANGER, STRANGER));
    require_error(shm_reconnect(heap), -1, EACCES);
    require_eq(mailbox_receive(news), 0);
}
END_TEST

int main(void)
{
    return RUN_TESTS("shmd access", by_default_another_user_is_kept_out_even_through_an_open_socket,
                     an_allowed_user_writes_and_no_other,
                     a_group_admits_its_members_unless_a_rule_names_the_user,
                     a_reader_cannot_write_to_a_backing_file_or_a_recovered_heap,
                     the_heap_is_sealed_and_its_files_are_private,
                     shmd_says_when_allowed_users_cannot_reach_the_socket,
                     shmd_follows_no_link_planted_beside_its_socket,
                     shmd_refuses_a_directory_or_files_of_another_user,
                     a_client_tells_nothing_to_a_strangers_socket);
}
