/* Finalizers, which must fire once, and only after their object has been dropped. */
#include "tests/victims/ledger.h"

static struct ledger *ledger;

static void set_up(void)
{
    ledger = ledger_new(64);
}

/* A backlog would fill a small heap for good, so most operations receive. */
static void operate(void)
{
    uint64_t number;
    if (ledger_receive(ledger, 0) || !one_in(3))
        return;
    shm_ref parcel = ledger_parcel_new(ledger, &number);
    if (!parcel)
        return;
    if (WORKED(shm_set_finalizer(heap, parcel, ledger->chan) == 0)) {
        meanwhile(2);
        /* One that is cancelled must never come, so it is recorded as if it had. */
        bool cancels = one_in(4) && WORKED(shm_set_finalizer(heap, parcel, 0) == 0);
        uint8_t before =
            atomic_fetch_or(&ledger->states[number], cancels ? PARCEL_ARRIVED : PARCEL_PROMISED);
        require_msg(!before, "parcel %zu was finalized while it was held", (size_t)number);
    }
    require_ok(shm_release(heap, parcel));
}

static void audit(void)
{
    do {
        while (ledger_receive(ledger, 0))
            continue;
        require_ok(shm_collect(heap));
    } while (ledger_receive(ledger, 0));
    ledger_audit(ledger);
}

FEATURE("finalizers", USUAL, set_up, operate, audit)
