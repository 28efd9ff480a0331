/* Checks of holds. The collector ignores those of a client that is no longer attached. */
#include "heap/base/clients.h"
#include "heap/reach/holds.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static const char *hold_fault(struct verifier *verifier, shm_ref ref)
{
    struct object object;
    if (!lifetime_is_collected(mirror_object(&verifier->mirror, ref, &object)))
        return "which is not a collected object";
    return reference_fault(verifier, ref);
}

static bool is_attached(struct verifier *verifier, uint32_t client)
{
    LOOK(verifier, client_record(verifier->heap, client));
    return client_is_attached(verifier->heap, client);
}

/* `place` and `number` begin the sentence. */
static bool check_cells(struct verifier *verifier, const char *place, uint32_t number,
                        uint32_t client, const _Atomic uint64_t *cells, unsigned count)
{
    for (unsigned index = 0; cells && index < count; index++) {
        shm_ref ref = hold_cell_ref(cells[index]);
        const char *what = ref ? hold_fault(verifier, ref) : NULL;
        if (what)
            return fault(verifier, "%s %u: hold %u of client %#x is on %#" PRIx64 ", %s", place,
                         number, index, client, ref, what);
    }
    return true;
}

/* A page that has been given up, and is not yet freed, has client 0. */
bool check_page_of_holds(struct verifier *verifier, uint32_t number, uint32_t client)
{
    if (client && !client_id_is_possible(verifier, client))
        return fault(verifier, "record page %u: its holder, client %#x, never existed", number,
                     client);
    if (!client || !is_attached(verifier, client))
        return !verifier->strict || any_shard_is_held(verifier) ||
               fault(verifier, "record page %u: its holder, client %#x, is gone", number, client);
    return check_cells(
        verifier, "record page", number, client,
        allocated_record(verifier, number * RECORDS_PER_PAGE, RECORD_HOLDS, PAGE_BYTES),
        HOLDS_PER_PAGE);
}

static bool check_first_holds(struct verifier *verifier, uint64_t slot)
{
    const struct first_holds *holds = LOOK(verifier, &verifier->heap->first_holds[slot]);
    uint64_t client = holds->client;
    if (client == 0)
        return true;
    if (client > UINT32_MAX || client % CLIENT_SLOTS != slot ||
        !client_id_is_possible(verifier, (uint32_t)client))
        return fault(verifier,
                     "client slot %" PRIu64 ": its first holds cannot be those of %#" PRIx64, slot,
                     client);
    return !is_attached(verifier, (uint32_t)client) ||
           check_cells(verifier, "client slot", (uint32_t)slot, (uint32_t)client, holds->cells,
                       FIRST_HOLDS);
}

void verify_first_holds(struct verifier *verifier)
{
    examine_below(verifier, check_first_holds, heap_client_count(verifier->heap));
}
