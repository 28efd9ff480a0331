/* Counting parcels in and out. */
#include "tests/victims/ledger.h"

struct ledger *ledger_new(size_t capacity)
{
    struct ledger *ledger = shared_memory(sizeof *ledger);
    ledger->chan = keep(shm_chan_new(heap, capacity));
    return ledger;
}

shm_ref ledger_parcel_new(struct ledger *ledger, uint64_t *number)
{
    *number = ledger->count++;
    return *number < LEDGER_PARCELS ? parcel_new(*number) : 0;
}

static void record(struct ledger *ledger, shm_ref parcel)
{
    uint64_t number = parcel_check(parcel);
    require(number < ledger->count);
    if (one_in(8) && WORKED_UNLESS(EAGAIN, shm_chan_put_back(heap, ledger->chan, parcel) == 0))
        return;
    require_msg(!(atomic_fetch_or(&ledger->states[number], PARCEL_ARRIVED) & PARCEL_ARRIVED),
                "parcel %zu has arrived twice", (size_t)number);
}

bool ledger_receive(struct ledger *ledger, int timeout)
{
    ledger->receivers++;
    shm_ref parcel = shm_chan_recv(heap, ledger->chan, timeout);
    if (WORKED_UNLESS(ETIMEDOUT, parcel != 0))
        record(ledger, parcel);
    ledger->receivers--;
    require(!parcel || shm_release(heap, parcel) == 0);
    return parcel != 0;
}

void ledger_audit(const struct ledger *ledger)
{
    int lost = 0;
    for (uint64_t number = 0; number < ledger->count && number < LEDGER_PARCELS; number++)
        lost += ledger->states[number] == PARCEL_PROMISED;
    require_msg(lost <= ledger->receivers, "%d parcels are lost, and deaths explain %d", lost,
                ledger->receivers);
}
