/* The broker: the process that admits clients and runs the upkeep thread. It can be killed at any
 * time. */
#ifndef SHM_BROKER_SERVER_BROKER_H
#define SHM_BROKER_SERVER_BROKER_H

#include "broker/common/handoff.h"
#include "broker/common/options.h"

/* A request that only a keeper can carry out, received by a broker whose keeper has died. */
struct pending_request {
    enum keeper_message message; /* KEEPER_NONE if there is nothing */
    int asker;                   /* the connection to answer, or -1 */
};

/* Serves until told to leave, and gives an exit status. */
int broker_run(const struct options *options, struct handoff *handoff,
               struct pending_request *pending);

#endif
