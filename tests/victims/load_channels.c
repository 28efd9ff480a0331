/* A short channel, which is often full and often empty. */
#include "tests/victims/ledger.h"

static struct ledger *ledger;

static void set_up(void)
{
    ledger = ledger_new(1 + below(16));
}

static void operate(void)
{
    int timeout = one_in(32);
    if (one_in(2)) {
        ledger_receive(ledger, timeout);
        return;
    }
    uint64_t number;
    shm_ref parcel = ledger_parcel_new(ledger, &number);
    if (!parcel)
        return;
    bool is_sent =
        WORKED_UNLESS(ETIMEDOUT, shm_chan_send(heap, ledger->chan, parcel, timeout) == 0);
    /* One that was refused must never come, so it is recorded as if it had. */
    uint8_t before =
        atomic_fetch_or(&ledger->states[number], is_sent ? PARCEL_PROMISED : PARCEL_ARRIVED);
    require_msg(is_sent || !before, "parcel %zu was refused, and has arrived", (size_t)number);
    require_ok(shm_release(heap, parcel));
}

static void audit(void)
{
    require_ok(shm_chan_close(heap, ledger->chan));
    while (shm_chan_length(heap, ledger->chan) > 0)
        require(ledger_receive(ledger, 0));
    ledger_audit(ledger);
}

FEATURE("channels", USUAL, set_up, operate, audit)
