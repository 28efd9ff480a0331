/* Makes a new heap. */
#ifndef SHM_BROKER_HEAPFILE_CREATE_H
#define SHM_BROKER_HEAPFILE_CREATE_H

#include "broker/common/options.h"

/* A descriptor of a formatted heap: a sealed memfd, or the backing file, which must not exist. */
int create_heap(const struct options *options);

/* The heap_config.huge_page_limit that suits the options and this machine. */
uint64_t create_huge_page_limit(const struct options *options);

#endif
