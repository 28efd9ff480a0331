/* Specials. */
#include "heap/special.h"

#include "heap/pagealloc.h"
#include "heap/undo.h"

/* Looking at this many descriptors holds the lock for a few microseconds. */
enum { PAGES_PER_TURN = 2048 };

/* The special that `link` leads to, `steps` into a list, or NULL at the list's end. */
static struct special *follow(const struct heap *heap, const uint32_t *link, unsigned steps)
{
    if (*link == 0)
        return NULL;
    struct special *special = record_at(heap, *link, sizeof *special);
    if (special && steps < MAX_SPECIALS_IN_SPAN &&
        record_page_of(heap, *link)->kind == RECORD_SPECIAL)
        return special;
    heap_damaged(heap, "a span's list of specials leads astray");
    return NULL;
}

static bool unlink_and_commit(struct heap *heap, uint32_t *link, struct special *special)
{
    uint32_t record = *link;
    undo_store32(heap, link, special->next);
    bool freed = fixalloc_free(heap, record);
    if (!freed)
        undo_rollback(heap);
    undo_commit(heap);
    return freed;
}

bool special_add(struct heap *heap, struct mspan *span, const struct special *fields)
{
    uint32_t record = fixalloc_alloc(heap, RECORD_SPECIAL, sizeof *fields);
    if (!record) {
        undo_rollback(heap);
        return false;
    }
    struct special *special = record_at(heap, record, sizeof *special);
    *special = *fields;
    special->next = span->specials;
    undo_store32(heap, &span->specials, record);
    return true;
}

static struct special *find(struct heap *heap, uint32_t **link, uint64_t object,
                            enum special_kind kind)
{
    struct special *special;
    for (unsigned steps = 0; (special = follow(heap, *link, steps)); steps++) {
        if (special->object == object && special->kind == kind)
            break;
        *link = &special->next;
    }
    return special;
}

struct special *special_find(struct heap *heap, struct mspan *span, uint64_t object,
                             enum special_kind kind)
{
    uint32_t *link = &span->specials;
    return find(heap, &link, object, kind);
}

bool special_remove(struct heap *heap, struct mspan *span, uint64_t object, enum special_kind kind)
{
    uint32_t *link = &span->specials;
    struct special *special = find(heap, &link, object, kind);
    return special && unlink_and_commit(heap, link, special);
}

bool specials_sweep(struct heap *heap, const struct span_view *view, uint8_t black)
{
    /* A dead process may have removed the last special in a transaction that is yet to be rolled
     * back. So an empty list counts only if no transaction is open. */
    if (racy_load(&view->span->specials) == 0 &&
        load_acquire(&heap->header->mheap.undo.count) == 0 && racy_load(&view->span->specials) == 0)
        return true;
    if (!mheap_lock(heap))
        return false;
    uint32_t *link = &view->span->specials;
    struct special *special;
    for (unsigned steps = 0; mspan_unchanged(view) && (special = follow(heap, link, steps));
         steps++) {
        uint64_t index = (special->object - view->start) / view->elemsize;
        uint8_t colour = index < view->nelems ? load_acquire(&view->slots[index]) & SLOT_COLOUR : 0;
        if (colour == 0 || colour == black || !unlink_and_commit(heap, link, special))
            link = &special->next;
    }
    mheap_unlock(heap);
    return true;
}

/* Copies the specials of the next page that has any, and moves `page` past what it has looked at.
 * Even that search needs the lock: an open transaction may have freed a page, and be rolled back.
 */
static int copy_next_page(struct heap *heap, uint32_t *page, uint32_t end,
                          struct special copies[RECORDS_PER_PAGE])
{
    if (!mheap_lock(heap))
        return -1;
    int count = 0;
    for (end = min_u32(end, *page + PAGES_PER_TURN); *page < end && count == 0; ++*page) {
        const struct record_page *descriptor = &heap->record_pages[*page];
        for (uint32_t i = 0; i < RECORDS_PER_PAGE && descriptor->kind == RECORD_SPECIAL; i++) {
            const struct special *special =
                record_at(heap, *page * RECORDS_PER_PAGE + i, RECORD_UNIT);
            if (special && descriptor->used[i / 64] >> i % 64 & 1)
                copies[count++] = *special;
        }
    }
    mheap_unlock(heap);
    return count;
}

bool specials_each(struct heap *heap, bool (*visit)(const struct special *special, void *context),
                   void *context)
{
    bool complete = true;
    uint32_t end = pagealloc_high_water(&heap->records);
    for (uint32_t page = heap->records.first; page < end;) {
        struct special copies[RECORDS_PER_PAGE];
        int count = copy_next_page(heap, &page, end, copies);
        if (count < 0)
            return false;
        for (int i = 0; i < count; i++)
            complete = visit(&copies[i], context) && complete;
    }
    return complete;
}
