/* What passes between the keeper and its broker.
 *
 * The broker is always a fresh exec of shmd, and after `shmctl restart` it may be a later release
 * than its keeper. Releases must therefore agree on the variable and the messages here. */
#ifndef SHM_BROKER_ESTATE_H
#define SHM_BROKER_ESTATE_H

#include <limits.h>
#include <stdbool.h>

#include "broker/claim.h"

/* Why a broker is being started. */
enum occasion {
    OCCASION_FIRST,       /* this shmd has not served yet; if the broker fails, so does shmd */
    OCCASION_REPLACEMENT, /* its predecessor died */
    OCCASION_UPGRADE      /* `shmctl restart`; if it fails, the previous program is run again */
};

/* All that must outlive a broker. */
struct estate {
    struct claim claim;
    int heap;    /* -1 until there is one */
    int control; /* this side's end of the socket between keeper and broker */
    enum occasion occasion;
    bool has_command;       /* the heap is private to `shmd -- COMMAND` */
    char program[PATH_MAX]; /* where shmd was started from */
};

/* Before an exec: lets the descriptors through, and describes the estate in the environment. */
int estate_bequeath(const struct estate *estate);

/* After an exec: whether this process is a broker, and if so its estate. */
bool estate_inherit(struct estate *estate);

/* From the broker to the keeper. Each message but CONTROL_READY carries a descriptor. */
enum control {
    CONTROL_CLOSED = -1,
    CONTROL_NONE,
    CONTROL_HEAP,    /* the heap, before any client gets it */
    CONTROL_READY,   /* clients can attach */
    CONTROL_STOP,    /* the connection to answer once shmd has stopped */
    CONTROL_RESTART, /* the connection to answer once the next broker is ready */
    CONTROL_RELIEVE, /* never sent: the connection of a new shmd, to a broker with no keeper */
};

int control_send(int control, enum control message, int fd);

/* Never blocks. `*fd` is -1 if none came. */
enum control control_receive(int control, int *fd);

#endif
