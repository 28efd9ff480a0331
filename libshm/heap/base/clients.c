/* The table of clients. */
#include "heap/base/clients.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "heap/base/heap_clock.h"
#include "os/clock.h"
#include "os/error.h"
#include "os/lease.h"

enum claim { CLAIMED, CLAIM_LOST, CLAIM_FAILED };

static uint32_t next_id(uint32_t previous, uint32_t slot)
{
    uint32_t generation = ((previous + CLIENT_SLOTS) & ~CLIENT_ATTACHED) >> CLIENT_SLOT_BITS;
    return max_u32(generation, 1) << CLIENT_SLOT_BITS | slot;
}

static void client_describe(struct heap *heap, uint32_t id)
{
    struct client *client = client_record(heap, id);
    store_relaxed(&client->pid, getpid());
    client->attached_at = clock_wall();
    (void)snprintf(client->name, sizeof client->name, "%s", program_invocation_short_name);
}

static enum claim claim_slot(struct heap *heap, uint32_t slot, int lease_fd, uint32_t *id)
{
    struct client *client = &heap->clients[slot];
    uint32_t word = load_acquire(&client->id);
    if (word & CLIENT_ATTACHED)
        return CLAIM_LOST;
    *id = next_id(word, slot);
    if (!lease_take(lease_fd, *id))
        return errno == EAGAIN || errno == EACCES ? CLAIM_LOST : CLAIM_FAILED;
    atomic_raise(&heap->header->client_count, slot + 1);

    /* Commit point. Killed before it, the lease ends and nothing has changed; after it, the slot
     * is found dead and retired. */
    if (!atomic_compare_exchange_strong(&client->id, &word, *id | CLIENT_ATTACHED)) {
        lease_drop(lease_fd, *id);
        return CLAIM_LOST;
    }
    client_describe(heap, *id);
    return CLAIMED;
}

/* Returns 0 with errno EUSERS if every slot of the range is taken. */
static uint32_t claim_among(struct heap *heap, uint32_t first, uint32_t end, int lease_fd)
{
    for (uint32_t slot = first; slot < end; slot++) {
        uint32_t id = 0;
        enum claim claim = claim_slot(heap, slot, lease_fd, &id);
        if (claim == CLAIMED)
            return id;
        if (claim == CLAIM_FAILED) {
            error_from_errno("cannot lock a byte of the heap's file, as every client must");
            return 0;
        }
    }
    error_set(EUSERS, "the heap already has its maximum of %d clients; detach one first",
              MAX_CLIENTS);
    return 0;
}

uint32_t client_claim(struct heap *heap, int lease_fd)
{
    uint32_t id = claim_among(heap, BROKER_SLOT + 1, CLIENT_SLOTS, lease_fd);
    if (id || errno != EUSERS)
        return id;
    clients_retire_dead(heap);
    return claim_among(heap, BROKER_SLOT + 1, CLIENT_SLOTS, lease_fd);
}

uint32_t client_claim_broker(struct heap *heap, int lease_fd)
{
    uint32_t predecessor = client_in_slot(heap, BROKER_SLOT);
    if (predecessor % CLIENT_SLOTS != BROKER_SLOT)
        heap_damaged(heap, "the broker's slot holds the id of another slot");
    if (!broker_is_alive(heap)) {
        uint32_t word = predecessor | CLIENT_ATTACHED;
        atomic_compare_exchange_strong(&heap->clients[BROKER_SLOT].id, &word, predecessor);
    }
    uint32_t id = claim_among(heap, BROKER_SLOT, BROKER_SLOT + 1, lease_fd);
    if (!id && errno == EUSERS)
        error_set(EBUSY, "another broker serves this heap; stop it first");
    return id;
}

/* The client may have owned roots, in which case a pass over the roots is due soon. This has the
 * broker make it now. */
static void expire_its_roots(struct heap *heap)
{
    uint64_t next = atomic_load(&heap->header->roots.next_expiry);
    if (next > 1 && next <= heap_clock_now(heap) + OWNER_CHECK_INTERVAL)
        atomic_store(&heap->header->roots.next_expiry, 1);
}

void client_leave(struct heap *heap, uint32_t id)
{
    uint32_t word = id | CLIENT_ATTACHED;
    atomic_compare_exchange_strong(&client_record(heap, id)->id, &word, id);
    expire_its_roots(heap);
}

/* Another thread may close the descriptor and reuse its number at any moment, and no other file has
 * leases. So the descriptor is checked again before anyone is declared dead. */
static bool has_died(const struct heap *heap, int fd, uint32_t id)
{
    return fd >= 0 && lease_has_ended(fd, id) && heap_owns_fd(heap, fd);
}

bool client_is_alive(struct heap *heap, uint32_t id)
{
    if (!client_is_attached(heap, id))
        return false;
    if (id == heap->client)
        return true;
    int saved = errno;
    bool ended = has_died(heap, heap_fd(heap), id);
    errno = saved;
    return !ended;
}

void client_retire(struct heap *heap, uint32_t id)
{
    uint32_t word = id | CLIENT_ATTACHED;
    /* Commit point. Killed just after it, the broker's periodic reaping finds the orphans. */
    if (!atomic_compare_exchange_strong(&client_record(heap, id)->id, &word, id) ||
        id % CLIENT_SLOTS == BROKER_SLOT)
        return;
    atomic_store(&heap->header->orphans, 1);
    expire_its_roots(heap);
    atomic_store(&heap->header->gc.dropped, DROPS_NEW);
    atomic_fetch_add(&heap->header->counters.clients_reaped, 1);
}

void clients_retire_dead(struct heap *heap)
{
    uint32_t count = heap_client_count(heap);
    int fd = count > BROKER_SLOT + 1 ? heap_fd(heap) : -1;
    for (uint32_t slot = BROKER_SLOT + 1; fd >= 0 && slot < count; slot++) {
        uint32_t id = client_in_slot(heap, slot);
        if (id && id % CLIENT_SLOTS != slot)
            heap_damaged(heap, "a client's slot holds the id of another slot");
        else if (id && has_died(heap, fd, id))
            client_retire(heap, id);
    }
}

bool broker_is_alive(struct heap *heap)
{
    uint32_t id = client_in_slot(heap, BROKER_SLOT);
    return id && client_is_alive(heap, id);
}
