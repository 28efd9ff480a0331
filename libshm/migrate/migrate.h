/* The migration of a heap from format 1 to the present one, in place.
 *
 * No object moves, so every ref keeps its meaning. The migration first saves the old header in a
 * journal, and then marks the identity, from which point release 1.0 refuses the file. The stages
 * follow. None of them overwrites what it needs in order to run again, and the file is synced
 * before and after the journal counts each as done. So after a kill at any instruction, or a power
 * cut, the next call repeats one stage and goes on. */
#ifndef SHM_MIGRATE_MIGRATE_H
#define SHM_MIGRATE_MIGRATE_H

#include <stdbool.h>

/* True if `fd` is a heap of format 1, or one whose migration is unfinished. */
bool migration_is_needed(int fd);

/* Fails, having written nothing, if the heap is too damaged or too full to be migrated. */
int migration_check(int fd);

/* Begins or resumes the migration, if it is needed. No other process may be writing to the heap. */
int migration_run(int fd);

#endif
