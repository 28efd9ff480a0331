/* What a migration keeps in the gap before the objects while it runs. */
#ifndef SHM_MIGRATE_JOURNAL_H
#define SHM_MIGRATE_JOURNAL_H

#include "heap/base/heap.h"
#include "migrate/format1.h"

#define JOURNAL_OFFSET ((uint64_t)2560 << 10)
#define JOURNAL_ROOM ((uint64_t)64 << 10) /* whole kernel pages, so that it can be punched */

/* Where the cells of a new table will lie. */
struct cells_plan {
    uint32_t page; /* of the record space, or 0 if the table has no entry */
    uint32_t log;  /* of the number of cells */
};

/* Only `stages_done` changes once the migration has begun. */
struct journal {
    uint64_t stages_done;
    uint64_t checksum; /* of the rest */
    uint32_t opened[SPACES];
    struct cells_plan cells[TABLES];
    struct v1_header old; /* as a rollback would leave it, but with its undo log */
};

static inline uint32_t cells_plan_pages(struct cells_plan plan)
{
    return (uint32_t)((sizeof(uint64_t) << plan.log) / PAGE_BYTES);
}

#endif
