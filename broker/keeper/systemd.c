/* Speaks systemd's notification and descriptor-passing protocols, which need no library. */
#include "broker/keeper/systemd.h"

#include <bsd/stdlib.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stddef.h>
#include <string.h>
#include <unistd.h>

#include "broker/common/spare_file.h"
#include "command/cli.h"
#include "heap/base/heap.h"
#include "os/error.h"
#include "os/procfd.h"
#include "wire/packet.h"

#define STORE_MESSAGE "FDSTORE=1\nFDNAME=heap\nFDPOLL=0"

enum { FIRST_PASSED_FD = 3, MAX_PASSED_FDS = 1024, SEND_PATIENCE_MS = 5000 };

static int number_from(const char *variable, int most)
{
    const char *text = getenv(variable);
    return text ? (int)strtonum(text, 0, most, NULL) : 0;
}

/* A damaged heap counts, so that the broker can say what is wrong with it. */
static bool is_heap(int fd)
{
    struct identity identity;
    return heap_identify(fd, &identity) == 0 || errno == EUCLEAN || errno == EPROTO;
}

int systemd_take_heap(void)
{
    if (number_from("LISTEN_PID", INT32_MAX) != getpid())
        return -1;
    int end = FIRST_PASSED_FD + number_from("LISTEN_FDS", MAX_PASSED_FDS);
    int heap = -1;
    for (int fd = FIRST_PASSED_FD; fd < end; fd++) {
        if (heap < 0 && is_heap(fd))
            heap = fd;
        else
            close(fd);
    }
    unsetenv("LISTEN_PID");
    unsetenv("LISTEN_FDS");
    unsetenv("LISTEN_FDNAMES");
    if (heap < 0)
        return -1;
    int reopened = procfd_reopen(heap, O_RDWR);
    if (reopened < 0)
        return heap; /* the broker will say what is wrong with it */
    close(heap);
    return reopened;
}

static void notify(const char *state, const int *fds, size_t fd_count)
{
    const char *path = getenv("NOTIFY_SOCKET");
    if (!path || !*path)
        return;
    struct sockaddr_un target = packet_address(path);
    size_t length = offsetof(struct sockaddr_un, sun_path) + strlen(target.sun_path);
    if (path[0] == '@')
        target.sun_path[0] = '\0';
    struct pollfd manager = {socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0), POLLOUT, 0};
    if (manager.fd < 0 || connect(manager.fd, (struct sockaddr *)&target, (socklen_t)length) < 0 ||
        poll(&manager, 1, SEND_PATIENCE_MS) < 0 ||
        packet_send(manager.fd, state, strlen(state), fds, fd_count) < 0) {
        error_from_errno("cannot notify systemd at %s", path);
        cli_say("warning: %s", error_text());
    }
    if (manager.fd >= 0)
        close(manager.fd);
}

void systemd_notify(const char *state)
{
    notify(state, NULL, 0);
}

/* Between one shmd and the next, this lock keeps SHM_ATTACH_CREATE from starting a second heap. It
 * needs a second place in the store, and $FDSTORE says how many there are. */
static void store_name(const struct address *address)
{
    struct spare_file spare = spare_file_of(address);
    int lock = number_from("FDSTORE", INT32_MAX) > 1 ? spare_file_hold(&spare, HOLDER_STORE) : -1;
    if (lock < 0)
        return;
    notify(STORE_MESSAGE, &lock, 1);
    close(lock);
}

/* The store gets an open file description of its own. Ours carries the flock that keeps other
 * brokers out, and that lock must end when this shmd dies. */
void systemd_store_heap(int heap, const struct address *address)
{
    int stored = procfd_reopen(heap, O_RDWR);
    if (stored < 0) {
        cli_say("warning: %s", error_text());
        return;
    }
    notify("FDSTOREREMOVE=1\nFDNAME=heap", NULL, 0);
    notify(STORE_MESSAGE, &stored, 1);
    close(stored);
    store_name(address);
}
