/* Checks of the tables of roots, finalizers and samples: their cells, and what their entries say.
 */
#include <string.h>

#include "heap/base/clients.h"
#include "heap/base/hash.h"
#include "heap/base/threads.h"
#include "heap/reach/roots.h"
#include "heap/table/table.h"
#include "inspect/examine.h"
#include "inspect/records.h"

static const char *const entry_names[TABLES] = {
    [TABLE_ROOTS] = "root",
    [TABLE_FINALIZERS] = "finalizer",
    [TABLE_SAMPLES] = "sample",
};

/* ---- What entries say. Each function returns what is wrong, or NULL. ---- */

static bool is_channel(struct verifier *verifier, shm_ref ref)
{
    struct object object;
    return mirror_object(&verifier->mirror, ref, &object) == SHM_LIFETIME_CHANNEL;
}

/* Once a finalizer has been sent, it no longer keeps its channel. */
static const char *finalizer_fault(struct verifier *verifier, shm_ref ref,
                                   const struct table_entry *entry)
{
    struct object object;
    shm_ref due = entry->detail & ~(uint64_t)FINALIZER_SENT;
    if (!lifetime_is_collected(mirror_object(&verifier->mirror, ref, &object)))
        return "is for no collected object";
    if (!due && (!entry->value || entry->detail))
        return "is neither armed nor due";
    if ((entry->value && !is_channel(verifier, entry->value)) ||
        (due && due == entry->detail && !is_channel(verifier, due)))
        return "names something that is no channel";
    return reference_fault(verifier, ref) ? "is for an object that is about to be swept" : NULL;
}

static const char *sample_fault(struct verifier *verifier, shm_ref ref,
                                const struct table_entry *entry)
{
    struct object object;
    if (mirror_object(&verifier->mirror, ref, &object) == SHM_LIFETIME_NONE)
        return "is for no object";
    if (object.view.kind != SPAN_SMALL || (object.state & ~SLOT_IN_TRANSACTION) == SLOT_MANUAL)
        return "is for an object that is not sampled";
    if (entry->value < object.size || entry->value > INT64_MAX)
        return "stands for an impossible number of bytes";
    if (entry->detail > UINT32_MAX || !mirror_site(&verifier->mirror, (uint32_t)entry->detail))
        return "names a record that is not a site";
    return NULL;
}

static bool check_special(struct verifier *verifier, uint64_t index,
                          const struct table_entry *entry)
{
    shm_ref ref;
    memcpy(&ref, entry->key, sizeof ref);
    const char *what = entry->table == TABLE_FINALIZERS ? finalizer_fault(verifier, ref, entry)
                                                        : sample_fault(verifier, ref, entry);
    return !what ||
           fault(verifier,
                 "%s cell %" PRIu64 ": its entry for %#" PRIx64 " (%#" PRIx64 ", %#" PRIx64 ") %s",
                 entry_names[entry->table], index, ref, entry->value, entry->detail, what);
}

static bool check_root(struct verifier *verifier, uint64_t index, const struct table_entry *entry)
{
    const char *what = root_has_expired(verifier->live, entry->detail)
                           ? NULL
                           : reference_fault(verifier, entry->value);
    return !what || fault(verifier, "root cell %" PRIu64 ": its value is %#" PRIx64 ", %s", index,
                          entry->value, what);
}

/* ---- Entries ---- */

/* The entry in a record, with its key fetched, or NULL. */
static const struct table_entry *entry_at(struct verifier *verifier, uint32_t record)
{
    const struct table_entry *entry =
        allocated_record(verifier, record, RECORD_ENTRY, sizeof *entry);
    if (!entry || entry->length == 0)
        return NULL;
    return allocated_record(verifier, record, RECORD_ENTRY, sizeof *entry + entry->length + 1);
}

static bool key_is_whole(const struct table_entry *entry)
{
    size_t length =
        entry->table == TABLE_ROOTS ? strnlen(entry->key, entry->length) : sizeof(shm_ref);
    return length == entry->length && entry->key[length] == '\0' &&
           entry->hash == (uint32_t)hash_bytes(entry->key, length);
}

/* Without these, an entry would never be freed. */
static bool is_labelled(const struct verifier *verifier, const struct table_entry *entry)
{
    return entry->table < TABLES && entry->maker < heap_thread_count(verifier->heap);
}

bool check_loose_entry(struct verifier *verifier, uint32_t record)
{
    const struct table_entry *entry = entry_at(verifier, record);
    return (entry && is_labelled(verifier, entry) && key_is_whole(entry)) ||
           fault(verifier, "record %u: it is lost: allocated for an entry, and is none", record);
}

