/* One request to a broker and its reply, repeated if the broker dies in between. */
#ifndef SHM_WIRE_EXCHANGE_H
#define SHM_WIRE_EXCHANGE_H

#include <sys/types.h>

#include "wire/address.h"
#include "wire/packet.h"

/* Far longer than a restart takes: only a stopped or failing shmd makes anyone wait this long. */
enum { EXCHANGE_PATIENCE_MS = 5000 };

/* Longer than a keeper gives its broker to leave and the next to arrive. */
enum { EXCHANGE_HANDOVER_PATIENCE_MS = 45000 };

struct exchange {
    enum request_kind kind;
    int timeout_ms;  /* with 0, the request is sent and no reply is read */
    int offered_fd;  /* for REQUEST_HAND_BACK */
    uint32_t format; /* the heap format to ask for, or 0 for this release's */
    /* The user who ran the broker before. If NULL, the socket's directory decides whom to
     * trust. */
    const uid_t *known_broker;

    struct ucred server; /* the keeper */
    struct packet reply; /* after a success, the caller owns its descriptors */
};

/* ENOENT: no broker. EACCES: one side does not trust the other. ETIMEDOUT. EAGAIN: shmd waits for
 * a hand-back. Otherwise the broker's own error. Allocates nothing and takes no lock. */
int exchange_run(const struct address *address, struct exchange *exchange);

/* The same, for a name as shm_attach takes it. */
int exchange_by_name(const char *name, struct exchange *exchange);

#endif
