/* Converting specials. */
#include "migrate/specials.h"

#include <string.h>

#include "heap/base/gc.h"
#include "heap/base/hash.h"
#include "heap/span/object.h"
#include "heap/table/table.h"

/* An entry takes the first half of the record, and one byte of the copy's `next` for its NUL. */
_Static_assert(sizeof(struct table_entry) + sizeof(shm_ref) == sizeof(struct v1_special), "halves");

/* The first special after `record`, or 0. */
static uint32_t next_special(const struct heap *heap, const struct journal *journal,
                             uint32_t record)
{
    uint64_t end = (uint64_t)journal->opened[SPACE_RECORDS] * RECORDS_PER_PAGE;
    for (record = max_u32(record + 1, RECORDS_PER_PAGE); record < end; record++) {
        const struct record_page *page = record_page_of(heap, record);
        if (page->kind != V1_RECORD_SPECIAL)
            record |= RECORDS_PER_PAGE - 1;
        else if (page->used[record % RECORDS_PER_PAGE / 64] >> record % 64 & 1)
            return record;
    }
    return 0;
}

static void *bytes_of(const struct heap *heap, uint32_t record)
{
    return heap->base + record_offset(heap, record);
}

void specials_save(struct heap *heap, const struct journal *journal)
{
    for (uint32_t record = 0; (record = next_special(heap, journal, record));) {
        struct v1_special *halves = bytes_of(heap, record);
        halves[1] = halves[0];
    }
}

/* Format 1 dropped the specials of garbage as it swept. Now they must be gone before the sweep. */
static bool survives(const struct heap *heap, shm_ref ref)
{
    struct object object;
    enum shm_lifetime lifetime = object_find(heap, ref, &object);
    if (lifetime_is_collected(lifetime) && gc_phase(gc_state(heap)) == GC_SWEEP)
        return gc_is_black(object.state, gc_state(heap));
    return lifetime != SHM_LIFETIME_NONE;
}

static void make_empty_table(struct heap *heap, enum table_id table, struct cells_plan plan)
{
    uint32_t record = plan.page * RECORDS_PER_PAGE;
    if (!record)
        return;
    memset(bytes_of(heap, record), 0, cells_plan_pages(plan) * PAGE_BYTES);
    heap->record_pages[plan.page] =
        (struct record_page){.kind = RECORD_CELLS, .pages = cells_plan_pages(plan)};
    heap->header->tables[table].cells = (uint64_t)plan.log << TABLE_SIZE_SHIFT | record;
}

/* The object's entry. If it has none, `record` becomes one. NULL only if the heap is damaged. */
static struct table_entry *entry_for(struct heap *heap, enum table_id table, shm_ref object,
                                     uint32_t record)
{
    struct table *shared = &heap->header->tables[table];
    struct table_view view = table_view(heap, table);
    uint32_t hash = (uint32_t)hash_bytes((const char *)&object, sizeof object);
    if (shared->cells_used >= view.size)
        return NULL;
    uint64_t at = hash & (view.size - 1);
    for (; view.cells[at] != 0; at = (at + 1) & (view.size - 1)) {
        struct table_entry *entry = bytes_of(heap, table_cell_record(view.cells[at]));
        if (memcmp(entry->key, &object, sizeof object) == 0)
            return entry;
    }
    struct table_entry *entry = bytes_of(heap, record);
    *entry = (struct table_entry){.hash = hash, .length = sizeof object, .table = (uint8_t)table};
    memcpy(entry->key, &object, sizeof object);
    entry->key[sizeof object] = '\0';
    view.cells[at] = (uint64_t)++shared->stamp << 32 | record;
    shared->cells_used++;
    return entry;
}

/* An object could have several finalizers that were due, and now has at most one. One more that has
 * yet to be sent is armed again, so it is sent when the object is next found unreachable. */
static void add_to_entry(struct table_entry *entry, const struct v1_special *special)
{
    if (special->kind == V1_SAMPLE) {
        entry->value = special->value;
        entry->detail = special->site;
    } else if (special->kind == V1_FINALIZER_SENT) {
        entry->detail = special->value | FINALIZER_SENT;
    } else if (special->kind == V1_FINALIZER_ARMED || (entry->detail && !entry->value)) {
        entry->value = special->value;
    } else {
        entry->detail = special->value;
    }
}

static void convert_kind(struct heap *heap, const struct journal *journal,
                         enum v1_special_kind kind)
{
    enum table_id table = kind == V1_SAMPLE ? TABLE_SAMPLES : TABLE_FINALIZERS;
    for (uint32_t record = 0; (record = next_special(heap, journal, record));) {
        struct v1_special special = ((const struct v1_special *)bytes_of(heap, record))[1];
        struct table_entry *entry = special.kind == kind && survives(heap, special.object)
                                        ? entry_for(heap, table, special.object, record)
                                        : NULL;
        if (entry)
            add_to_entry(entry, &special);
    }
}

void specials_convert(struct heap *heap, const struct journal *journal)
{
    make_empty_table(heap, TABLE_FINALIZERS, journal->cells[TABLE_FINALIZERS]);
    make_empty_table(heap, TABLE_SAMPLES, journal->cells[TABLE_SAMPLES]);
    convert_kind(heap, journal, V1_SAMPLE);
    convert_kind(heap, journal, V1_FINALIZER_ARMED);
    convert_kind(heap, journal, V1_FINALIZER_SENT);
    convert_kind(heap, journal, V1_FINALIZER_READY); /* last, for add_to_entry */
}
