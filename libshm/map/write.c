/* Storing and removing one key's value.
 *
 * An attempt reads the key's cell, decides, and swaps the cell. It begins again if another thread
 * came between. It never waits: at the heap's limit it undoes what it has made, and the whole
 * attempt is repeated once there may be room. */
#include "map/write.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "client/api/lookup.h"
#include "client/cache/limit.h"
#include "heap/reach/barrier.h"
#include "map/evict.h"
#include "map/expiry.h"
#include "map/pins.h"
#include "map/rebuild.h"
#include "map/spans.h"
#include "map/swap.h"
#include "os/clock.h"
#include "os/error.h"

enum { EXPIRED_PER_ATTEMPT = 1024 };

struct write {
    struct map map;
    struct map_key key;
    struct write_request *request;
    struct map_place place;
    struct map_item old;
    struct map_item fresh; /* its entry is 0 until that is made */
    bool has_evicted;      /* in this attempt */
    unsigned reliefs;
    enum map_result result;
};

/* ---- Deciding ---- */

static uint64_t expiry_after(struct map *map, uint64_t ttl_ms)
{
    if (ttl_ms == 0)
        return 0;
    /* The clock is coarse. Start from a time that it has certainly not passed. */
    uint64_t now = map_now(map) + CLOCK_TICKS_LAG;
    return now + min_u64(ttl_ms, (NEVER - now) / MILLISECOND) * MILLISECOND;
}

static bool has_value(const struct map_item *item, const struct shm_map_value *value)
{
    return item->ref == value->ref && item->size == value->size &&
           (value->size == 0 || memcmp(item->key + item->key_size, value->data, value->size) == 0);
}

/* Returns 0 if the write should go ahead, or else an errno. `old` is NULL if the key is absent. */
static int decide(struct write_request *request, const struct map_item *old)
{
    int64_t count = 0;
    switch (request->condition) {
    case WRITE_ALWAYS:
        return 0;
    case WRITE_IF_ABSENT:
        return old ? EEXIST : 0;
    case WRITE_IF_PRESENT:
        return old ? 0 : ENOENT;
    case WRITE_IF_EXPECTED:
        return (request->expected ? old && has_value(old, request->expected) : !old) ? 0 : EAGAIN;
    case WRITE_SUM:
        if (old && (old->size != sizeof count || old->ref))
            return EINVAL;
        if (old)
            memcpy(&count, old->key + old->key_size, sizeof count);
        return __builtin_add_overflow(count, request->delta, &request->sum) ? ERANGE : 0;
    }
    return 0;
}

static enum map_result refuse(const struct write *write, int code)
{
    if (code == ENOENT)
        map_no_such_key();
    else if (code == EEXIST)
        error_set_plain(code, "the map has that key already");
    else if (code == EAGAIN)
        error_set_plain(code, "the key's value is not the expected one; read it and try again");
    else if (code == ERANGE)
        error_set(code, "adding %" PRId64 " would overflow the counter", write->request->delta);
    else
        error_set(code, "the key's value has %u bytes%s, so it is not a counter, which has just 8",
                  write->old.size, write->old.ref ? " and a reference" : "");
    return MAP_FAILED;
}

/* ---- The new entry ---- */

static void set_expiry(struct map_item *fresh, uint64_t expires)
{
    fresh->expires = expires;
    fresh->flags = (uint8_t)((expires ? MAP_EXPIRES : 0) | (fresh->ref ? MAP_REFERS : 0));
}

static uint64_t fresh_bytes(const struct write *write)
{
    return item_slot_bytes(&write->fresh) + write->fresh.ref_bytes;
}

