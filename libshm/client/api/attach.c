/* Attaching and detaching. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client/api/region.h"
#include "client/diagnose/debug.h"
#include "client/diagnose/profile.h"
#include "client/handle/fetch.h"
#include "client/handle/quick_holds.h"
#include "client/process/fork.h"
#include "client/process/inherit.h"
#include "client/process/thread.h"
#include "heap/base/clients.h"
#include "os/descriptor.h"
#include "os/error.h"
#include "os/lease.h"
#include "os/mem.h"
#include "os/setting.h"

enum { REQUEST_PATIENCE_MS = 10000 };

const char *shm_version(void)
{
    return SHM_VERSION;
}

const char *shm_last_error(void)
{
    return error_text();
}

enum shm_shortage shm_last_shortage(void)
{
    return (enum shm_shortage)error_shortage();
}

static int open_handle(shm_heap *handle, const char *name, unsigned flags,
                       const struct shm_attach_options *options)
{
    int fd = contact_open(&handle->contact, name, flags, options);
    if (fd < 0)
        return -1;
    if (heap_open(&handle->heap, fd,
                  flags & SHM_ATTACH_READONLY ? HEAP_READ_ONLY : HEAP_WRITABLE)) {
        close(fd);
        contact_close(&handle->contact);
        return -1;
    }
    handle->heap.fd_mark = fd_mark(fd);
    handle->heap.fetch_fd = fetch_heap_fd;
    pthread_mutex_init(&handle->mutex, NULL);

    const char *dump = setting("SHM_CORE_DUMP");
    if (dump && strcmp(dump, "1") == 0)
        mem_dump(handle->heap.base, handle->heap.bytes);
    return 0;
}

static void close_handle(shm_heap *handle)
{
    int saved = errno;
    heap_close(&handle->heap);
    contact_close(&handle->contact);
    profiler_close(&handle->profiler);
    pthread_mutex_destroy(&handle->mutex);
    free(handle);
    errno = saved;
}

static int enlist(shm_heap *handle)
{
    if (!process_lock())
        return -1;
    int result = handle->heap.writable ? inherit_join(handle) : 0;
    if (result == 0) {
        handle->next = process_handles;
        process_handles = handle;
        process_update_spares();
    }
    process_unlock();
    return result;
}

/* The caller's struct may be of an earlier or a later version than ours. */
static int read_options(struct shm_attach_options *options, const void *given, size_t size)
{
    *options = (struct shm_attach_options){0};
    if (!given)
        return 0;
    if (size % sizeof(uint64_t) != 0 || size > PAGE_BYTES)
        return error_set(
            EINVAL, "%zu is not the size of the options; pass sizeof(struct shm_attach_options)",
            size);
    memcpy(options, given, min_u64(size, sizeof *options));
    for (size_t at = sizeof *options; at < size; at++)
        if (((const char *)given)[at])
            return error_set(E2BIG, "an option is set that libshm " SHM_VERSION
                                    " does not know; use a later release");
    if (options->limit_bytes &&
        (options->limit_bytes < MIN_LIMIT || options->limit_bytes > MAX_CAPACITY))
        return error_set(
            ERANGE, "a limit of %" PRIu64 " bytes is out of range; give one from 1 MiB to 1 TiB",
            options->limit_bytes);
    if (options->idle_exit_ms > SHM_IDLE_EXIT_MAX_MS)
        return error_set(ERANGE,
                         "an idle time of %" PRIu64
                         " ms is too long; give 0 for a broker that never ends",
                         options->idle_exit_ms);
    return 0;
}

shm_heap *shm_attach(const char *name, unsigned flags)
{
    return shm_attach_with(name, flags, NULL, 0);
}

shm_heap *shm_attach_with(const char *name, unsigned flags,
                          const struct shm_attach_options *options, size_t size)
{
    struct shm_attach_options known;
    if (read_options(&known, options, size) != 0)
        return NULL;
    if (flags & ~(SHM_ATTACH_CREATE | SHM_ATTACH_READONLY)) {
        error_set(EINVAL, "shm_attach got unknown flags %#x; use the SHM_ATTACH_ constants", flags);
        return NULL;
    }
    shm_heap *handle = calloc(1, sizeof *handle);
    if (!handle) {
        error_from_errno("cannot allocate a handle");
        return NULL;
    }
    handle->request_patience_ms = REQUEST_PATIENCE_MS;
    if (debug_choose(&handle->debug) != 0 || profiler_open(&handle->profiler) != 0 ||
        open_handle(handle, name, flags, &known) != 0) {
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
    if (!handle_exists(heap) || !process_lock())
        return -1;
    shm_heap **at = &process_handles;
    while (*at && *at != heap)
        at = &(*at)->next;
    if (!*at) {
        process_unlock();
        return error_set(EINVAL, "this handle is not attached; detach each handle only once");
    }
    *at = heap->next;
    process_update_spares();

    /* Killed anywhere here, the client is found dead and the reaper finishes the job. */
    regions_discard(heap);
    threads_detach(heap);
    quick_holds_discard(heap);
    holds_close(&heap->holds, &heap->heap);
    if (heap->lease.mapping) {
        client_leave(&heap->heap, heap->heap.client);
        lease_end(&heap->lease);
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
    /* The heap that this thread used last needs no lock. Its page map lies after its objects. */
    const struct mcache *cache = thread_cache();
    if ((uintptr_t)pointer >= (uintptr_t)cache->base &&
        (uintptr_t)pointer < (uintptr_t)cache->page_map && cache->heap)
        return cache->handle;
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
    return handle_exists(heap) ? heap->contact.path : NULL;
}

uint64_t shm_heap_id(shm_heap *heap)
{
    return handle_exists(heap) ? heap->heap.header->identity.id : 0;
}
