/* Checks of the roots: their table, their records, and the records in doubt. */
#include <string.h>

#include "heap/hash.h"
#include "heap/heap_clock.h"
#include "heap/lock.h"
#include "heap/roots.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static bool is_table_record(struct verifier *verifier, uint32_t record, uint64_t bytes)
{
    return allocated_record(verifier, record, RECORD_ROOT_TABLE, bytes) != NULL;
}

/* A table that is not a whole, allocated run has no cells to look at. */
static struct root_table sound_table(struct verifier *verifier)
{
    struct root_table table = roots_table(verifier->heap);
    uint32_t record = (uint32_t)table.word;
    if (!table.cells || !is_table_record(verifier, record, 0) ||
        record_page_of(verifier->heap, record)->pages * PAGE_BYTES != table.size * sizeof(uint64_t))
        table.size = 0;
    return table;
}

static uint64_t cell_of(struct verifier *verifier, const struct root_table *table, uint64_t index)
{
    return *LOOK(verifier, &table->cells[index & (table->size - 1)]);
}

static bool check_table(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    struct root_table table = sound_table(verifier);
    return table.word == 0 || table.size > 0 ||
           fault(verifier, "roots: %#" PRIx64 " does not name a table of roots", table.word);
}

static bool check_doubt(struct verifier *verifier, uint64_t place)
{
    const struct roots *roots = &verifier->heap->header->roots;
    uint32_t record = roots->in_doubt[place];
    if (record == 0)
        return true;
    if (!is_table_record(verifier, record, 0) &&
        !allocated_record(verifier, record, RECORD_ROOT, 0))
        return fault(verifier, "roots: record %u is in doubt, but is no root or table", record);
    return !verifier->strict || lock_holder(&roots->lock) ||
           fault(verifier, "roots: record %u has been left in doubt", record);
}

/* The root that a cell names, with its name fetched, or NULL. */
static const struct root *root_of(struct verifier *verifier, uint64_t cell)
{
    const struct root *root = allocated_record(verifier, (uint32_t)cell, RECORD_ROOT, sizeof *root);
    if (!root || root->length == 0 || root->length > SHM_ROOT_NAME_MAX)
        return NULL;
    return allocated_record(verifier, (uint32_t)cell, RECORD_ROOT, sizeof *root + root->length + 1);
}

/* A search for the root's name must end at this very cell. */
static bool check_can_be_found(struct verifier *verifier, const struct root_table *table,
                               uint64_t index, const struct root *root)
{
    for (uint64_t at = root->hash; (at & (table->size - 1)) != index; at++) {
        uint64_t cell = cell_of(verifier, table, at);
        const struct root *other = root_of(verifier, cell);
        if (cell == 0)
            return fault(verifier, "root cell %" PRIu64 ": a search stops short of it", index);
        if (other && other->length == root->length &&
            memcmp(other->name, root->name, root->length) == 0)
            return fault(verifier, "root cell %" PRIu64 ": an earlier cell has its name", index);
    }
    return true;
}

static bool check_cell(struct verifier *verifier, uint64_t index)
{
    struct root_table table = sound_table(verifier);
    uint64_t cell = index < table.size ? cell_of(verifier, &table, index) : 0;
    if (cell == 0 || cell == ROOT_TOMBSTONE)
        return true;
    const struct root *root = root_of(verifier, cell);
    if (!root)
        return fault(verifier, "root cell %" PRIu64 ": %#" PRIx64 " does not name a root's record",
                     index, cell);
    verifier->claims[(uint32_t)cell] = CLAIMED;
    if (strnlen(root->name, root->length + 1) != root->length ||
        root->hash != (uint32_t)hash_bytes(root->name, root->length))
        return fault(verifier, "root cell %" PRIu64 ": its name does not match its length or hash",
                     index);
    const char *what = heap_clock_passed(verifier->live, root->expires_at)
                           ? NULL
                           : reference_fault(verifier, root->value);
    if (what)
        return fault(verifier, "root cell %" PRIu64 ": its value is %#" PRIx64 ", %s", index,
                     (uint64_t)root->value, what);
    return check_can_be_found(verifier, &table, index, root);
}

static void claim(struct verifier *verifier, uint32_t record)
{
    if (record / RECORDS_PER_PAGE < verifier->heap->records.end)
        verifier->claims[record] = CLAIMED;
}

void claim_records_of_roots(struct verifier *verifier)
{
    const struct roots *roots = &verifier->heap->header->roots;
    struct root_table table = sound_table(verifier);
    claim(verifier, (uint32_t)table.word);
    claim(verifier, roots->in_doubt[0]);
    claim(verifier, roots->in_doubt[1]);
    for (uint64_t index = 0; index < table.size; index++)
        claim(verifier, (uint32_t)cell_of(verifier, &table, index));
}

void verify_roots(struct verifier *verifier)
{
    examine(verifier, check_table, 0);
    examine(verifier, check_doubt, 0);
    examine(verifier, check_doubt, 1);
    uint64_t size = sound_table(verifier).size;
    for (uint64_t index = 0; index < size; index++)
        examine(verifier, check_cell, index);
}