static bool make_entry(struct write *write)
{
    struct map *map = &write->map;
    struct map_item *fresh = &write->fresh;
    struct map_part start = {.path = write->key.path,
                             .fingerprint = write->key.fingerprint,
                             .kind = MAP_ENTRY,
                             .flags = fresh->flags};
    fresh->entry =
        part_make(map, map_entry_bytes(fresh->flags, fresh->key_size, fresh->size), start);
    if (!fresh->entry)
        return false;
    struct map_entry *entry = (void *)(map->heap->base + fresh->entry);
    uint64_t *word = entry->words;
    entry->size = fresh->size;
    entry->key_size = fresh->key_size;
    if (fresh->expires)
        *word++ = fresh->expires;
    if (fresh->ref) {
        *word++ = fresh->ref;
        *word++ = fresh->ref_bytes;
    }
    memcpy(word, write->key.bytes, fresh->key_size);
    if (fresh->size > 0)
        memcpy((char *)word + fresh->key_size, write->request->value->data, fresh->size);

    if (unlikely(fresh->flags & ~atomic_load(&map->header->flags_used))) {
        if (fresh->expires)
            atomic_store(&map->heap->header->maps.need_sweeping, 1);
        atomic_fetch_or(&map->header->flags_used, fresh->flags);
    }
    return true;
}

static void discard_entry(struct write *write)
{
    if (write->fresh.entry)
        part_free(&write->map, write->fresh.entry);
    write->fresh.entry = 0;
}

/* ---- One attempt ---- */

static struct newcomer newcomer_of(const struct write *write)
{
    return (struct newcomer){item_slot_bytes(&write->fresh), write->old.entry};
}

/* Returns true if it has had to evict, which is done once in an attempt. */
static bool evict_first(struct write *write)
{
    uint64_t bytes = fresh_bytes(write), replaced = item_bytes(&write->old);
    if (write->has_evicted || write->fresh.entry || bytes <= replaced ||
        map_has_room(&write->map, bytes - replaced))
        return false;
    write->has_evicted = true;
    map_make_room(&write->map, bytes - replaced, newcomer_of(write));
    return true;
}

/* A crowded segment still takes entries if there is no room to rebuild it. */
static enum map_result prepare_cell(struct write *write)
{
    const struct map_place *place = &write->place;
    bool is_usable = item_can_be_replaced(place, &write->old);
    if (likely(is_usable && (write->old.entry || !segment_is_crowded(place))))
        return MAP_DONE;
    enum map_result result = map_rebuild(&write->map, place, !write->old.entry);
    if (result == MAP_NO_ROOM && is_usable &&
        !(atomic_load(&place->segment->cells[write->old.index]) & MAP_CELL_FROZEN))
        return MAP_DONE;
    return result == MAP_DONE ? MAP_STALE : result;
}

static enum map_result store(struct write *write, uint16_t generation, bool replaces)
{
    struct map *map = &write->map;
    struct map_item *fresh = &write->fresh;
    bool is_cache = map->header->max_bytes != 0;
    if (is_cache && evict_first(write))
        return MAP_STALE;
    enum map_result result = map_pin(map, &write->place) ? prepare_cell(write) : MAP_STALE;
    if (result != MAP_DONE)
        return result;
    if (!fresh->entry && !make_entry(write))
        return MAP_NO_ROOM;
    ((struct map_entry *)(map->heap->base + fresh->entry))->generation = generation;
    fresh->cell = (uint64_t)write->key.fingerprint << MAP_CELL_FINGERPRINT_SHIFT;
    if (is_cache)
        fresh->cell |=
            replaces ? MAP_CELL_HIT : map_first_flags(map, &write->place, write->old.index);
    return map_swap(map, &write->place, &write->old, fresh) ? MAP_DONE : MAP_STALE;
}

static enum map_result remove_old(struct write *write)
{
    if (!map_pin(&write->map, &write->place) ||
        !map_swap(&write->map, &write->place, &write->old, NULL))
        return MAP_STALE;
    map_tidy(&write->map, &write->place);
    return MAP_DONE;
}

