/* A map that has been overwritten: the verifier says where, and calls fail instead of crashing. */
#include "client/handle/handle.h"
#include "heap/map/trie.h"
#include "inspect/mirror.h"
#include "inspect/verify.h"
#include "tests/support/maps.h"

enum { KEYS = 600 };

static shm_heap *heap;
static shm_ref map;
static struct map view;
static struct map_place place;
static struct map_item item;
static struct map_entry *entry;
static unsigned reads;

__typeof__(mirror_read) __real_mirror_read, __wrap_mirror_read;

void __wrap_mirror_read(struct mirror *mirror, uint64_t offset, void *buffer, size_t bytes)
{
    reads++;
    __real_mirror_read(mirror, offset, buffer, bytes);
}

/* A map with one node, in a heap with no broker. The variables above are for its key 0. */
static void begin(void)
{
    pid_t keeper = shmd_start(NULL, "--limit 16M");
    heap = heap_attach(NULL, 0);
    map = require_ref(shm_map_new(heap, MIB));
    for (uint64_t key = 1; key < KEYS; key++)
        store(heap, map, key, 1, 100);
    struct shm_map_value value = {value_for(0, (struct versioned){1, 8}), 8, map, 0};
    require_ok(shm_map_put(heap, map, KEY(0), &value, 600000));
    require_ok(shm_collect(heap));
    require_ok(shm_trim(heap));
    shmd_kill(keeper);

    struct map_key key;
    static const uint64_t zero;
    require(map_find(&heap->heap, map, &view));
    map_key_init(&key, view.header->secret, &zero, sizeof zero);
    require_eq(map_lookup(&view, &key, &place, &item), MAP_DONE);
    entry = shm_ptr(heap, item.entry);
}

static void require_verdict(const char *words)
{
    static struct verdict verdict;
    require_ok(verify_heap(&heap->heap, VERIFY_STRICT, &verdict));
    if (words)
        require_contains(verdict.damage.count ? verdict.damage.texts[0] : "no damage", words);
    else
        require_msg(verdict.damage.count == 0, "%s", verdict.damage.texts[0]);
}

#define FOUND(field, value, words)                                                                 \
    do {                                                                                           \
        char kept_[sizeof(field)];                                                                 \
        memcpy(kept_, (void *)&(field), sizeof kept_);                                             \
        (field) = (value);                                                                         \
        require_verdict(words);                                                                    \
        memcpy((void *)&(field), kept_, sizeof kept_);                                             \
    } while (0)

START_TEST(the_verifier_names_each_kind_of_damage)
{
    begin();
    _Atomic uint64_t *cell = &place.segment->cells[item.index];
    require_verdict(NULL);
    FOUND(*place.link, place.seen + 1, "leads to no part that fits");
    FOUND(place.segment->part.depth, 0, "says that it lies elsewhere");
    FOUND(place.segment->tally, place.segment->tally + MAP_TALLY_ENTRY, "but counts");
    FOUND(place.segment->earliest, UINT64_MAX, "expires before");
    FOUND(*cell, item.cell + 1, "is not a live part of a map");
    FOUND(*cell, item.cell ^ (uint64_t)1 << MAP_CELL_FINGERPRINT_SHIFT, "hash does not lead here");
    FOUND(entry->part.map, 0, "does not begin as an entry");
    FOUND(entry->size, 1000, "longer than its slot");
    FOUND(entry->words[1], item.entry, "not a collected object");
    FOUND(entry->words[3], 1, "hash does not lead here");
    FOUND(*place.link, 0, "no audit has been asked for");
    place.segment->tally += MAP_TALLY_WRITER; /* as a killed writer leaves it */
    FOUND(place.segment->bytes, 0, NULL);
}
END_TEST

START_TEST(the_verifier_makes_no_system_call_for_an_entry)
{
    begin();
    require_verdict(NULL);
    unsigned before = reads;
    for (uint64_t key = KEYS; key < 3 * KEYS; key++)
        store(heap, map, key, 1, 100);
    reads = 0;
    require_ok(verify_heap(&heap->heap, VERIFY_USUAL, &(struct verdict){0}));
    require_le(reads, before + KEYS / 10);
}
END_TEST

START_TEST(the_verifier_fills_no_hole_that_a_cell_or_a_key_leads_into)
{
    begin();
    _Atomic uint64_t *cell = &place.segment->cells[item.index];
    uint64_t resident = stats_of(heap).resident_bytes;
    FOUND(*cell, item.cell + 32 * MIB / MAP_ENTRY_ALIGN, "is not a live part of a map");
    FOUND(entry->key_size, UINT16_MAX, "longer than its slot");
    require_eq(stats_of(heap).resident_bytes, resident);
}
END_TEST

START_TEST(calls_on_a_damaged_map_fail_with_a_cause)
{
    struct shm_map_stats stats;
    begin();
    entry->size = UINT32_MAX;
    require_error(shm_map_get(heap, map, KEY(0), NULL, 0), -1, EUCLEAN);
    require_contains(shm_last_error(), "shmstat --check");
    require_error(shm_map_remove(heap, map, KEY(0)), -1, EUCLEAN);
    *place.link = view.header->root; /* a circle */
    require_error(shm_map_set(heap, map, KEY(0), "", 0, 0) == 0 && shm_map_clear(heap, map) == 0,
                  false, EUCLEAN);
    view.header->root |= ((uint64_t)1 << MAP_LINK_SHAPE_SHIFT) - 1;
    require_error(shm_map_stats(heap, map, &stats, sizeof stats), -1, EUCLEAN);
}
END_TEST

START_TEST(the_verifier_finds_nothing_wrong_with_a_busy_map)
{
    pid_t writer;
    heap = heap_start("16M");
    map = require_ref(shm_map_new(heap, 256 * KIB));
    IN_CHILD (writer) {
        struct random random = random_stream(0);
        for (;;)
            store(heap, map, random_below(&random, 10 * KEYS), 1, 8 + random_below(&random, 400));
    }
    WAIT_UNTIL(map_stats_of(heap, map).evictions > 0);
    for (int i = 0; i < 3; i++)
        require_heap_sound();
    child_kill(writer);
}
END_TEST

int main(void)
{
    return RUN_TESTS("damaged maps", the_verifier_names_each_kind_of_damage,
                     the_verifier_makes_no_system_call_for_an_entry,
                     the_verifier_fills_no_hole_that_a_cell_or_a_key_leads_into,
                     calls_on_a_damaged_map_fail_with_a_cause,
                     the_verifier_finds_nothing_wrong_with_a_busy_map);
}
