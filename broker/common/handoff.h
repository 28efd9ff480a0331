/* What passes between the keeper and its broker.
 *
 * The broker is always a fresh exec of shmd, and after `shmctl restart` it may be a later release
 * than its keeper. Releases must therefore agree on the variable and the messages here. */
#ifndef SHM_BROKER_COMMON_HANDOFF_H
#define SHM_BROKER_COMMON_HANDOFF_H

#include <limits.h>
#include <stdbool.h>

#include "broker/common/listener.h"

/* Why a broker is being started. */
enum start_reason {
    START_FIRST,       /* this shmd has not served yet; if the broker fails, so does shmd */
    START_REPLACEMENT, /* its predecessor died */
    START_UPGRADE      /* `shmctl restart`; if it fails, the previous program is run again */
};

/* Everything that must outlive one broker and reach the next. */
struct handoff {
    struct listener listener;
    int heap;    /* -1 until there is one */
    int control; /* this side's end of the socket between keeper and broker */
    enum start_reason reason;
    bool has_command;       /* the heap is private to `shmd -- COMMAND` */
    char program[PATH_MAX]; /* where shmd was started from */
};

/* Call this before an exec. It clears close-on-exec on the descriptors, and describes the handoff
 * in the environment. */
int handoff_export(const struct handoff *handoff);

/* Returns true, and fills in `handoff`, if a keeper started this process as its broker. */
bool handoff_import(struct handoff *handoff);

/* From the broker to the keeper. A comment that names a file says which descriptor the message
 * carries. New messages go at the end, and a keeper ignores those that it does not know. */
enum keeper_message {
    KEEPER_CLOSED = -1,
    KEEPER_NONE,
    KEEPER_HEAP,     /* the heap, before any client gets it */
    KEEPER_READY,    /* clients can attach */
    KEEPER_STOP,     /* the connection to answer once shmd has stopped, if any */
    KEEPER_RESTART,  /* the connection to answer once the next broker is ready */
    KEEPER_RELIEVE,  /* never sent: the connection of a new shmd, to a broker with no keeper */
    KEEPER_SYNCING,  /* the backing file is being written out, which may take any time */
    KEEPER_LOCK,     /* the lock file, made again after its removal */
    KEEPER_LISTENER, /* the listening socket, likewise */
    KEEPER_REOPEN,   /* the log or the spare clients file was made again */
};

int keeper_message_send(int control, enum keeper_message message, int fd);

/* Never blocks. `*fd` is -1 if none came. */
enum keeper_message keeper_message_receive(int control, int *fd);

#endif
