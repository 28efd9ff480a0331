/* The look at a heap of format 1 that comes before its migration. It writes nothing to the heap, so
 * one that cannot be migrated still opens in the release that made it. */
#ifndef SHM_MIGRATE_SURVEY_H
#define SHM_MIGRATE_SURVEY_H

#include "migrate/journal.h"

/* Fills in the journal. ENOSPC if the record space has no room for the new tables. */
int survey_plan(const struct heap *heap, struct journal *journal);

/* EUCLEAN if the heap has damage that would make the migration free pages that are in use. */
int survey_check(const struct heap *heap, const struct journal *journal);

#endif
