/* The writers that keep a heap of format 1 from being migrated. */
#ifndef SHM_MIGRATE_WRITERS_H
#define SHM_MIGRATE_WRITERS_H

#include <stdbool.h>
#include <stdint.h>

#define ADVICE_FOR_RESTART "the old broker serves on, so end them and run `shmctl restart` again"

/* The id of the client in a slot of the heap behind `fd` if it is alive, and otherwise 0. */
uint32_t old_writer_in_slot(int fd, uint32_t slot);

/* EBUSY if the heap has writers. The error names them, and ends with `advice`. `has_unlisted` says
 * that the caller knows of one, which may have no slot yet. */
int old_writers_refuse(int fd, bool has_unlisted, const char *advice);

#endif
