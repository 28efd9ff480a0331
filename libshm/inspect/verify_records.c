/* Checks of the record space: fixalloc's pages and lists, and that no record is lost.
 *
 * Records do not name their owners. So the verifier first notes which records are in use, and the
 * checks of spans and tables then claim the records that they own. Only if a record is still
 * unclaimed after that are all the owners searched again. */
#include <stdlib.h>
#include <string.h>

#include "heap/page/pagealloc.h"
#include "inspect/examine.h"
#include "inspect/records.h"
#include "os/error.h"

static const struct {
    const char *name;
    void (*claim_all)(struct verifier *verifier); /* NULL if the record needs no owner */
} kinds[RECORD_KINDS] = {
    [RECORD_SLOTS] = {"slot bytes", claim_records_of_spans},
    [RECORD_ENTRY] = {"an entry", claim_records_of_tables},
    [RECORD_CELLS] = {"the cells of a table", claim_records_of_tables},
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

/* True if a page belongs on the same list as `model`. */
static bool is_like(const struct record_page *page, const struct record_page *model)
{
    return page->kind == model->kind && page->size_index == model->size_index &&
           page->shard == model->shard && has_room(page);
}

static bool check_links(struct verifier *verifier, uint32_t number, const struct record_page *page)
{
    uint32_t head =
        verifier->heap->header->shards[page->shard].pages_with_room[page->kind][page->size_index];
    const struct record_page *previous = descriptor_of(verifier, page->previous);
    const struct record_page *next = descriptor_of(verifier, page->next);
    if (page->previous ? !is_like(previous, page) || previous->next != number : head != number)
        return fault(verifier, "record page %u: it has room, but is not on its list", number);
    if (page->next && (!is_like(next, page) || next->previous != number))
        return fault(verifier, "record page %u: its list leads astray, to page %u", number,
                     page->next);
    return true;
}

static bool check_divided(struct verifier *verifier, uint32_t number,
                          const struct record_page *page)
{
    if (page->size_index >= RECORD_SIZES)
        return fault(verifier, "record page %u: its records have no known size", number);
    if (page->shard >= MHEAP_SHARDS)
        return fault(verifier, "record page %u: its shard, %u, does not exist", number,
                     page->shard);
    if (used_count(page) == 0 && verifier->strict && !any_shard_is_held(verifier))
        return fault(verifier, "record page %u: it is empty, but is kept", number);
    for (uint32_t index = (uint32_t)RECORDS_PER_PAGE >> page->size_index; index < RECORDS_PER_PAGE;
         index++)
        if (page->used[index / 64] >> index % 64 & 1)
            return fault(verifier, "record page %u: record %u is past its last, but is in use",
                         number, index);
    return !has_room(page) || check_links(verifier, number, page);
}

static bool check_run_of_cells(struct verifier *verifier, uint32_t number, uint32_t pages)
{
    for (uint32_t page = number + 1; page < number + pages; page++)
        if (descriptor_of(verifier, page)->kind != RECORD_NONE)
            return fault(verifier, "record page %u: it is used twice, by the table at page %u too",
                         page, number);
    return pages > 0 || fault(verifier, "record page %u: its table has no cells", number);
}

static bool check_page(struct verifier *verifier, uint64_t item)
{
    uint32_t number = (uint32_t)item;
    const struct record_page *page = descriptor_of(verifier, number);
    if (page->kind != RECORD_NONE && !is_cut_up(page->kind) && !is_whole_pages(page->kind))
        return fault(verifier, "record page %u: its kind, %u, is unknown", number, page->kind);
    bool undivided = page->kind == RECORD_NONE || is_whole_pages(page->kind);
    if (undivided && used_count(page) > 0)
        return fault(verifier, "record page %u: it has no records, but some are in use", number);
    if (page->kind == RECORD_NONE)
        return true;

    uint32_t pages = page->kind == RECORD_CELLS ? page->pages : 1;
    if (!check_run_is_taken(verifier, &verifier->heap->records, number, pages, "record page",
                            number))
        return false;
    if (page->kind == RECORD_HOLDS)
        return check_page_of_holds(verifier, number, page->client);
    return undivided ? check_run_of_cells(verifier, number, pages)
                     : check_divided(verifier, number, page);
}

static uint32_t pages_ever_used(struct verifier *verifier)
{
    const struct pagealloc *space = &verifier->heap->records;
    if (pagealloc_opened(space) > 0)
        LOOK(verifier, pagealloc_arena(space, pagealloc_opened(space) - 1));
    return pagealloc_high_water(space);
}

/* Adds the length of each of a shard's lists to *listed. */
static bool check_lists_of_shard(struct verifier *verifier, uint16_t shard, uint32_t *listed)
{
    for (uint32_t list = 0; list < RECORD_KINDS * RECORD_SIZES; list++) {
        struct record_page model = {.kind = list / RECORD_SIZES,
                                    .size_index = (uint16_t)(list % RECORD_SIZES),
                                    .shard = shard};
        uint32_t number =
            verifier->heap->header->shards[shard].pages_with_room[model.kind][model.size_index];
        for (uint32_t previous = 0; number; ++*listed) {
            const struct record_page *page = descriptor_of(verifier, number);
            if (!is_like(page, &model) || page->previous != previous)
                return fault(verifier,
                             "list of record pages of shard %u, kind %u, size %u: page %u does not "
                             "belong on it",
                             shard, model.kind, RECORD_UNIT << model.size_index, number);
            previous = number;
            number = page->next;
        }
    }
    return true;
}

/* check_links has checked each page's own links. This checks the heads of the lists, and finds
 * circles of pages that no head leads to. */
static bool check_lists(struct verifier *verifier, uint64_t unused)
{
    (void)unused;
    uint32_t with_room = 0, listed = 0;
    for (uint32_t page = 1, end = pages_ever_used(verifier); page < end; page++)
        with_room += has_room(descriptor_of(verifier, page));
    for (uint32_t shard = 0; shard < MHEAP_SHARDS; shard++)
        if (!check_lists_of_shard(verifier, (uint16_t)shard, &listed))
            return false;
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
    /* A table's records may be garbage that a sweep has yet to find. */
    if (page->kind != RECORD_SLOTS && (!verifier->strict || any_shard_is_held(verifier)))
        return page->kind == RECORD_CELLS || check_loose_entry(verifier, record);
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
        examine(verifier,
                was->kind == RECORD_SITE    ? check_site
                : was->kind == RECORD_MUTEX ? check_mutex_record
                                            : check_record_has_owner,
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
