/* Removing the roots that have expired.
 *
 * A pass clears next_expiry before it reads any cell, and a client lowers it after it has changed
 * one. So either the pass sees the new root, or the client's request outlasts the pass. */
#include "broker/gc/expiry.h"

#include <stdlib.h>

#include "heap/base/clients.h"
#include "heap/base/heap_clock.h"
#include "heap/reach/roots.h"

/* A memo is made if one cell in this many has a root that can expire, and is kept down to half of
 * that. Fewer are as quick to read as the memo would be. */
enum { CELLS_PER_EXPIRING_ROOT = 16 };

struct remembered {
    uint64_t cell; /* as expiring_cell gives it */
    uint64_t expiry;
};

struct pass {
    struct heap *heap;
    uint64_t now;
    uint64_t last_moment; /* before the first of the remaining roots expires, or NEVER */
    uint64_t expiring;    /* how many roots can expire and remain */
    bool watches_owners;
    struct remembered *place; /* in the memo, of the cell that is being read; or NULL */
};

/* The cell, or 0 unless it has a root that can expire. Cells of each sort come in no order, so this
 * has no branch. */
static uint64_t expiring_cell(uint64_t cell)
{
    bool can_expire = (table_cell_record(cell) != 0) & !(cell & TABLE_CELL_NO_DETAIL);
    return cell & ~TABLE_CELL_FROZEN & -(uint64_t)can_expire;
}

void expiry_memo_forget(struct expiry_memo *memo)
{
    free(memo->cells);
    *memo = (struct expiry_memo){0};
}

static void fit_memo(struct expiry_memo *memo, const struct table_view *table)
{
    if (memo->size == table->size)
        return;
    expiry_memo_forget(memo);
    uint64_t expiring = 0;
    for (uint64_t i = 0; i < table->size; i++)
        expiring += expiring_cell(load_relaxed(&table->cells[i])) != 0;
    if (expiring > 0 && expiring >= table->size / CELLS_PER_EXPIRING_ROOT)
        memo->cells = calloc(table->size, sizeof *memo->cells);
    memo->size = memo->cells ? table->size : 0;
}

/* A client that leaves asks for a pass only if one is due within OWNER_CHECK_INTERVAL. So that one
 * is asked for before any owner is looked at. */
static bool owner_stays(struct pass *pass, uint32_t owner)
{
    if (!pass->watches_owners) {
        pass->watches_owners = true;
        roots_ask_for_pass(pass->heap, pass->now + OWNER_CHECK_INTERVAL);
        full_fence();
    }
    return client_is_attached(pass->heap, owner);
}

/* True if a root with this expiry, which may be 0, has not expired. */
static inline bool stays(struct pass *pass, uint64_t expiry)
{
    uint64_t last = expiry - 1; /* 0 becomes NEVER, which spares a branch */
    if (last < FIRST_EXPIRY_TIME - 1)
        return owner_stays(pass, root_owner(expiry));
    if (last < pass->now)
        return false;
    pass->last_moment = min_u64(pass->last_moment, last);
    return true;
}

static void keep_or_remove(struct table_key key, const struct table_item *item, void *context)
{
    struct pass *pass = context;
    struct root_change removal = {.name = key.bytes, .conditional = true};
    if (stays(pass, item->detail)) {
        if (pass->place)
            *pass->place = (struct remembered){expiring_cell(item->version), item->detail};
    } else if (roots_change(pass->heap, BROKER_THREAD, &removal) == ROOT_CHANGED) {
        pass->expiring--;
    } else {
        roots_recheck_expiry(pass->heap);
    }
}

/* Of the TABLE_BATCH cells from `first`, those whose entries must be read. */
static uint64_t cells_to_read(struct pass *pass, const struct table_view *table,
                              struct expiry_memo *memo, uint64_t first)
{
    uint64_t cells = 0;
    for (uint64_t i = first; i < min_u64(first + TABLE_BATCH, table->size); i++) {
        uint64_t cell = expiring_cell(load_acquire(&table->cells[i]));
        bool is_known =
            memo->cells && memo->cells[i].cell == cell && stays(pass, memo->cells[i].expiry);
        if (memo->cells && !is_known)
            memo->cells[i] = (struct remembered){0};
        cells |= (uint64_t)(!is_known & (cell != 0)) << (i - first);
        pass->expiring += cell != 0;
    }
    return cells;
}

/* False if the table has been replaced. */
static bool walk(struct pass *pass, const struct table_view *table, struct expiry_memo *memo)
{
    for (uint64_t first = 0; first < table->size; first += TABLE_BATCH) {
        uint64_t cells = cells_to_read(pass, table, memo, first);
        table_prefetch(pass->heap, table, first, cells);
        for (; cells; cells &= cells - 1) {
            uint64_t index = first + (uint64_t)__builtin_ctzll(cells);
            pass->place = memo->cells ? &memo->cells[index] : NULL;
            if (!table_visit_cell(pass->heap, table, index, keep_or_remove, pass))
                return false;
        }
    }
    return table_is_current(pass->heap, table);
}

static bool make_pass(struct heap *heap, struct expiry_memo *memo)
{
    struct table_view table = table_view(heap, TABLE_ROOTS);
    struct pass pass = {.heap = heap, .now = heap_clock_now(heap), .last_moment = NEVER};
    fit_memo(memo, &table);
    if (!walk(&pass, &table, memo)) {
        roots_recheck_expiry(heap);
        return false;
    }
    if (pass.expiring < table.size / CELLS_PER_EXPIRING_ROOT / 2)
        expiry_memo_forget(memo);
    if (pass.last_moment != NEVER)
        roots_ask_for_pass(heap, pass.last_moment + 1);
    return true;
}

bool roots_expire(struct heap *heap, struct expiry_memo *memo)
{
    struct roots *roots = &heap->header->roots;
    /* A client at the limit must still see that garbage may be on its way. If the broker is killed,
     * its successor's first pass clears this. */
    if (atomic_load(&roots->next_expiry))
        atomic_store(&roots->is_expiring, 1);
    atomic_store(&roots->next_expiry, 0);
    full_fence();
    bool is_complete = make_pass(heap, memo);
    atomic_store(&roots->is_expiring, 0);
    return is_complete;
}
