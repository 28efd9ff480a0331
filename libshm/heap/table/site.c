/* Sites. */
#include "heap/table/site.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "heap/base/clients.h"
#include "heap/base/hash.h"
#include "heap/table/sample.h"
#include "os/array.h"

static uint32_t modules_offset(const struct site *site)
{
    return (uint32_t)(sizeof *site + site->frame_count * sizeof *site->frames);
}

static uint64_t checksum_of(const struct site *site)
{
    return hash_bytes((const char *)site + sizeof site->checksum,
                      site->bytes - sizeof site->checksum);
}

void site_begin(const struct heap *heap, union site_copy *draft, uint16_t frame_count)
{
    const struct client *client = client_record(heap, heap->client);
    struct site *site = &draft->site;
    *site = (struct site){
        .attached_at = client->attached_at,
        .client = heap->client,
        .pid = load_relaxed(&client->pid),
        .frame_count = frame_count,
    };
    memcpy(site->name, client->name, strnlen(client->name, sizeof site->name - 1));
    site->bytes = modules_offset(site);
}

bool site_module(const struct site *site, unsigned number, struct site_module *module)
{
    const uint8_t *bytes = (const uint8_t *)site;
    size_t offset = modules_offset(site);
    for (unsigned i = 0; number < site->module_count && offset < site->bytes; i++) {
        size_t path = offset + 1 + bytes[offset];
        const uint8_t *end =
            path < site->bytes ? memchr(bytes + path, 0, site->bytes - path) : NULL;
        if (!end)
            return false;
        *module =
            (struct site_module){(const char *)bytes + path, bytes + offset + 1, bytes[offset]};
        if (i == number)
            return true;
        offset = (size_t)(end - bytes) + 1;
    }
    return false;
}

unsigned site_add_module(union site_copy *draft, const struct site_module *module)
{
    struct site *site = &draft->site;
    struct site_module known;
    for (unsigned number = 0; site_module(site, number, &known); number++)
        if (strcmp(known.path, module->path) == 0)
            return number;

    size_t path_bytes = strlen(module->path) + 1;
    size_t bytes = 1 + module->build_id_length + path_bytes;
    if (bytes > sizeof *draft - site->bytes)
        return SITE_NO_MODULE;
    char *end = draft->bytes + site->bytes;
    *end = (char)module->build_id_length;
    if (module->build_id_length > 0)
        memcpy(end + 1, module->build_id, module->build_id_length);
    memcpy(end + 1 + module->build_id_length, module->path, path_bytes);
    site->bytes += (uint32_t)bytes;
    return site->module_count++;
}

uint32_t site_publish(struct heap *heap, union site_copy *draft)
{
    struct shard_tx tx;
    draft->site.checksum = checksum_of(&draft->site);
    if (!shard_tx_begin(heap, &tx))
        return 0;
    uint32_t pages_before = tx.shard->record_pages;
    uint32_t record = fixalloc_alloc(&tx, RECORD_SITE, draft->site.bytes, WITHIN_LIMIT);
    if (record && tx.shard->record_pages != pages_before &&
        atomic_fetch_add(&heap->header->mheap.site_pages, 1) >= sites_most_pages(heap))
        record = 0;
    if (record)
        memcpy(heap->base + record_offset(heap, record), draft, draft->site.bytes);
    /* Commit point. If the process is killed after it, the site belongs to a dead client, and the
     * sweep finds it. */
    shard_tx_end(&tx, record != 0);
    return record;
}

bool site_is_sound(const struct site *site, uint64_t room)
{
    struct site_module last;
    return room >= sizeof *site && site->bytes <= room && site->frame_count <= SITE_MAX_FRAMES &&
           site->bytes >= modules_offset(site) && site->checksum == checksum_of(site) &&
           site->name[sizeof site->name - 1] == '\0' &&
           (site->module_count == 0 || site_module(site, site->module_count - 1U, &last));
}

/* ---- Sweeping ---- */

/* A site whose client is gone. */
struct orphan {
    uint32_t record;
    uint32_t client;
    bool is_named;
};

struct orphans {
    struct orphan *list; /* in the order of their records */
    size_t count, room;
    uint32_t other_pages; /* that have sites which are not orphans */
};

static bool has_room_for_a_page(struct orphans *orphans)
{
    struct orphan *list = array_with_room(orphans->list, &orphans->room,
                                          orphans->count + RECORDS_PER_PAGE, sizeof *list);
    if (list)
        orphans->list = list;
    return list != NULL;
}

static uint32_t client_of(const struct heap *heap, uint32_t record)
{
    return ((const struct site *)(heap->base + record_offset(heap, record)))->client;
}

static void find_orphans_in_page(struct heap *heap, uint32_t page, struct orphans *orphans)
{
    uint32_t record = page * RECORDS_PER_PAGE;
    uint32_t end = record + RECORDS_PER_PAGE;
    struct shard_tx tx;
    while (record < end && record_size(heap, record, RECORD_SITE) == 0)
        record++;
    if (record == end || !fixalloc_begin_with(heap, record, RECORD_SITE, &tx))
        return;
    bool has_others = false;
    for (; record < end; record++) {
        uint32_t size = record_size(heap, record, RECORD_SITE);
        if (size > 0 && !client_is_attached(heap, client_of(heap, record)))
            orphans->list[orphans->count++] =
                (struct orphan){record, client_of(heap, record), false};
        else
            has_others |= size > 0;
    }
    orphans->other_pages += has_others;
    shard_tx_end(&tx, true);
}

static int compare_to_orphan(const void *record, const void *orphan)
{
    uint32_t left = *(const uint32_t *)record;
    uint32_t right = ((const struct orphan *)orphan)->record;
    return (left > right) - (left < right);
}

static void note_named(struct orphans *orphans, uint32_t record)
{
    struct orphan *orphan =
        bsearch(&record, orphans->list, orphans->count, sizeof *orphan, compare_to_orphan);
    if (orphan)
        orphan->is_named = true;
}

/* Regions do not count: they end with their client. */
static void note_large_objects(const struct heap *heap, struct orphans *orphans)
{
    for (uint32_t id = 1, count = heap_span_count(heap); id < count; id++) {
        const struct mspan *span = &heap->spans[id];
        /* Pairs with the store that made the object live, which follows that of its site. */
        if (load_acquire(&span->large_slot) != SLOT_FREE)
            note_named(orphans, load_relaxed(&span->site));
    }
}

static void note_sample(const struct sample *sample, void *orphans)
{
    note_named(orphans, sample->site);
}

static void free_unless_named(struct heap *heap, const struct orphan *orphan)
{
    struct shard_tx tx;
    /* Another sweeper may have freed the record, and another client may have it by now. */
    if (!orphan->is_named && fixalloc_begin_with(heap, orphan->record, RECORD_SITE, &tx))
        shard_tx_end(&tx, client_of(heap, orphan->record) == orphan->client &&
                              fixalloc_free(&tx, orphan->record));
}

void sites_sweep(struct heap *heap)
{
    int saved = errno;
    struct orphans orphans = {0};
    uint32_t page = 0;
    while ((page = record_next_page(heap, RECORD_SITE, page + 1)) && has_room_for_a_page(&orphans))
        find_orphans_in_page(heap, page, &orphans);
    store_relaxed(&heap->header->mheap.site_pages, orphans.other_pages);
    if (orphans.count > 0) {
        note_large_objects(heap, &orphans);
        while (!samples_each(heap, note_sample, &orphans)) {
        }
    }
    for (size_t i = 0; i < orphans.count; i++)
        free_unless_named(heap, &orphans.list[i]);
    free(orphans.list);
    errno = saved;
}
