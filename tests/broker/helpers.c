/* Set pieces for the tests of shmd and shmctl. */
#include "tests/broker/helpers.h"

#include <dirent.h>
#include <poll.h>
#include <sched.h>
#include <sys/mount.h>

const char *in_sandbox(const char *name)
{
    return text_of("%s/%s", runtime_dir(), name);
}

const char *socket_path(void)
{
    return in_sandbox("default.sock");
}

bool exists(const char *path)
{
    return access(path, F_OK) == 0;
}

void require_refusal(const char *command, int status, const char *part)
{
    struct outcome outcome = run("%s", command);
    require_msg(outcome.status == status && strstr(outcome.err, part),
                "`%s` should exit with %d and say \"%s\", but exited with %d and said: %s", command,
                status, part, outcome.status, outcome.err);
}

void await_log(const char *part)
{
    WAIT_UNTIL(strstr(shmd_log(), part));
}

pid_t shmd_launch(const char *arguments)
{
    return run_in_background(text_of("shmd %s", arguments), text_of("%s.log", runtime_dir()));
}

void leave_note(shm_heap *heap, const char *text)
{
    shm_ref note = require_ref(shm_alloc(heap, strlen(text) + 1));
    memcpy(shm_ptr(heap, note), text, strlen(text) + 1);
    require_ok(shm_root_set(heap, "note", note));
}

void require_note(const char *text)
{
    shm_heap *heap = heap_attach(NULL, 0);
    const char *note = shm_ptr(heap, require_ref(shm_root_get(heap, "note")));
    require_msg(strcmp(note, text) == 0, "the note is \"%s\", not \"%s\"", note, text);
    require_ok(shm_detach(heap));
}

void leave_note_and_detach(const char *text)
{
    shm_heap *heap = heap_attach(NULL, 0);
    leave_note(heap, text);
    require_ok(shm_detach(heap));
}

bool mount_private_tmpfs(const char *directory, const char *options)
{
    return unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
           mount("tmpfs", directory, "tmpfs", 0, options) == 0;
}

int bound_socket(const char *path, int type)
{
    struct sockaddr_un address = packet_address(path);
    int fd = socket(AF_UNIX, type | SOCK_CLOEXEC, 0);
    require(fd >= 0);
    require_ok(bind(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

int connect_to_broker(void)
{
    struct sockaddr_un address = packet_address(socket_path());
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    require(fd >= 0);
    require_ok(connect(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

bool await_packet(int socket, struct packet *packet)
{
    struct pollfd watched = {.fd = socket, .events = POLLIN};
    require_eq(poll(&watched, 1, PATIENCE_MS), 1);
    return packet_receive(socket, packet) == 0;
}

int count_descriptors(pid_t pid)
{
    DIR *table = opendir(text_of("/proc/%d/fd", (int)pid));
    require(table);
    int count = 0;
    for (const struct dirent *entry; (entry = readdir(table));)
        count += entry->d_name[0] != '.';
    closedir(table);
    return count;
}
