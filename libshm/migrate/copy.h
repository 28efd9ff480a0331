/* A private, migrated copy of an older heap, for a reader that must leave the file as it is. */
#ifndef SHM_MIGRATE_COPY_H
#define SHM_MIGRATE_COPY_H

/* Returns a descriptor of a copy of the heap behind `fd`, in the present format. The clients that
 * are alive now count as alive in the copy for as long as this process runs. Damage is copied too,
 * for the verifier to find. EBUSY if the heap changes too fast to be copied. */
int migrated_copy(int fd);

#endif