static enum map_result try_once(struct write *write)
{
    struct map *map = &write->map;
    struct write_request *request = write->request;
    const struct map_item *old = &write->old;
    if (map_lookup(map, &write->key, &write->place, &write->old) == MAP_FAILED)
        return MAP_FAILED;
    /* This is read after the cell, so the new entry is never of an earlier generation than the one
     * that it replaces. If a clear comes before the swap, the write counts as just before that. */
    uint16_t generation = (uint16_t)atomic_load(&map->header->generation);
    bool is_present = old->entry && old->generation == generation &&
                      !(old->expires && old->expires <= map_now(map));
    int refusal = decide(request, is_present ? old : NULL);
    if (unlikely(refusal || (!request->value && !is_present))) {
        if (old->entry && !item_is_current(&write->place, old))
            return MAP_STALE;
        return refusal ? refuse(write, refusal) : MAP_DONE;
    }
    if (!request->value)
        return remove_old(write);
    if (request->condition == WRITE_SUM) {
        discard_entry(write);
        set_expiry(&write->fresh, is_present ? old->expires : expiry_after(map, request->ttl_ms));
    }
    enum map_result result = store(write, generation, is_present);
    if (result == MAP_DONE && old->entry && !is_present && old->generation == generation)
        atomic_fetch_add(&map_stripe(map)->expirations, 1);
    return result;
}

static enum map_result attempt(struct write *write)
{
    enum map_result result;
    write->has_evicted = false;
    do
        result = try_once(write);
    while (result == MAP_STALE);
    if (result != MAP_DONE)
        discard_entry(write);
    return result;
}

/* ---- At the heap's limit ---- */

/* A cache's last resort, for a value that fits only in the place of the one that it replaces. */
static bool evict_own_key(struct write *write)
{
    struct map *map = &write->map;
    if (write->request->condition != WRITE_ALWAYS ||
        map_lookup(map, &write->key, &write->place, &write->old) != MAP_DONE)
        return false;
    uint64_t freed = item_slot_bytes(&write->old);
    uint64_t needed = heap_bytes_in_use(map->heap) + slot_bytes_for(map->wanted);
    bool is_enough = freed > MAX_SMALL_SIZE && needed <= heap_limit(map->heap) + freed;
    if (is_enough && remove_old(write) == MAP_DONE)
        atomic_fetch_add(&map_stripe(map)->evictions, 1);
    return is_enough;
}

/* Sweeps on until it has dropped a batch of expired entries. False if there were none left. */
static bool drop_expired(struct map *map, struct map_sweep *sweep)
{
    if (!(load_relaxed(&map->header->flags_used) & MAP_EXPIRES))
        return false;
    sweep->dropped = 0;
    while (sweep->path < MAP_PATHS && sweep->dropped < EXPIRED_PER_ATTEMPT &&
           map_sweep_segment(map, sweep)) {
    }
    map_unpin(map);
    if (sweep->dropped > 0)
        limit_reclaim(map->cache);
    return sweep->dropped > 0;
}

static bool evict_more(struct write *write)
{
    return write->map.header->max_bytes &&
           (map_evict_for_heap(&write->map, newcomer_of(write), write->reliefs++) ||
            evict_own_key(write));
}

/* It is a limit_attempt. A cache evicts first, since that takes no walk over the map. */
static bool attempt_at_the_limit(struct mcache *cache, void *context)
{
    struct write *write = context;
    struct map *map = &write->map;
    struct map_sweep sweep = {.reason = FOR_EXPIRY};
    (void)cache;
    map->now = 0;
    if (write->request->condition != WRITE_SUM)
        set_expiry(&write->fresh, expiry_after(map, write->request->ttl_ms));
    do
        write->result = attempt(write);
    while (write->result == MAP_NO_ROOM && (evict_more(write) || drop_expired(map, &sweep)));
    map_unpin(map);
    return write->result != MAP_NO_ROOM;
}

/* ---- The call ---- */

