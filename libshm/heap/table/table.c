/* The heap's hash tables. */
#include "heap/table/table.h"

#include "heap/base/clients.h"
#include "heap/base/hash.h"
#include "heap/base/threads.h"
#include "heap/page/fixalloc.h"

enum { SMALLEST_TABLE_LOG = PAGE_SHIFT - 3, STAMP_SHIFT = 32 }; /* the smallest has one page */

/* ---- Reading ---- */

struct table_view table_view(const struct heap *heap, enum table_id table)
{
    /* Sequentially consistent, so that it comes after the store of a section, a hazard or a pin. */
    struct table_view view = {.table = table,
                              .word = atomic_load(&heap->header->tables[table].cells)};
    if (view.word == 0)
        return view;
    uint64_t log = view.word % ((uint64_t)1 << TABLE_STAMP_SHIFT) >> TABLE_SIZE_SHIFT;
    if (log < 32)
        view.cells = record_at(heap, table_cell_record(view.word), sizeof(uint64_t) << log);
    if (view.cells)
        view.size = (uint64_t)1 << log;
    else
        heap_damaged(heap, "a table is out of bounds");
    return view;
}

static uint64_t thawed(uint64_t cell)
{
    return cell & ~TABLE_CELL_FROZEN;
}

/* The entry in a record, and the length of its key; or NULL. Its memory may be being reused. */
static const struct table_entry *entry_in(const struct heap *heap, uint32_t record,
                                          uint32_t *length)
{
    const struct table_entry *entry = record_at(heap, record, sizeof *entry);
    *length = entry ? racy_load(&entry->length) : 0;
    return *length > 0 ? record_at(heap, record, sizeof *entry + *length + 1) : NULL;
}

static struct table_item item_of(const struct table_entry *entry, uint64_t cell)
{
    return (struct table_item){thawed(cell), racy_load(&entry->value), racy_load(&entry->detail)};
}

static bool has_key(const struct table_entry *entry, struct table_key key)
{
    for (uint32_t i = 0; i < key.length; i++)
        if (racy_load(&entry->key[i]) != key.bytes[i])
            return false;
    return true;
}

/* Two keys would have to share the fingerprint, and also meet in the same cells, to be confused.
 * Even then it would take a race between them to give one of them two entries. */
static uint64_t tombstone_of(uint64_t hash)
{
    return max_u64(hash >> STAMP_SHIFT, 1) << STAMP_SHIFT;
}

/* Where a search for a key ended. */
struct place {
    _Atomic uint64_t *cell; /* its entry, else its tombstone, else the empty cell; else NULL */
    uint64_t word;          /* what that cell held */
    struct table_item item;
};

/* The result counts only if the table is still current afterwards. */
static struct place search(const struct heap *heap, const struct table_view *view,
                           struct table_key key)
{
    uint64_t hash = hash_bytes(key.bytes, key.length);
    struct place vacancy = {0};
    for (uint64_t step = 0; step < view->size;) {
        _Atomic uint64_t *cell = &view->cells[(hash + step) & (view->size - 1)];
        struct place place = {cell, atomic_load(cell), {0}};
        if (thawed(place.word) == 0)
            return vacancy.cell ? vacancy : place;
        if (thawed(place.word) == tombstone_of(hash) && !vacancy.cell)
            vacancy = place;

        /* In a table that was freed, the word may name a page that no one may touch yet. */
        if (!table_is_current(heap, view))
            break;
        uint32_t length = 0;
        const struct table_entry *entry = entry_in(heap, table_cell_record(place.word), &length);
        if (entry && length == key.length && racy_load(&entry->hash) == (uint32_t)hash &&
            has_key(entry, key))
            place.item = item_of(entry, place.word);
        /* If the cell has changed, the record may have been reused while it was read. */
        if (load_acquire(cell) != place.word)
            continue;
        if (place.item.version)
            return place;
        step++;
    }
    return vacancy;
}

struct table_item table_get(const struct heap *heap, struct table_key key)
{
    for (;;) { /* again only when a writer has replaced the table */
        struct table_view view = table_view(heap, key.table);
        struct place place = search(heap, &view, key);
        if (table_is_current(heap, &view))
            return place.item;
    }
}

