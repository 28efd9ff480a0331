/* Turns the specials of format 1 into entries of tables, each in the record that it has. */
#ifndef SHM_MIGRATE_SPECIALS_H
#define SHM_MIGRATE_SPECIALS_H

#include "migrate/journal.h"

/* Copies each special into the unused half of its record. */
void specials_save(struct heap *heap, const struct journal *journal);

/* Builds the tables of finalizers and samples from those copies, once the header is rewritten. A
 * record that is no longer needed is left out of the tables, and stays allocated. */
void specials_convert(struct heap *heap, const struct journal *journal);

#endif