static bool accept_bytes(const struct shm_map_value *value)
{
    if (unlikely(value->size > SHM_MAP_VALUE_MAX)) {
        error_set(
            E2BIG,
            "a value of %zu bytes is over the limit of 2 GiB; store a reference to it instead",
            value->size);
        return false;
    }
    if (unlikely(!value->data && value->size > 0)) {
        error_set(EINVAL, "a value of %zu bytes cannot be NULL", value->size);
        return false;
    }
    return true;
}

static bool accept_reference(struct write *write, const struct shm_map_value *value)
{
    struct map *map = &write->map;
    struct object object;
    map->incoming = value->ref;
    hazards_set(map_thread(map), 0, value->ref);
    if (!lifetime_is_collected(object_find_live(map->heap, value->ref, &object))) {
        lookup_refuse(map->heap, value->ref, "a map's value can refer only to a collected object");
        return false;
    }
    if (value->extra_bytes > MAX_CAPACITY) {
        error_set(E2BIG, "%" PRIu64 " extra bytes are more than any heap has", value->extra_bytes);
        return false;
    }
    write->fresh.ref = value->ref;
    write->fresh.ref_bytes = object.size + value->extra_bytes;
    return true;
}

static bool accept_value(struct write *write, const struct shm_map_value *value)
{
    uint64_t max_bytes = write->map.header->max_bytes;
    if (!accept_bytes(value) || (unlikely(value->ref) && !accept_reference(write, value)))
        return false;
    write->fresh.size = (uint32_t)value->size;
    write->fresh.key_size = (uint16_t)write->key.size;
    set_expiry(&write->fresh, expiry_after(&write->map, write->request->ttl_ms));
    uint64_t bytes = max_bytes ? fresh_bytes(write) + shape_bytes(SHAPE_SMALLEST) : 0;
    if (bytes <= max_bytes)
        return true;
    error_set(E2BIG,
              "this entry would take %" PRIu64 " bytes, which is over the cache's whole budget of "
              "%" PRIu64 "; store less, or make a cache with a larger max_bytes",
              bytes, max_bytes);
    return false;
}

/* Follows a store in a cache. Its index may have grown, and others may have used the same room. */
static void keep_to_budget(struct write *write)
{
    struct map *map = &write->map;
    struct newcomer stored = {item_slot_bytes(&write->fresh), write->fresh.entry};
    if (fresh_bytes(write) != item_bytes(&write->old))
        sums_update(map, &write->place, WHILE_CHANGED);
    if (!map_has_room(map, 0))
        map_make_room(map, 0, stored);
    if (write->old.entry && item_slot_bytes(&write->old) != stored.slot_bytes)
        map_compact_span(map, write->old.entry);
}

static bool carry_out(struct write *write)
{
    struct map *map = &write->map;
    const struct write_request *request = write->request;
    if ((request->expected && !accept_bytes(request->expected)) ||
        (request->value && !accept_value(write, request->value)))
        return false;
    if (load_relaxed(&map->header->flags_used) & MAP_EXPIRES)
        map_expire_some(map);
    write->result = attempt(write);
    if (unlikely(write->result == MAP_NO_ROOM)) {
        map_unpin(map);
        limit_retry(map->cache, map->wanted, attempt_at_the_limit, write);
    }
    if (write->result == MAP_DONE && request->value && map->header->max_bytes)
        keep_to_budget(write);
    return write->result == MAP_DONE;
}

int map_write(shm_heap *handle, shm_ref ref, const void *key, size_t key_size,
              struct write_request *request)
{
    struct write write;
    write.request = request;
    write.fresh = (struct map_item){0};
    write.reliefs = 0;
    if (!map_enter(handle, ref, MAP_WRITING, &write.map) ||
        !map_accept_key(&write.map, key, key_size, &write.key))
        return -1;
    bool done = carry_out(&write);
    map_leave(&write.map);
    return done ? 0 : -1;
}