struct entry_copy {
    struct table_item item; /* its version is 0 if there was no entry to copy */
    uint32_t length;
    char key[TABLE_MAX_KEY + 1];
};

static void copy_entry(const struct heap *heap, uint64_t cell, struct entry_copy *copy)
{
    const struct table_entry *entry = entry_in(heap, table_cell_record(cell), &copy->length);
    copy->item = entry ? item_of(entry, cell) : (struct table_item){0};
    for (uint32_t i = 0; entry && i < copy->length; i++)
        copy->key[i] = racy_load(&entry->key[i]);
    copy->key[copy->length] = '\0';
}

void table_prefetch(const struct heap *heap, const struct table_view *view, uint64_t first,
                    uint64_t cells)
{
    for (; cells; cells &= cells - 1) {
        uint64_t index = (first + (uint64_t)__builtin_ctzll(cells)) & (view->size - 1);
        uint32_t record = table_cell_record(load_relaxed(&view->cells[index]));
        __builtin_prefetch(heap->base + record_offset(heap, record));
    }
}

bool table_visit_cell(const struct heap *heap, const struct table_view *view, uint64_t index,
                      table_visitor visit, void *context)
{
    _Atomic uint64_t *place = &view->cells[index & (view->size - 1)];
    for (uint64_t cell; table_cell_record(cell = load_acquire(place));) {
        if (!table_is_current(heap, view)) /* as in search */
            return false;
        struct entry_copy copy;
        copy_entry(heap, cell, &copy);
        bool stable = load_acquire(place) == cell;
        if (!table_is_current(heap, view))
            return false;
        if (!stable)
            continue;
        if (copy.item.version && (view->table == TABLE_ROOTS || copy.length == sizeof(uint64_t)))
            visit((struct table_key){view->table, copy.key, copy.length}, &copy.item, context);
        else
            heap_damaged(heap, "an entry of a table is impossible");
        break;
    }
    return true;
}

/* Of the TABLE_BATCH cells from `first`, those that have an entry and none of these flags. Full and
 * empty cells come in no order, so it has no branch on them. */
static uint64_t cells_to_visit(const struct table_view *view, uint64_t first, uint64_t flags,
                               uint64_t *skipped)
{
    uint64_t cells = 0, flagged = 0;
    for (unsigned i = 0; i < TABLE_BATCH && i < view->size; i++) {
        uint64_t cell = load_acquire(&view->cells[(first + i) & (view->size - 1)]);
        bool has_entry = table_cell_record(cell) != 0, has_flag = (cell & flags) != 0;
        cells |= (uint64_t)(has_entry & !has_flag) << i;
        flagged += has_entry & has_flag;
    }
    *skipped += flagged;
    return cells;
}

bool table_scan(const struct heap *heap, enum table_id table, struct table_cursor *cursor,
                table_visitor visit, void *context)
{
    struct table_view view = table_view(heap, table);
    uint64_t skipping = cursor->skips_plain ? TABLE_CELL_NO_DETAIL : 0;
    cursor->skipped = 0;
    for (uint64_t done = 0; done < view.size && !cursor->stop; done += TABLE_BATCH) {
        uint64_t first = cursor->cell, index = first;
        uint64_t cells = cells_to_visit(&view, first, skipping, &cursor->skipped);
        table_prefetch(heap, &view, first, cells);
        for (; cells && !cursor->stop; cells &= cells - 1) {
            index = first + (uint64_t)__builtin_ctzll(cells);
            if (!table_visit_cell(heap, &view, index, visit, context))
                return false;
        }
        cursor->cell = cursor->stop ? index + 1 : first + TABLE_BATCH;
    }
    return table_is_current(heap, &view);
}

bool table_each(const struct heap *heap, enum table_id table, table_visitor visit, void *context)
{
    return table_scan(heap, table, &(struct table_cursor){0}, visit, context);
}

/* ---- Freeing garbage ---- */

static bool has_pinned(const struct heap *heap, uint32_t thread, enum pin pin, uint32_t record)
{
    return atomic_load(&heap->threads[thread].pins[pin]) == record &&
           thread_is_attached(heap, &heap->threads[thread]);
}

