/* The broker: the process that admits clients and runs the steward. It can be killed at any time.
 */
#ifndef SHM_BROKER_BROKER_H
#define SHM_BROKER_BROKER_H

#include "broker/estate.h"
#include "broker/options.h"

/* What a broker that outlived its keeper was asked to do, and could not pass on. */
struct errand {
    enum control message; /* CONTROL_NONE if there is nothing */
    int asker;            /* the connection to answer, or -1 */
};

/* Serves until told to leave, and gives an exit status. */
int broker_run(const struct options *options, struct estate *estate, struct errand *errand);

#endif
