/* Checks of the header and the tables of clients and threads. */
#include "heap/base/clients.h"
#include "heap/base/gc.h"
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
    const struct gc *gc = &verifier->heap->header->gc;
    if (gc->epoch == 0)
        return fault(verifier, "header: the collector's epoch is 0");
    if (gc_cycle(state) == 0 && gc_phase(state) != GC_IDLE)
        return fault(verifier, "header: the collector is in phase %d of no cycle", gc_phase(state));
    if (gc_phase(state) != GC_IDLE && gc_phase(state) != GC_MARK && gc_phase(state) != GC_SWEEP)
        return fault(verifier, "header: the collector has no phase %d", gc_phase(state));
    if (gc->awaited_epoch > gc->epoch)
        return fault(verifier,
                     "header: the collector awaits epoch %" PRIu64 ", which is yet to come",
                     (uint64_t)gc->awaited_epoch);
    if (gc->unswept_cycle > gc_cycle(state))
        return fault(verifier,
                     "header: spans were left unswept in cycle %" PRIu64 ", which is yet to come",
                     (uint64_t)gc->unswept_cycle);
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

/* What a thread must have given up before its slot is free, or NULL. */
static const char *leftover_of(const struct thread *thread)
{
    for (unsigned i = 0; i < HAZARDS; i++)
        if (thread->hazards[i])
            return "a hazard";
    for (unsigned i = 0; i < PINS; i++)
        if (thread->pins[i])
            return "a pin";
    return thread->section ? "a section" : thread->budget ? "a budget" : NULL;
}

/* A pin may name a record that has been freed, and a hazard any number that a caller passed. */
static bool check_budget_and_pins(struct verifier *verifier, uint64_t slot,
                                  const struct thread *thread)
{
    if (thread->budget > verifier->heap->capacity / PAGE_BYTES)
        return fault(verifier, "thread slot %" PRIu64 ": its budget of %u pages exceeds the heap",
                     slot, thread->budget);
    for (unsigned i = 0; i < PINS; i++)
        if (thread->pins[i] && !record_at(verifier->heap, thread->pins[i], RECORD_UNIT))
            return fault(verifier,
                         "thread slot %" PRIu64 ": it pins %u, where no record has ever been", slot,
                         thread->pins[i]);
    return true;
}

static bool check_thread(struct verifier *verifier, uint64_t slot)
{
    const struct thread *thread = LOOK(verifier, &verifier->heap->threads[slot]);
    uint32_t client = thread->client;
    uint64_t section = thread->section;
    if (client == 0)
        return !leftover_of(thread) ||
               fault(verifier, "thread slot %" PRIu64 ": it is free, but has %s", slot,
                     leftover_of(thread));
    if (slot != BROKER_THREAD && slot >= heap_thread_count(verifier->heap))
        return fault(verifier, "thread slot %" PRIu64 ": it is in use, but not counted", slot);
    if (!client_id_is_possible(verifier, client))
        return fault(verifier, "thread slot %" PRIu64 ": its client %#x never existed", slot,
                     client);
    if ((slot == BROKER_THREAD) != (client % CLIENT_SLOTS == BROKER_SLOT))
        return fault(verifier, "thread slot %" PRIu64 ": it cannot belong to client %#x", slot,
                     client);
    if (section > verifier->heap->header->gc.epoch)
        return fault(verifier,
                     "thread slot %" PRIu64 ": its section's epoch %" PRIu64 " is yet to come",
                     slot, section);
    if (verifier->strict && slot != BROKER_THREAD && client_is_gone(verifier, client))
        return fault(verifier, "thread slot %" PRIu64 ": its client %#x is gone", slot, client);
    return check_budget_and_pins(verifier, slot, thread);
}

void verify_header(struct verifier *verifier)
{
    const struct heap *heap = verifier->heap;
    examine(verifier, check_limit, 0);
    examine(verifier, check_counts, 0);
    examine(verifier, check_collector, 0);
    examine_below(verifier, check_client,
                  min_u32(heap_client_count(heap) + SLOTS_PAST_COUNT, CLIENT_SLOTS));
    examine_below(verifier, check_thread,
                  min_u32(heap_thread_count(heap) + SLOTS_PAST_COUNT, THREAD_SLOTS));
}