static bool anyone_has_pinned(const struct heap *heap, enum pin pin, uint32_t record)
{
    for (uint32_t thread = 0, count = heap_thread_count(heap); thread < count; thread++)
        if (has_pinned(heap, thread, pin, record))
            return true;
    return false;
}

static bool cells_are_in_use(const struct heap *heap, uint32_t record)
{
    for (enum table_id table = 0; table < TABLES; table++)
        if (table_cell_record(atomic_load(&heap->header->tables[table].cells)) == record)
            return true;
    return false;
}

/* The checks follow the order of a record's life, so none can fall between two of its stages. */
static bool cells_are_garbage(const struct heap *heap, uint32_t record)
{
    return !anyone_has_pinned(heap, PIN_NEW_CELLS, record) && !cells_are_in_use(heap, record) &&
           !anyone_has_pinned(heap, PIN_CELLS, record);
}

enum entry_fate { ENTRY_KEPT, ENTRY_PINNED, ENTRY_GARBAGE };

static enum entry_fate fate_of_entry(const struct heap *heap, uint32_t record)
{
    uint32_t length = 0;
    const struct table_entry *entry = entry_in(heap, record, &length);
    uint32_t maker = entry ? racy_load(&entry->maker) : 0;
    enum table_id table = entry ? racy_load(&entry->table) : TABLES;
    if (table >= TABLES || maker >= heap_thread_count(heap))
        return ENTRY_KEPT;
    bool pinned = has_pinned(heap, maker, PIN_NEW_ENTRY, record);
    struct entry_copy copy;
    copy_entry(heap, record, &copy);
    struct table_key key = {table, copy.key, copy.length};
    if (table_cell_record(table_get(heap, key).version) == record)
        return ENTRY_KEPT;
    return pinned ? ENTRY_PINNED : ENTRY_GARBAGE;
}

static void leave_unfreed(struct heap *heap)
{
    if (!load_relaxed(&heap->header->mheap.unfreed_records))
        atomic_store(&heap->header->mheap.unfreed_records, 1);
}

/* It decides under the lock, because a sweep may have freed the record first. A thread does not
 * look at what it unpins, so a record that is kept only by a pin is left for another sweep. */
static void free_entry(struct heap *heap, uint32_t record)
{
    struct shard_tx tx;
    if (!fixalloc_begin_with(heap, record, RECORD_ENTRY, &tx)) {
        if (record_size(heap, record, RECORD_ENTRY) > 0)
            leave_unfreed(heap);
        return;
    }
    enum entry_fate fate = fate_of_entry(heap, record);
    shard_tx_end(&tx, fate == ENTRY_GARBAGE && fixalloc_free(&tx, record));
    if (fate == ENTRY_PINNED)
        leave_unfreed(heap);
}

static void free_cells(struct heap *heap, uint32_t record)
{
    if (record && (!cells_are_garbage(heap, record) ||
                   !fixalloc_free_pages(heap, record, RECORD_CELLS, cells_are_garbage)))
        leave_unfreed(heap);
}

void tables_sweep(struct heap *heap)
{
    store_fenced(&heap->header->mheap.unfreed_records, 0);
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_CELLS, page + 1));) {
        uint32_t record = page * RECORDS_PER_PAGE;
        if (!cells_are_in_use(heap, record))
            free_cells(heap, record);
    }
    for (uint32_t page = 0; (page = record_next_page(heap, RECORD_ENTRY, page + 1));)
        for (uint32_t record = page * RECORDS_PER_PAGE; record < (page + 1) * RECORDS_PER_PAGE;
             record++)
            if (record_size(heap, record, RECORD_ENTRY) > 0 &&
                fate_of_entry(heap, record) != ENTRY_KEPT)
                free_entry(heap, record);
}

/* ---- Writing ---- */

struct writer {
    struct heap *heap;
    uint32_t thread;
    struct table_key key;
    struct table *table;
    struct table_view view; /* pinned */
};

static void pin(const struct writer *writer, enum pin which, uint32_t record)
{
    atomic_store(&writer->heap->threads[writer->thread].pins[which], record);
}

