/* Attaching and detaching. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/debug.h"
#include "client/handle.h"
#include "client/region.h"
#include "client/thread.h"
#include "heap/clients.h"
#include "os/error.h"
#include "os/lease.h"
#include "os/mem.h"
#include "os/procfd.h"

/* Long enough for a broker that is being restarted, short enough for a waiter's loop. */
enum { REOPEN_TIMEOUT_MS = 500 };

const char *shm_version(void)
{
    return SHM_VERSION;
}

const char *shm_last_error(void)
{
    return error_text();
}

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
            int fd = lease_reopen(found);
            close(found);
            return fd;
        }
    }
    return error_set(ENOTCONN, "it has closed its descriptor of the heap, and neither a broker "
                               "nor another client is within reach");
}

/* For a process that has closed its descriptor. */
static int fetch_fd(struct heap *heap)
{
    int fd = fetch_fd_from_broker(heap);
    return fd < 0 && heap->writable ? fetch_fd_from_peer(heap) : fd;
}

int handle_new_description(shm_heap *handle)
{
    int shared = heap_fd(&handle->heap);
    int fd = shared < 0 ? -1 : lease_reopen(shared);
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
    holds_republish(handle);
    return 0;
}

static int open_handle(shm_heap *handle, const char *name, unsigned flags)
{
    int fd = link_open(&handle->link, name, flags);
    if (fd < 0)
        return -1;
    if (heap_open(&handle->heap, fd,
                  flags & SHM_ATTACH_READONLY ? HEAP_READ_ONLY : HEAP_WRITABLE)) {
        close(fd);
        link_close(&handle->link);
        return -1;
    }
    handle->heap.fetch_fd = fetch_fd;
    pthread_mutex_init(&handle->mutex, NULL);

    const char *dump = secure_getenv("SHM_CORE_DUMP");
    if (dump && strcmp(dump, "1") == 0)
        mem_dump(handle->heap.base, handle->heap.bytes);
    return 0;
}

static void close_handle(shm_heap *handle)
{
    int saved = errno;
    heap_close(&handle->heap);
    link_close(&handle->link);
    profiler_close(&handle->profiler);
    pthread_mutex_destroy(&handle->mutex);
    free(handle);
    errno = saved;
}

static int enlist(shm_heap *handle)
{
    if (!process_lock())
        return -1;
    int result = handle->heap.writable ? handle_join(handle) : 0;
    if (result == 0) {
        handle->next = process_handles;
        process_handles = handle;
    }
    process_unlock();
    return result;
}

shm_heap *shm_attach(const char *name, unsigned flags)
{
    if (flags & ~(SHM_ATTACH_CREATE | SHM_ATTACH_READONLY)) {
        error_set(EINVAL, "shm_attach got unknown flags %#x; use the SHM_ATTACH_ constants", flags);
        return NULL;
    }
    shm_heap *handle = calloc(1, sizeof *handle);
    if (!handle) {
        error_from_errno("cannot allocate a handle");
        return NULL;
    }
    if (debug_choose(&handle->debug) != 0 || profiler_open(&handle->profiler) != 0 ||
        open_handle(handle, name, flags) != 0) {
        profiler_close(&handle->profiler);
        free(handle);
        return NULL;
    }
    if (enlist(handle) != 0) {
        close_handle(handle);
        return NULL;
    }
    return handle;
}

int shm_detach(shm_heap *heap)
{
    if (!handle_can_read(heap) || !process_lock())
        return -1;
    shm_heap **link = &process_handles;
    while (*link && *link != heap)
        link = &(*link)->next;
    if (!*link) {
        process_unlock();
        return error_set(EINVAL, "this handle is not attached; detach each handle only once");
    }
    *link = heap->next;

    /* Killed anywhere here, the client is found dead and the reaper finishes the job. */
    regions_discard(heap);
    threads_detach(heap);
    holds_discard(heap);
    if (heap->lease) {
        client_leave(&heap->heap, heap->heap.client);
        lease_end(heap->lease);
    }
    process_unlock();
    close_handle(heap);
    return 0;
}

static bool contains(const shm_heap *handle, const void *pointer)
{
    return (uintptr_t)pointer - (uintptr_t)handle->heap.base < handle->heap.bytes;
}

shm_ref shm_ref_of(shm_heap *heap, const void *pointer)
{
    if (!handle_can_read(heap))
        return 0;
    uint64_t offset = (uintptr_t)pointer - (uintptr_t)heap->heap.base;
    if (offset - OBJECTS_OFFSET < heap->heap.capacity)
        return offset;
    if (pointer)
        error_set(EINVAL, "%p is not in this heap; only what shm_ptr gave has a ref", pointer);
    return 0;
}

shm_heap *shm_heap_of(const void *pointer)
{
    if (!process_lock())
        return NULL;
    shm_heap *handle = process_handles;
    while (handle && !contains(handle, pointer))
        handle = handle->next;
    process_unlock();
    if (!handle)
        error_set(ENOENT, "%p is in no heap that this process has attached", pointer);
    return handle;
}

const char *shm_heap_path(shm_heap *heap)
{
    return handle_can_read(heap) ? heap->link.path : NULL;
}

uint64_t shm_heap_id(shm_heap *heap)
{
    return handle_can_read(heap) ? heap->heap.header->identity.id : 0;
}
