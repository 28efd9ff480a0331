/* What old_client.c leaves in a heap for upgrade.c to check.
 *
 * NOTE_ROOT names a manual object that holds NOTE_TEXT. CHAINS_ROOT names a collected object with
 * CHAINS references, each to a chain of links or null. Every link in a chain has a finalizer on the
 * channel that FINALIZED_ROOT names. */
#ifndef TESTS_STORED_OLD_CLIENT_H
#define TESTS_STORED_OLD_CLIENT_H

#include <shm/shm.h>

#define NOTE_ROOT "note"
#define NOTE_TEXT "from the release"
#define CHAINS_ROOT "chains"
#define FINALIZED_ROOT "finalized"

enum { CHAINS = 256, CHAIN_LINKS = 8 };

struct chain_link {
    shm_ref next;
    uint64_t self; /* the link's own ref */
};

#endif