static void unpin(const struct writer *writer, enum pin which)
{
    store_release(&writer->heap->threads[writer->thread].pins[which], 0);
}

/* A stopped writer will store to its cell long afterwards, so that memory must not be reused. */
static void pin_table(struct writer *writer)
{
    do {
        writer->view = table_view(writer->heap, writer->key.table);
        pin(writer, PIN_CELLS, table_cell_record(writer->view.word));
    } while (!table_is_current(writer->heap, &writer->view));
}

static uint64_t next_stamp(struct table *table)
{
    return atomic_fetch_add(&table->stamp, 1) + 1U;
}

static uint32_t count_entries(const struct table_view *view)
{
    uint32_t count = 0;
    for (uint64_t i = 0; i < view->size; i++)
        count += table_cell_record(load_relaxed(&view->cells[i])) != 0;
    return count;
}

/* The size of a table that these entries would fill at most half of. */
static uint64_t log_for(uint32_t entries)
{
    uint64_t log = SMALLEST_TABLE_LOG;
    while ((uint64_t)1 << log < 2 * (uint64_t)entries)
        log++;
    return log;
}

static uint32_t pages_of(uint64_t cells)
{
    return (uint32_t)(cells >> SMALLEST_TABLE_LOG);
}

/* The entries may be freed meanwhile, but only once another copy has won. */
static void copy_cells(const struct heap *heap, const struct table_view *from,
                       _Atomic uint64_t *cells, uint64_t size)
{
    record_clear(cells, size * sizeof *cells);
    for (uint64_t i = 0, copied = 0; i < from->size && copied < size - 1; i++) {
        uint64_t cell = thawed(load_acquire(&from->cells[i]));
        if (i % TABLE_BATCH == 0)
            table_prefetch(heap, from, i, cells_to_visit(from, i, 0, &(uint64_t){0}));
        uint32_t length = 0;
        const struct table_entry *entry = entry_in(heap, table_cell_record(cell), &length);
        if (!entry)
            continue;
        uint64_t at = racy_load(&entry->hash) & (size - 1);
        while (load_relaxed(&cells[at]) != 0)
            at = (at + 1) & (size - 1);
        store_release(&cells[at], cell);
        copied++;
    }
}

/* Replaces the pinned table by one with no tombstones, unless another thread does so first. */
static bool rebuild(struct writer *writer)
{
    struct heap *heap = writer->heap;
    const struct table_view *old = &writer->view;
    for (uint64_t i = 0; i < old->size; i++)
        if (!(atomic_load(&old->cells[i]) & TABLE_CELL_FROZEN))
            atomic_fetch_or(&old->cells[i], TABLE_CELL_FROZEN);
    if (!table_is_current(heap, old))
        return true;

    uint32_t entries = count_entries(old);
    uint64_t log = log_for(entries);
    struct shard_tx tx;
    if (!shard_tx_begin(heap, &tx))
        return false;
    uint32_t record = fixalloc_alloc_cells(&tx, pages_of((uint64_t)1 << log));
    pin(writer, PIN_NEW_CELLS, record);
    if (!shard_tx_end(&tx, record != 0))
        return false;
    copy_cells(heap, old, record_at(heap, record, sizeof(uint64_t) << log), (uint64_t)1 << log);

    uint64_t expected = old->word;
    uint64_t word =
        next_stamp(writer->table) << TABLE_STAMP_SHIFT | log << TABLE_SIZE_SHIFT | record;
    /* Commit point. Pairs with the load in table_view. */
    bool won = atomic_compare_exchange_strong(&writer->table->cells, &expected, word);
    if (won)
        store_relaxed(&writer->table->cells_used, entries);
    unpin(writer, PIN_NEW_CELLS);
    unpin(writer, PIN_CELLS);
    if (!won)
        free_cells(heap, record);
    free_cells(heap, table_cell_record(old->word));
    return true;
}

/* Whether the table must be rebuilt before `place` can be written. */
static bool needs_rebuilding(const struct writer *writer, const struct place *place)
{
    return !place->cell || place->word & TABLE_CELL_FROZEN ||
           (place->word == 0 &&
            load_relaxed(&writer->table->cells_used) >= writer->view.size / 4 * 3);
}

