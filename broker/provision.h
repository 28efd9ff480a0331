/* Makes a new heap. */
#ifndef SHM_BROKER_PROVISION_H
#define SHM_BROKER_PROVISION_H

#include "broker/options.h"

/* A descriptor of a formatted heap: a sealed memfd, or the backing file, which must not exist. */
int provision_heap(const struct options *options);

#endif
