/* The sources of a heap's descriptor: /proc, the broker's socket, other clients, the mailbox. */
#include "client/handle/fetch.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "heap/base/clients.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/procfd.h"
#include "wire/mailbox_fd.h"

/* Long enough for a broker that is being restarted, short enough for a waiter's loop. */
enum { REOPEN_TIMEOUT_MS = 500 };

/* Passes on `fd` if it is -1 or this heap's file. */
static int if_this_heap(const struct heap *heap, int fd)
{
    if (fd < 0 || heap_is_file(heap, fd))
        return fd;
    close(fd);
    return error_set(ESTALE, "its name now belongs to another heap");
}

static int from_socket(const shm_heap *handle)
{
    return if_this_heap(&handle->heap, contact_reopen(&handle->contact, REOPEN_TIMEOUT_MS));
}

static bool is_heap_file(int fd, void *heap)
{
    return heap_is_file(heap, fd);
}

/* A PID only says where to look: whatever is found there is checked to be this heap. */
static int from_peer(struct heap *heap)
{
    for (uint32_t slot = 0, count = heap_client_count(heap); slot < count; slot++) {
        pid_t pid = client_in_slot(heap, slot) ? load_relaxed(&heap->clients[slot].pid) : 0;
        int found = pid > 0 ? procfd_find(pid, PROCFD_MEMFDS, is_heap_file, heap) : -1;
        if (found >= 0) {
            int fd = procfd_reopen(found, O_RDWR);
            fd_close(found);
            return fd;
        }
    }
    return -1;
}

int fetch_heap_fd(struct heap *heap)
{
    if (!heap->writable)
        return -1;
    int fd = from_socket((shm_heap *)heap);
    if (fd < 0)
        fd = from_peer(heap);
    return fd < 0 ? mailbox_fd_request(heap) : fd;
}

int fetch_new_description(shm_heap *handle)
{
    struct heap *heap = &handle->heap;
    int shared = heap_fd(heap);
    if (shared < 0)
        return -1;
    /* Another thread may have reused the number since heap_fd checked it. */
    int fd = if_this_heap(heap, procfd_reopen(shared, O_RDWR));
    if (fd < 0)
        fd = from_socket(handle);
    return fd < 0 ? mailbox_fd_request(heap) : fd;
}
