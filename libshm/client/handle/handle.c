/* Joining a heap as a client, and getting a descriptor of it back after the program closed ours. */
#include "client/handle/handle.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "heap/clients.h"
#include "os/descriptor.h"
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

/* A writable description of the heap's file that nothing else uses, or -1 with the error set. */
static int new_description(shm_heap *handle)
{
    int shared = heap_fd(&handle->heap);
    int fd = shared < 0 ? -1 : procfd_reopen(shared, O_RDWR);
    if (fd >= 0 && !heap_is_file(&handle->heap, fd)) { /* another thread reused the number */
        close(fd);
        fd = -1;
    }
    if (fd < 0 && shared >= 0)
        fd = fetch_fd_from_broker(&handle->heap);
    if (fd < 0)
        error_set(errno,
                  "this process cannot show that it is alive, which takes a spare descriptor "
                  "and either /proc or the broker: %s",
                  error_text());
    return fd;
}

uint32_t handle_claim_client(shm_heap *handle, struct lease *lease)
{
    int fd = new_description(handle);
    if (fd < 0)
        return 0;
    uint32_t id = client_claim(&handle->heap, fd);
    if (!id) {
        fd_close(fd);
        return 0;
    }
    if (lease_keep(lease, fd))
        return id;
    error_from_errno("cannot map the page that shows this process is alive");
    return 0;
}

int handle_become_client(shm_heap *handle, uint32_t id, struct lease *lease)
{
    struct heap *heap = &handle->heap;
    bool anchored = lease_anchor(lease);
    int cause = anchored ? ENOLCK : errno;
    /* The kernel has the last word: gVisor's overlay has no pins, but also needs none. */
    if (heap_fd(heap) >= 0 ? !client_is_alive(heap, id) : !anchored) {
        lease_end(lease);
        errno = cause;
        return error_from_errno("put the backing file on another file system, such as a volume; "
                                "on this one, the lock that shows a process is alive cannot be "
                                "kept");
    }
    handle->lease = *lease;
    heap->client = id;
    return 0;
}

int handle_join(shm_heap *handle)
{
    if (handle->lease.mapping)
        return 0;
    struct lease lease;
    uint32_t id = handle_claim_client(handle, &lease);
    if (!id || handle_become_client(handle, id, &lease) != 0)
        return -1;
    holds_republish(&handle->holds, &handle->heap);
    return 0;
}
