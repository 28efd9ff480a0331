/* A heap kept in a file. */
#ifndef SHM_BROKER_HEAPFILE_BACKING_H
#define SHM_BROKER_HEAPFILE_BACKING_H

#include "heap/base/heap.h"

/* Opens an existing file and checks that it is a whole heap, writing nothing. ENOENT if absent. */
int backing_open(const char *path);

/* Creates the file atomically: it appears whole or not at all, and never replaces another file. */
int backing_create(const char *path, const struct heap_config *config);

/* EUCLEAN if the machine went down while the file was in use. */
int backing_check_clean(int fd, const char *path);

/* Before anyone writes: allocates every block, and durably marks the file as in use. */
int backing_begin_use(int fd, const char *path);

/* After the last writer has gone: writes the heap out, then durably marks it clean. */
int backing_end_use(int fd, const char *path);

#endif
