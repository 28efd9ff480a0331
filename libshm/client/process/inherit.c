/* Passing holds and an open section to a fork child. */
#include "client/process/inherit.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "client/handle/join.h"
#include "client/handle/quick_holds.h"
#include "client/process/late_join.h"
#include "client/process/thread.h"
#include "heap/base/clients.h"
#include "heap/reap.h"
#include "os/error.h"
#include "os/mem.h"

/* Gives the child a thread slot with a section that is open since `epoch`. */
static bool open_section(struct heap *heap, struct inheritance *child, uint64_t epoch)
{
    child->thread = thread_claim_slot(heap, child->client);
    if (child->thread)
        atomic_store(&heap->threads[child->thread].section, epoch);
    return child->thread != 0;
}

/* Copies the holds to the child's client, and the section that is open since `epoch`, if not 0. */
static bool copy_references(shm_heap *handle, struct inheritance *child, uint64_t epoch)
{
    struct heap *heap = &handle->heap;
    if (epoch) {
        if (!open_section(heap, child, epoch))
            return false;
        /* The broker's scan for open sections may already have passed the copy, and may reach the
         * original only after the parent has closed it. Advancing the epoch makes it scan again. */
        atomic_fetch_add(&heap->header->gc.epoch, 1);
    }
    if (handle->holds.count == 0)
        return true;
    if (!holds_copy_for(&handle->holds, heap, child->client, &child->hold_pages))
        return false;
    holds_shade(&handle->holds, heap);
    return true;
}

static void adopt(shm_heap *handle, const struct inheritance *child)
{
    holds_adopt(&handle->holds, &handle->heap, child->hold_pages);
    threads_inherit_section(handle, child->thread);
    handle->inherited = INHERITED_WHOLE;
}

static bool has_references(const shm_heap *handle)
{
    return handle->holds.count > 0 || threads_have_section(handle);
}

static int refuse_for_good(shm_heap *handle)
{
    handle->inherited = INHERITED_LOST;
    handle_can_read(handle); /* which sets the error */
    return -1;
}

/* The references are checked again once the copy is in force, since until then they can be lost. */
static int take_references(shm_heap *handle, struct inheritance *self)
{
    struct heap *heap = &handle->heap;
    uint64_t epoch = threads_have_section(handle) ? atomic_load(&heap->header->gc.epoch) : 0;
    if (!copy_references(handle, self, epoch))
        return -1;
    if (!late_join_is_safe(handle))
        return refuse_for_good(handle);
    if (handle->inherited == INHERITED_HIDDEN &&
        !mem_unfault(heap->base + OBJECTS_OFFSET, heap->capacity))
        return error_from_errno("cannot make the heap's objects accessible again");
    adopt(handle, self);
    return 0;
}

int inherit_join(shm_heap *handle)
{
    if (handle->lease.mapping)
        return 0;
    if (handle->inherited == INHERITED_LOST || !late_join_is_safe(handle))
        return refuse_for_good(handle);
    struct inheritance self = {0};
    self.client = join_claim(handle, &self.lease);
    if (!self.client || join_as(handle, self.client, &self.lease) != 0)
        return -1;
    int result = take_references(handle, &self);
    if (result != 0) { /* the reaper frees whatever was copied */
        handle->heap.client = 0;
        client_retire(&handle->heap, self.client);
        lease_end(&handle->lease);
    }
    free(self.hold_pages);
    return result;
}

static void discard_inheritance(shm_heap *handle)
{
    lease_end(&handle->inheritance.lease);
    free(handle->inheritance.hold_pages);
    handle->inheritance = (struct inheritance){0};
}

void inherit_prepare(shm_heap *handle)
{
    struct inheritance *child = &handle->inheritance;
    if (!handle->heap.writable || inherit_join(handle) != 0 || !quick_holds_gather(handle))
        return;
    /* Workers seldom detach before they exit. Without this, each new one would need fresh memory
     * until the broker's next round. */
    reap_some_dead(&handle->heap, &handle->reap_cursor);
    holds_note_gc_state(&handle->holds, &handle->heap);
    child->client = join_claim(handle, &child->lease);
    if (!child->client || !copy_references(handle, child, thread_open_section(handle)))
        discard_inheritance(handle);
}

void inherit_finish_in_parent(shm_heap *handle)
{
    quick_holds_unlock_all(handle);
    discard_inheritance(handle);
}

/* fork cannot fail on our behalf, and the child may read a held object without making any call. So
 * until it has its holds, such a read must fault, and not return another object's bytes. */
static void hide_objects(shm_heap *handle)
{
    mem_fault(handle->heap.base + OBJECTS_OFFSET, handle->heap.capacity);
    if (handle->inherited == INHERITED_WHOLE)
        handle->inherited = INHERITED_HIDDEN;
}

void inherit_finish_in_child(shm_heap *handle)
{
    struct inheritance *child = &handle->inheritance;
    /* An earlier fork handler may have made a call, and so have joined already. */
    if (child->client && !handle->lease.mapping &&
        join_as(handle, child->client, &child->lease) == 0) {
        child->lease = (struct lease){0};
        /* The parent has filled in the rest of the slot. */
        store_relaxed(&client_record(&handle->heap, child->client)->pid, getpid());
        adopt(handle, child);
    }
    discard_inheritance(handle);
    if ((has_references(handle) || handle->inherited == INHERITED_LOST) &&
        inherit_join(handle) != 0)
        hide_objects(handle);
}
