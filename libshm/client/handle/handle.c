/* Joining a heap as a client, and getting a descriptor of it back after the program closed ours. */
#include "client/handle/handle.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "heap/clients.h"
#include "os/error.h"
#include "os/lease.h"
#include "os/procfd.h"

/* Long enough for a broker that is being restarted, short enough for a waiter's loop. */
enum { REOPEN_TIMEOUT_MS = 500 };

bool handle_can_read(const shm_heap *handle)
{
    if (!handle)
        error_set(EINVAL, "the heap is NULL; check the result of shm_attach");
    return handle != NULL;
}

bool handle_can_write(const shm_heap *handle)
{
    if (!handle_can_read(handle))
        return false;
    if (!handle->heap.writable)
        error_set(EROFS, "the heap is attached read-only; attach it without SHM_ATTACH_READONLY");
    return handle->heap.writable;
}

static int fetch_fd_from_broker(struct heap *heap)
{
    const shm_heap *handle = (shm_heap *)heap;
    int fd = heap->writable ? link_reopen(&handle->link, REOPEN_TIMEOUT_MS) : -1;
    if (fd >= 0 && !heap_is_file(heap, fd)) {
        close(fd);
        return error_set(ESTALE, "its name now belongs to another heap");
    }
    return fd;
}

static bool is_heap_file(int fd, void *heap)
{
    return heap_is_file(heap, fd);
}

/* A PID only says where to look: whatever is found there is checked to be this heap. */
static int fetch_fd_from_peer(struct heap *heap)
{
    for (uint32_t slot = 0, count = heap_client_count(heap); slot < count; slot++) {
        pid_t pid = client_in_slot(heap, slot) ? load_relaxed(&heap->clients[slot].pid) : 0;
        int found = pid > 0 ? procfd_find(pid, PROCFD_MEMFDS, is_heap_file, heap) : -1;
        if (found >= 0) {
            int fd = procfd_reopen(found, O_RDWR);
            close(found);
            return fd;
        }
    }
    return error_set(ENOTCONN, "it has closed its descriptor of the heap, and neither a broker "
                               "nor another client is within reach");
}

int handle_fetch_fd(struct heap *heap)
{
    int fd = fetch_fd_from_broker(heap);
    return fd < 0 && heap->writable ? fetch_fd_from_peer(heap) : fd;
}

int handle_new_description(shm_heap *handle)
{
    int shared = heap_fd(&handle->heap);
    int fd = shared < 0 ? -1 : procfd_reopen(shared, O_RDWR);
    if (fd < 0 && shared >= 0)
        fd = fetch_fd_from_broker(&handle->heap);
    if (fd < 0)
        error_set(errno,
                  "this process cannot show that it is alive, which takes a spare descriptor "
                  "and either /proc or the broker: %s",
                  error_text());
    return fd;
}

int handle_join(shm_heap *handle)
{
    struct heap *heap = &handle->heap;
    if (handle->lease)
        return 0;
    int fd = handle_new_description(handle);
    if (fd < 0)
        return -1;
    uint32_t client = client_claim(heap, fd);
    if (!client) {
        close(fd);
        return -1;
    }
    handle->lease = lease_anchor(fd);
    if (!handle->lease)
        return error_from_errno("cannot map the page that shows this process is alive");
    heap->client = client;
    holds_republish(&handle->holds, heap);
    return 0;
}
