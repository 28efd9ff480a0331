/* The header of a heap that is being migrated. */
#ifndef SHM_MIGRATE_HEADER_H
#define SHM_MIGRATE_HEADER_H

#include "migrate/journal.h"

/* Lays the header out afresh from the journal's copy, with every lock free. */
void header_rewrite(struct heap *heap, const struct journal *journal);

#endif