/* ---- Cells ---- */

/* A table that is not a whole, allocated run has no cells to look at. */
static struct table_view sound_table(struct verifier *verifier, enum table_id id)
{
    struct table_view table = table_view(verifier->heap, id);
    uint32_t record = table_cell_record(table.word);
    if (!table.cells || !allocated_record(verifier, record, RECORD_CELLS, 0) ||
        record_page_of(verifier->heap, record)->pages * PAGE_BYTES != table.size * sizeof(uint64_t))
        table.size = 0;
    return table;
}

/* A table stays frozen, in whole or in part, if its rebuilding was cut short. */
static uint64_t cell_of(struct verifier *verifier, const struct table_view *table, uint64_t index)
{
    return *LOOK(verifier, &table->cells[index & (table->size - 1)]) & ~TABLE_CELL_FROZEN;
}

static bool check_table(struct verifier *verifier, uint64_t id)
{
    struct table_view table = sound_table(verifier, (enum table_id)id);
    if (table.word == 0)
        return true;
    if (table.size == 0)
        return fault(verifier, "%ss: %#" PRIx64 " does not name a table", entry_names[id],
                     table.word);
    for (enum table_id other = 0; other < TABLES; other++)
        if (other < id && table_view(verifier->heap, other).cells == table.cells)
            return fault(verifier, "%ss: their table is that of the %ss too", entry_names[id],
                         entry_names[other]);
    return true;
}

/* A search for the entry's key must end at this very cell. */
static bool check_can_be_found(struct verifier *verifier, const struct table_view *table,
                               uint64_t index, const struct table_entry *entry)
{
    const char *name = entry_names[entry->table];
    for (uint64_t at = entry->hash; (at & (table->size - 1)) != index; at++) {
        uint64_t cell = cell_of(verifier, table, at);
        const struct table_entry *other = entry_at(verifier, table_cell_record(cell));
        if (cell == 0)
            return fault(verifier, "%s cell %" PRIu64 ": a search stops short of it", name, index);
        if (other && other->length == entry->length &&
            memcmp(other->key, entry->key, entry->length) == 0)
            return fault(verifier, "%s cell %" PRIu64 ": an earlier cell has its key", name, index);
    }
    return true;
}

static bool check_cell(struct verifier *verifier, uint64_t index)
{
    const char *name = entry_names[verifier->table];
    struct table_view table = sound_table(verifier, verifier->table);
    uint64_t cell = index < table.size ? cell_of(verifier, &table, index) : 0;
    uint32_t record = table_cell_record(cell);
    if (record == 0)
        return true;
    const struct table_entry *entry = entry_at(verifier, record);
    if (!entry || entry->table != verifier->table || !is_labelled(verifier, entry))
        return fault(verifier, "%s cell %" PRIu64 ": %#" PRIx64 " does not name a %s's record",
                     name, index, cell, name);
    verifier->claims[record] = CLAIMED;
    if (!key_is_whole(entry))
        return fault(verifier, "%s cell %" PRIu64 ": its key does not match its length or hash",
                     name, index);
    return (entry->table == TABLE_ROOTS ? check_root : check_special)(verifier, index, entry) &&
           check_can_be_found(verifier, &table, index, entry);
}

static void claim(struct verifier *verifier, uint32_t record)
{
    if (record / RECORDS_PER_PAGE < verifier->heap->records.end)
        verifier->claims[record] = CLAIMED;
}

static void claim_pins(struct verifier *verifier, const struct thread *thread)
{
    LOOK(verifier, client_record(verifier->heap, LOOK(verifier, thread)->client));
    for (unsigned i = 0; i < PINS && thread_is_attached(verifier->heap, thread); i++)
        claim(verifier, thread->pins[i]);
}

void claim_records_of_tables(struct verifier *verifier)
{
    for (uint32_t thread = 0; thread < heap_thread_count(verifier->heap); thread++)
        claim_pins(verifier, &verifier->heap->threads[thread]);
    for (enum table_id id = 0; id < TABLES; id++) {
        struct table_view table = sound_table(verifier, id);
        claim(verifier, table_cell_record(table.word));
        for (uint64_t index = 0; index < table.size; index++)
            claim(verifier, table_cell_record(cell_of(verifier, &table, index)));
    }
}

void verify_tables(struct verifier *verifier)
{
    examine_below(verifier, check_table, TABLES);
    for (verifier->table = 0; verifier->table < TABLES; verifier->table++)
        examine_below(verifier, check_cell, sound_table(verifier, verifier->table).size);
}
