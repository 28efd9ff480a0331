/* Claiming a client slot and anchoring its lease. */
#include "client/handle/join.h"

#include <errno.h>

#include "client/handle/fetch.h"
#include "heap/base/clients.h"
#include "os/descriptor.h"
#include "os/error.h"

uint32_t join_claim(shm_heap *handle, struct lease *lease)
{
    int fd = fetch_new_description(handle);
    if (fd < 0) {
        error_set(errno,
                  "this process cannot show that it is alive, which takes a spare descriptor "
                  "and either /proc or the broker: %s",
                  error_text());
        return 0;
    }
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

int join_as(shm_heap *handle, uint32_t id, struct lease *lease)
{
    struct heap *heap = &handle->heap;
    bool anchored = lease_anchor(lease);
    int cause = anchored ? ENOLCK : errno;
    /* The kernel has the last word: gVisor's overlay has no tethers, but also needs none. */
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