/* Once a cell is frozen there is no way back, so a new key asks for the room beforehand. */
static bool has_room_to_rebuild(const struct writer *writer)
{
    uint32_t pages = pages_of((uint64_t)1 << log_for(count_entries(&writer->view)));
    uint32_t old_pages = pages_of(writer->view.size);
    return pages <= old_pages || pages_within_limit(writer->heap, pages - old_pages);
}

/* Stores `word` in the key's cell, if the key still has this version. */
static enum table_result swap_cell(struct writer *writer, uint64_t version, uint64_t word)
{
    for (;;) { /* again only when another writer has made progress, or after a rebuild */
        pin_table(writer);
        struct place place = search(writer->heap, &writer->view, writer->key);
        if (!table_is_current(writer->heap, &writer->view))
            continue;
        if (place.item.version != version)
            return TABLE_STALE;
        if (needs_rebuilding(writer, &place)) {
            if ((version == 0 && !has_room_to_rebuild(writer)) || !rebuild(writer))
                return TABLE_NO_MEMORY;
            continue;
        }
        if (place.word == 0)
            atomic_fetch_add(&writer->table->cells_used, 1);
        /* Commit point. Pairs with the loads in search and table_scan. */
        if (atomic_compare_exchange_strong(place.cell, &place.word, word))
            return TABLE_DONE;
    }
}

/* Makes an entry that is in no table yet, and pins it. Returns its record, or 0. */
static uint32_t make_entry(const struct writer *writer, const struct table_item *item)
{
    struct table_key key = writer->key;
    size_t bytes = sizeof(struct table_entry) + key.length + 1;
    struct shard_tx tx;
    if (!shard_tx_begin(writer->heap, &tx))
        return 0;
    uint32_t record =
        fixalloc_alloc(&tx, RECORD_ENTRY, bytes, item->version ? PAST_LIMIT : WITHIN_LIMIT);
    if (record) {
        struct table_entry *entry = record_at(writer->heap, record, bytes);
        pin(writer, PIN_NEW_ENTRY, record);
        racy_store(&entry->value, item->value);
        racy_store(&entry->detail, item->detail);
        racy_store(&entry->hash, (uint32_t)hash_bytes(key.bytes, key.length));
        racy_store(&entry->table, (uint8_t)key.table);
        racy_store(&entry->maker, (uint16_t)writer->thread);
        for (uint32_t i = 0; i < key.length; i++)
            racy_store(&entry->key[i], key.bytes[i]);
        racy_store(&entry->length, (uint8_t)key.length);
    }
    shard_tx_end(&tx, record != 0);
    return record;
}

enum table_result table_put(struct heap *heap, uint32_t thread, struct table_key key,
                            const struct table_item *item)
{
    struct writer writer = {heap, thread, key, &heap->header->tables[key.table], {0}};
    uint32_t record = make_entry(&writer, item);
    if (!record)
        return TABLE_NO_MEMORY;
    uint64_t cell = (next_stamp(writer.table) << STAMP_SHIFT & ~TABLE_CELL_NO_DETAIL) | record;
    enum table_result result =
        swap_cell(&writer, item->version, item->detail ? cell : cell | TABLE_CELL_NO_DETAIL);
    unpin(&writer, PIN_CELLS);
    unpin(&writer, PIN_NEW_ENTRY);
    uint32_t unused = result == TABLE_DONE ? table_cell_record(item->version) : record;
    if (unused)
        free_entry(heap, unused);
    return result;
}

enum table_result table_remove(struct heap *heap, uint32_t thread, struct table_key key,
                               uint64_t version)
{
    struct writer writer = {heap, thread, key, &heap->header->tables[key.table], {0}};
    if (version == 0)
        return table_get(heap, key).version ? TABLE_STALE : TABLE_DONE;
    enum table_result result =
        swap_cell(&writer, version, tombstone_of(hash_bytes(key.bytes, key.length)));
    unpin(&writer, PIN_CELLS);
    if (result == TABLE_DONE)
        free_entry(heap, table_cell_record(version));
    return result;
}
