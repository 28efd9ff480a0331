/* A record of numbered parcels that must each arrive on a channel once. */
#ifndef TESTS_VICTIMS_LEDGER_H
#define TESTS_VICTIMS_LEDGER_H

#include "tests/victims/load.h"

enum { LEDGER_PARCELS = 1 << 20 };
enum { PARCEL_PROMISED = 1, PARCEL_ARRIVED = 2 };

struct ledger {
    shm_ref chan;
    _Atomic uint64_t count;
    atomic_int receivers; /* each one that dies may take a parcel with it */
    _Atomic uint8_t states[LEDGER_PARCELS];
};

struct ledger *ledger_new(size_t capacity);

/* A held parcel whose tag is the next number, or 0. */
shm_ref ledger_parcel_new(struct ledger *ledger, uint64_t *number);

/* Receives a parcel, and records it or puts it back. False if none came. */
bool ledger_receive(struct ledger *ledger, int timeout);

/* Requires that each promised parcel has arrived, or was lost with its receiver. */
void ledger_audit(const struct ledger *ledger);

#endif
