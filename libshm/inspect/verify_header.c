/* Checks of the header, the locks, and the tables of clients and threads. */
#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/lock.h"
#include "inspect/examine.h"

/* Slots are taken lowest first, so a count that is too low shows in the next few. */
enum { SLOTS_PAST_COUNT = 32 };

bool client_id_is_possible(struct verifier *verifier, uint32_t id)
{
    return id >= CLIENT_SLOTS && !(id & CLIENT_ATTACHED) &&
           id % CLIENT_SLOTS < heap_client_count(verifier->heap);
}

bool client_is_gone(struct verifier *verifier, uint32_t id)
{
    LOOK(verifier, client_record(verifier->heap, id));
    return !client_is_alive(verifier->heap, id);
}

static bool check_limit(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint64_t limit = verifier->heap->header->mheap.limit;
    return (limit >= MIN_LIMIT && limit <= verifier->heap->capacity) ||
           fault(verifier, "header: the limit, %" PRIu64 ", is not between 1 MiB and the capacity",
                 limit);
}

static bool check_counts(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    const struct heap_header *header = verifier->heap->header;
    uint32_t clients = header->client_count, threads = header->thread_count;
    uint32_t spans = header->mheap.span_count;
    if (clients == 0 || clients > CLIENT_SLOTS)
        return fault(verifier, "header: the count of client slots, %u, is impossible", clients);
    if (threads == 0 || threads > THREAD_SLOTS)
        return fault(verifier, "header: the count of thread slots, %u, is impossible", threads);
    if (spans == 0 || spans > max_u32(pagealloc_opened(&verifier->heap->objects), 1))
        return fault(verifier, "header: the count of span records, %u, is impossible", spans);
    return true;
}

static bool check_collector(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint64_t state = gc_state(verifier->heap);
    if (verifier->heap->header->gc.epoch == 0)
        return fault(verifier, "header: the collector's epoch is 0");
    if (gc_cycle(state) == 0 && gc_phase(state) != GC_IDLE)
        return fault(verifier, "header: the collector is in phase %d of no cycle", gc_phase(state));
    return true;
}

static bool check_undo_log(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    /* The mirror's log has been rolled back, so this reads the heap's own. */
    const struct mheap *mheap = &verifier->live->header->mheap;
    uint64_t count = load_acquire(&mheap->undo.count);
    if (count > UNDO_ENTRIES)
        return fault(verifier, "undo log: it cannot have %" PRIu64 " entries", count);
    if (count > 0 && !lock_holder(&mheap->lock))
        return fault(verifier, "undo log: it has %" PRIu64 " entries, but the lock is free", count);
    if (verifier->mirror.bad_undo_entries)
        return fault(verifier, "undo log: %u of its entries are impossible",
                     verifier->mirror.bad_undo_entries);
    return true;
}

/* Locks are numbered: the mcentrals' by span class, and then these. */
enum { LOCK_MHEAP = SPAN_CLASSES, LOCK_ROOTS, LOCK_REAPER, LOCKS };

static bool check_lock(struct verifier *verifier, uint64_t number)
{
    struct heap_header *header = verifier->heap->header;
    const struct lock *lock = number == LOCK_MHEAP    ? &header->mheap.lock
                              : number == LOCK_ROOTS  ? &header->roots.lock
                              : number == LOCK_REAPER ? &header->reaper
                                                      : &header->mcentrals[number].lock;
    const char *name = number == LOCK_MHEAP    ? "the mheap"
                       : number == LOCK_ROOTS  ? "the roots"
                       : number == LOCK_REAPER ? "the reaper"
                                               : "an mcentral";
    uint32_t word = LOOK(verifier, lock)->word;
    uint32_t holder = word & ~LOCK_CONTENDED;
    if (word == 0)
        return true;
    if (!client_id_is_possible(verifier, holder))
        return fault(verifier, "lock of %s at %#" PRIx64 ": its word %#x names no client", name,
                     heap_offset_of(verifier->heap, lock), word);
    if (verifier->strict && client_is_gone(verifier, holder))
        return fault(verifier, "lock of %s at %#" PRIx64 ": client %#x holds it, and is gone", name,
                     heap_offset_of(verifier->heap, lock), holder);
    return true;
}

static bool check_client(struct verifier *verifier, uint64_t slot)
{
    uint32_t word = LOOK(verifier, &verifier->heap->clients[slot])->id;
    uint32_t id = word & ~CLIENT_ATTACHED;
    if (word == 0)
        return true;
    if (id % CLIENT_SLOTS != slot || !client_id_is_possible(verifier, id))
        return fault(verifier, "client slot %" PRIu64 ": it cannot have the id %#x", slot, word);
    if (verifier->strict && slot != BROKER_SLOT && word != id && client_is_gone(verifier, id))
        return fault(verifier, "client slot %" PRIu64 ": its client is dead and not retired", slot);
    return true;
}

static bool check_thread(struct verifier *verifier, uint64_t slot)
{
    const struct thread *thread = LOOK(verifier, &verifier->heap->threads[slot]);
    uint32_t client = thread->client;
    uint64_t section = thread->section;
    if (client == 0)
        return section == 0 ||
               fault(verifier, "thread slot %" PRIu64 ": it is free, but has a section", slot);
    if (slot == 0 || slot >= heap_thread_count(verifier->heap))
        return fault(verifier, "thread slot %" PRIu64 ": it is in use, but not counted", slot);
    if (!client_id_is_possible(verifier, client))
        return fault(verifier, "thread slot %" PRIu64 ": its client %#x never existed", slot,
                     client);
    if (section > verifier->heap->header->gc.epoch)
        return fault(verifier,
                     "thread slot %" PRIu64 ": its section's epoch %" PRIu64 " is yet to come",
                     slot, section);
    if (verifier->strict && client_is_gone(verifier, client))
        return fault(verifier, "thread slot %" PRIu64 ": its client %#x is gone", slot, client);
    return true;
}

static void examine_below(struct verifier *verifier, check_function check, uint32_t end)
{
    for (uint32_t item = 0; item < end; item++)
        examine(verifier, check, item);
}

void verify_header(struct verifier *verifier)
{
    const struct heap *heap = verifier->heap;
    examine(verifier, check_undo_log, 0);
    examine(verifier, check_limit, 0);
    examine(verifier, check_counts, 0);
    examine(verifier, check_collector, 0);
    examine_below(verifier, check_lock, LOCKS);
    examine_below(verifier, check_client,
                  min_u32(heap_client_count(heap) + SLOTS_PAST_COUNT, CLIENT_SLOTS));
    examine_below(verifier, check_thread,
                  min_u32(heap_thread_count(heap) + SLOTS_PAST_COUNT, THREAD_SLOTS));
}
