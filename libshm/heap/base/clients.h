/* The table of clients, and who in it is alive.
 *
 * A lease is a lock on one byte of a file, which the kernel drops when its process dies. A client
 * takes the lease on its id before it publishes the id, so an attached id without a lease belongs
 * to a dead client. A span or record that is labelled with an id that is no longer attached is an
 * orphan, and the reaper takes it back. A slot may be reused before its orphans are reaped, because
 * the new client gets a different id. */
#ifndef SHM_HEAP_BASE_CLIENTS_H
#define SHM_HEAP_BASE_CLIENTS_H

#include "heap/base/heap.h"
#include "os/clock.h"

/* A client that leaves asks for a pass over the roots. It may be killed before it can, so owned
 * roots are also checked this often. */
#define OWNER_CHECK_INTERVAL (10 * SECOND)

enum { BROKER_SLOT = 0, BROKER_THREAD = 0 };

static inline struct client *client_record(const struct heap *heap, uint32_t id)
{
    return &heap->clients[id % CLIENT_SLOTS];
}

static inline bool client_is_attached(const struct heap *heap, uint32_t id)
{
    return load_acquire(&client_record(heap, id)->id) == (id | CLIENT_ATTACHED);
}

/* The id that is attached in a slot, or 0. */
static inline uint32_t client_in_slot(const struct heap *heap, uint32_t slot)
{
    uint32_t word = load_acquire(&heap->clients[slot].id);
    return word & CLIENT_ATTACHED ? word & ~CLIENT_ATTACHED : 0;
}

/* Claims a slot, with a lease on `lease_fd`, a description that nothing else uses. Returns the id,
 * or 0 with the error set. */
uint32_t client_claim(struct heap *heap, int lease_fd);

/* The same for the broker's slot, for reap_last_broker. EBUSY while another broker lives. */
uint32_t client_claim_broker(struct heap *heap, int lease_fd);

/* Gives up a slot whose client owns nothing. */
void client_leave(struct heap *heap, uint32_t id);

/* False only if the client is certainly gone. It may make system calls, and writes nothing. */
bool client_is_alive(struct heap *heap, uint32_t id);

/* Frees the slot of a client that is not alive, which leaves orphans. */
void client_retire(struct heap *heap, uint32_t id);

/* Retires every client that has died. */
void clients_retire_dead(struct heap *heap);

bool broker_is_alive(struct heap *heap);

#endif
