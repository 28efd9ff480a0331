/* Checks of the record space: fixalloc's pages and lists, holds, and that no record is lost.
 *
 * Records do not name their owners. So the verifier first notes which records are in use, and the
 * checks of spans and roots then claim the records that they own. Only if a record is still
 * unclaimed after that are all the owners searched again. */
#include <stdlib.h>
#include <string.h>

#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/pagealloc.h"
#include "inspect/examine.h"
#include "inspect/records.h"
#include "os/error.h"

static const struct {
    const char *name;
    void (*claim_all)(struct verifier *verifier); /* NULL if the record needs no owner */
} kinds[RECORD_KINDS] = {
    [RECORD_SLOTS] = {"slot bytes", claim_records_of_spans},
    [RECORD_ROOT] = {"a root", claim_records_of_roots},
    [RECORD_SPECIAL] = {"a special", claim_records_of_spans},
    [RECORD_ROOT_TABLE] = {"a table of roots", claim_records_of_roots},
};

static uint32_t used_count(const struct record_page *page)
{
    return (uint32_t)(__builtin_popcountll(page->used[0]) + __builtin_popcountll(page->used[1]));
}

static bool has_room(const struct record_page *page)
{
    return is_divided(page) && used_count(page) < (uint32_t)RECORDS_PER_PAGE >> page->size_index;
}

/* ---- Pages ---- */

static bool is_like(const struct record_page *page, uint32_t kind, uint32_t size_index)
{
    return page->kind == kind && page->size_index == size_index && has_room(page);
}

static bool check_links(struct verifier *verifier, uint32_t number, const struct record_page *page)
{
    uint32_t head = verifier->heap->header->mheap.pages_with_room[page->kind][page->size_index];
    const struct record_page *previous = descriptor_of(verifier, page->previous);
    const struct record_page *next = descriptor_of(verifier, page->next);
    if (page->previous
            ? !is_like(previous, page->kind, page->size_index) || previous->next != number
            : head != number)
        return fault(verifier, "record page %u: it has room, but is not on its list", number);
    if (page->next && (!is_like(next, page->kind, page->size_index) || next->previous != number))
        return fault(verifier, "record page %u: its list leads astray, to page %u", number,
                     page->next);
    return true;
}

static bool check_divided(struct verifier *verifier, uint32_t number,
                          const struct record_page *page)
{
    if (page->size_index >= RECORD_SIZES)
        return fault(verifier, "record page %u: its records have no known size", number);
    if (used_count(page) == 0)
        return fault(verifier, "record page %u: it is empty, but is kept", number);
    for (uint32_t index = (uint32_t)RECORDS_PER_PAGE >> page->size_index; index < RECORDS_PER_PAGE;
         index++)
        if (page->used[index / 64] >> index % 64 & 1)
            return fault(verifier, "record page %u: record %u is past its last, but is in use",
                         number, index);
    return !has_room(page) || check_links(verifier, number, page);
}

static const char *hold_fault(struct verifier *verifier, shm_ref ref)
{
    struct object object;
    if (!lifetime_is_collected(mirror_object(&verifier->mirror, ref, &object)))
        return "which is not a collected object";
    return reference_fault(verifier, ref);
}

static bool check_holds(struct verifier *verifier, uint32_t number, uint32_t client)
{
    if (!client_id_is_possible(verifier, client))
        return fault(verifier, "record page %u: its holder, client %#x, never existed", number,
                     client);
    /* The collector ignores the holds of a client that is no longer attached. */
    LOOK(verifier, client_record(verifier->heap, client));
    if (!client_is_attached(verifier->heap, client))
        return !verifier->strict ||
               fault(verifier, "record page %u: its holder, client %#x, is gone", number, client);

    const shm_ref *cells =
        allocated_record(verifier, number * RECORDS_PER_PAGE, RECORD_HOLDS, PAGE_BYTES);
    for (unsigned index = 0; cells && index < HOLDS_PER_PAGE; index++) {
        const char *what = cells[index] ? hold_fault(verifier, cells[index]) : NULL;
        if (what)
            return fault(verifier, "record page %u: hold %u of client %#x is on %#" PRIx64 ", %s",
                         number, index, client, cells[index], what);
    }
    return true;
}

static bool check_root_table_run(struct verifier *verifier, uint32_t number, uint32_t pages)
{
    for (uint32_t page = number + 1; page < number + pages; page++)
        if (descriptor_of(verifier, page)->kind != RECORD_NONE)
            return fault(verifier, "record page %u: it is used twice, by the table at page %u too",
                         page, number);
    return pages > 0 || fault(verifier, "record page %u: its table of roots is empty", number);
}

