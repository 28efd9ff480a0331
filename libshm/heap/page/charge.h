/* Charging pages before they are used, on a host with vm.overcommit_memory=2.
 *
 * There the kernel charges a memfd's page to the commit limit at its first touch, even a read, and
 * sends SIGBUS if there is no room. So the heap has the kernel allocate each page before anyone can
 * touch it, and a refusal becomes ENOMEM. A page stays charged until it is punched, whatever other
 * programs take later. On other hosts each of these calls only tests a flag.
 *
 * Callers are in a shard_tx, and roll back after a failure. A kill leaves pages that are
 * charged and not used, which the next user or the scavenger finds. */
#ifndef SHM_HEAP_PAGE_CHARGE_H
#define SHM_HEAP_PAGE_CHARGE_H

#include "heap/base/heap.h"

static inline bool charge_is_needed(const struct heap *heap)
{
    return unlikely(load_relaxed(&heap->header->charges_ahead)) && !heap->file_backed;
}

/* For the broker, before it serves and with no lock. If the host needs charging, turns it on and
 * charges the tables that are in use. -1, with the error set, if there is no room for them. */
int charge_start(struct heap *heap);

/* Charges pages that a shard_tx is taking. Dirty ones too: a process may have been killed after it
 * punched them, or have been refused them. */
bool charge_pages(struct heap *heap, const struct pagealloc *space, uint32_t page, uint32_t count);

/* Charges the tables for the arenas that are about to be opened, up to page `end`. */
bool charge_arenas(struct heap *heap, const struct pagealloc *space, uint32_t end);

/* Charges the tables for raising the count of span records by one. */
bool charge_span_record(struct heap *heap);

#endif
