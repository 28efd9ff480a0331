/* The order of a migration, and its commit points. */
#include "migrate/migrate.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "heap/base/hash.h"
#include "heap/page/pagealloc.h"
#include "migrate/header.h"
#include "migrate/rebuild.h"
#include "migrate/rollback.h"
#include "migrate/specials.h"
#include "migrate/survey.h"
#include "os/error.h"
#include "os/mem.h"

enum stage { STAGE_ROLL_BACK, STAGE_CONVERT, STAGE_REBUILD, STAGES };

static void run_stage(struct heap *heap, const struct journal *journal, enum stage stage)
{
    if (stage == STAGE_ROLL_BACK) {
        rollback_tables(heap, journal);
        specials_save(heap, journal);
    } else if (stage == STAGE_CONVERT) {
        header_rewrite(heap, journal);
        specials_convert(heap, journal);
    } else {
        rebuild_mheap(heap);
    }
}

static uint64_t journal_checksum(const struct journal *journal)
{
    size_t from = offsetof(struct journal, opened);
    return hash_bytes((const char *)journal + from, sizeof *journal - from);
}

static int write_failed(void)
{
    return error_from_errno("cannot write the heap's file while migrating it from format 1");
}

/* Reaches the disk after everything that was written before it, and before anything later. A kill
 * cannot divide a write that lies within one page. */
static int commit(const struct heap *heap, const void *data, size_t bytes, uint64_t offset)
{
    if (fdatasync(heap->fd) < 0 || pwrite(heap->fd, data, bytes, (off_t)offset) != (ssize_t)bytes ||
        fdatasync(heap->fd) < 0)
        return write_failed();
    return 0;
}

static int commit_identity(const struct heap *heap, uint32_t migrating)
{
    struct identity identity = heap->header->identity;
    identity.version = FORMAT_VERSION;
    identity.flags = (identity.flags & ~(uint32_t)HEAP_MIGRATING) | migrating;
    identity.checksum = identity_checksum(&identity);
    return commit(heap, &identity, sizeof identity, 0);
}

/* Allocates the pages that format 1 did not use, so that a lack of memory is an error now and not
 * SIGBUS later. */
static int allocate_new_pages(const struct heap *heap, const struct journal *journal)
{
    bool done = fallocate(heap->fd, 0, 0, sizeof(struct heap_header)) == 0;
    for (enum table_id table = 0; done && table < TABLES; table++) {
        struct cells_plan plan = journal->cells[table];
        done =
            !plan.page || fallocate(heap->fd, 0, (off_t)pagealloc_offset(&heap->records, plan.page),
                                    (off_t)(cells_plan_pages(plan) * PAGE_BYTES)) == 0;
    }
    return done || errno == EOPNOTSUPP ? 0 : write_failed();
}

static int begin(const struct heap *heap, struct journal *journal)
{
    if (survey_plan(heap, journal) < 0 || allocate_new_pages(heap, journal) < 0)
        return -1;
    journal->checksum = journal_checksum(journal);
    if (commit(heap, journal, sizeof *journal, JOURNAL_OFFSET) < 0)
        return -1;
    /* Commit point. Killed before it, the heap is still one of format 1. */
    return commit_identity(heap, HEAP_MIGRATING);
}

static int resume(const struct heap *heap, struct journal *journal)
{
    if (pread(heap->fd, journal, sizeof *journal, JOURNAL_OFFSET) != sizeof *journal)
        return error_from_errno("cannot read the journal of the heap's migration");
    if (journal->checksum != journal_checksum(journal) || journal->stages_done > STAGES)
        return error_set(EUCLEAN, "the heap's migration from format 1 was interrupted, and its "
                                  "journal is damaged; restore the heap or start a new one");
    return 0;
}

static bool has_begun(const struct heap *heap)
{
    return heap->header->identity.flags & HEAP_MIGRATING;
}

static int migrate(struct heap *heap)
{
    struct journal journal;
    if ((has_begun(heap) ? resume(heap, &journal) : begin(heap, &journal)) < 0)
        return -1;
    while (journal.stages_done < STAGES) {
        run_stage(heap, &journal, (enum stage)journal.stages_done++);
        if (commit(heap, &journal.stages_done, sizeof journal.stages_done, JOURNAL_OFFSET) < 0)
            return -1;
    }
    /* Commit point. Killed after it, the journal stays in the gap, where nothing reads it. */
    if (commit_identity(heap, 0) < 0)
        return -1;
    if (!heap->file_backed)
        mem_unused(heap->fd, JOURNAL_OFFSET, JOURNAL_ROOM);
    return 0;
}

static int check(struct heap *heap)
{
    struct journal journal;
    if (has_begun(heap))
        return resume(heap, &journal);
    return survey_plan(heap, &journal) < 0 ? -1 : survey_check(heap, &journal);
}

static int with_old_heap(int fd, unsigned flags, int (*action)(struct heap *heap))
{
    struct heap heap;
    if (!migration_is_needed(fd))
        return 0;
    if (heap_open(&heap, fd, flags | HEAP_ANY_FORMAT) < 0)
        return -1;
    int result = action(&heap);
    mem_unmap(heap.base, heap.bytes);
    return result;
}

bool migration_is_needed(int fd)
{
    struct identity identity;
    return heap_identify(fd, &identity) == 0 && !identity_is_current(&identity);
}

int migration_check(int fd)
{
    return with_old_heap(fd, HEAP_READ_ONLY, check);
}

int migration_run(int fd)
{
    return with_old_heap(fd, HEAP_WRITABLE, migrate);
}