static bool check_page(struct verifier *verifier, uint64_t item)
{
    uint32_t number = (uint32_t)item;
    const struct record_page *page = descriptor_of(verifier, number);
    if (page->kind >= RECORD_KINDS)
        return fault(verifier, "record page %u: its kind, %u, is unknown", number, page->kind);
    bool undivided = page->kind == RECORD_NONE || is_whole_pages(page->kind);
    if (undivided && used_count(page) > 0)
        return fault(verifier, "record page %u: it has no records, but some are in use", number);
    if (page->kind == RECORD_NONE)
        return true;

    uint32_t pages = page->kind == RECORD_ROOT_TABLE ? page->pages : 1;
    if (!check_run_is_taken(verifier, &verifier->heap->records, number, pages, "record page",
                            number))
        return false;
    if (page->kind == RECORD_HOLDS)
        return check_holds(verifier, number, page->client);
    return undivided ? check_root_table_run(verifier, number, pages)
                     : check_divided(verifier, number, page);
}

static uint32_t pages_ever_used(struct verifier *verifier)
{
    const struct pagealloc *space = &verifier->heap->records;
    if (pagealloc_opened(space) > 0)
        LOOK(verifier, pagealloc_arena(space, pagealloc_opened(space) - 1));
    return pagealloc_high_water(space);
}

/* check_links has checked each page's own links. This checks the heads of the lists, and finds
 * circles of pages that no head leads to. */
static bool check_lists(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint32_t with_room = 0, listed = 0;
    for (uint32_t page = 1, end = pages_ever_used(verifier); page < end; page++)
        with_room += has_room(descriptor_of(verifier, page));
    for (uint32_t list = 0; list < RECORD_KINDS * RECORD_SIZES; list++) {
        uint32_t kind = list / RECORD_SIZES, size_index = list % RECORD_SIZES, previous = 0;
        uint32_t number = verifier->heap->header->mheap.pages_with_room[kind][size_index];
        for (; number; listed++) {
            const struct record_page *page = descriptor_of(verifier, number);
            if (!is_like(page, kind, size_index) || page->previous != previous)
                return fault(verifier,
                             "list of record pages of kind %u, size %u: page %u does not "
                             "belong on it",
                             kind, RECORD_UNIT << size_index, number);
            previous = number;
            number = page->next;
        }
    }
    return listed == with_room ||
           fault(verifier, "lists of record pages: they have %u of the %u pages with room", listed,
                 with_room);
}

/* ---- Lost records ---- */

static bool check_record_has_owner(struct verifier *verifier, uint64_t item)
{
    uint32_t record = (uint32_t)item;
    const struct record_page *page = descriptor_of(verifier, record / RECORDS_PER_PAGE);
    if (verifier->claims[record] || !starts_record(page, record % RECORDS_PER_PAGE) ||
        !kinds[page->kind].claim_all)
        return true;
    kinds[page->kind].claim_all(verifier);
    return verifier->claims[record] ||
           fault(verifier, "record %u: it is lost: allocated for %s, and part of nothing", record,
                 kinds[page->kind].name);
}

/* A site needs no owner: it waits for its client's next sample, or for the sweep. */
static bool check_site(struct verifier *verifier, uint64_t item)
{
    uint32_t record = (uint32_t)item;
    return !mirror_record(&verifier->mirror, record, RECORD_SITE, RECORD_UNIT) ||
           mirror_site(&verifier->mirror, record) ||
           fault(verifier, "record %u: it is a site, and has been overwritten", record);
}

static void look_for_lost(struct verifier *verifier, uint32_t number, const struct record_page *was)
{
    for (uint32_t unit = 0; was->kind != RECORD_NONE && unit < RECORDS_PER_PAGE; unit++) {
        if (!starts_record(was, unit))
            continue;
        verifier->verdict->records++;
        examine(verifier, was->kind == RECORD_SITE ? check_site : check_record_has_owner,
                number * RECORDS_PER_PAGE + unit);
    }
}

int verify_records(struct verifier *verifier, void (*verify_owners)(struct verifier *verifier))
{
    uint32_t end = pages_ever_used(verifier);
    struct record_page *at_first = calloc(end + 1, sizeof *at_first);
    if (!at_first)
        return error_from_errno("cannot copy the table of record pages");
    for (uint32_t page = 1; page < end; page++)
        if (descriptor_of(verifier, page)->kind != RECORD_NONE)
            at_first[page] = *descriptor_of(verifier, page);

    verify_owners(verifier);
    for (uint32_t page = 1; page < end; page++)
        examine(verifier, check_page, page);
    examine(verifier, check_lists, 0);
    for (uint32_t page = 1; page < end; page++)
        look_for_lost(verifier, page, &at_first[page]);
    free(at_first);
    return 0;
}
