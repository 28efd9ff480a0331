/* How the verifier tells damage from change. */
#include "inspect/examine.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "heap/base/gc.h"
#include "heap/base/lock.h"
#include "os/clock.h"

/* An attempt is still if the heap's `struct moment` did not change during it. A fault counts as
 * damage once this many still attempts have reported it in the same words. One would be enough for
 * data that transactions guard. Other data changes by single stores, and one of those may fall
 * between two reads of a check, but the same store cannot do so in every attempt. */
enum { STILL_SIGHTINGS = 4 };

/* A busy heap may never give a still attempt. A fault then counts as damage once this many attempts
 * in a row have reported it in the same words. */
enum { BUSY_SIGHTINGS = 5000 };

#define PATIENCE_PER_ITEM (250 * MILLISECOND)

/* If this is the same before and after a check, the check saw no transaction begin or advance, no
 * table replaced, and no change of the collector's phase. */
struct moment {
    uint64_t gc_state, tables[TABLES], shards_held;
    struct {
        uint32_t holder, turns;
        uint64_t undo_count;
        struct undo_entry latest;
    } shards[MHEAP_SHARDS];
};

static struct moment read_moment(const struct heap *live)
{
    const struct heap_header *header = live->header;
    struct moment moment = {0};
    full_fence();
    moment.gc_state = gc_state(live);
    for (unsigned table = 0; table < TABLES; table++)
        moment.tables[table] = load_acquire(&header->tables[table].cells);
    for (unsigned i = 0; i < MHEAP_SHARDS; i++) {
        const struct shard *shard = &header->shards[i];
        uint64_t count = load_acquire(&shard->undo.count);
        const struct undo_entry *latest = &shard->undo.entries[(count - 1) % UNDO_ENTRIES];
        moment.shards[i].holder = lock_holder(&shard->lock);
        moment.shards[i].turns = load_acquire(&shard->lock.turns);
        moment.shards[i].undo_count = count;
        moment.shards[i].latest.place = racy_load(&latest->place);
        moment.shards[i].latest.value = racy_load(&latest->value);
        moment.shards_held += moment.shards[i].holder != 0;
    }
    return moment;
}

static bool same_moment(const struct moment *a, const struct moment *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

bool fault(struct verifier *verifier, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(verifier->fault, sizeof verifier->fault, format, arguments);
    va_end(arguments);
    return false;
}

/* Repeats a check that has failed. Returns the list that its fault belongs on, or NULL. */
static struct findings *judge(struct verifier *verifier, check_function check, uint64_t item)
{
    uint64_t deadline = clock_now() + min_u64(verifier->patience, PATIENCE_PER_ITEM);
    char seen[VERIFY_TEXT_BYTES] = "";
    unsigned sightings = 0, still_sightings = 0;
    struct moment previous = read_moment(verifier->live);
    for (unsigned attempt = 0; attempt < STILL_SIGHTINGS || clock_now() < deadline; attempt++) {
        struct moment before = read_moment(verifier->live);
        mirror_forget(&verifier->mirror);
        if (check(verifier, item))
            return NULL;
        struct moment after = read_moment(verifier->live);
        if (strcmp(seen, verifier->fault) != 0) {
            memcpy(seen, verifier->fault, sizeof seen);
            sightings = still_sightings = 0;
        }
        /* A running holder can finish a whole transaction unseen. One that has not moved since the
         * previous attempt is stopped or dead, and the mirror has rolled it back. */
        still_sightings +=
            same_moment(&before, &after) && (!before.shards_held || same_moment(&previous, &after));
        if (still_sightings == STILL_SIGHTINGS || ++sightings == BUSY_SIGHTINGS)
            return &verifier->verdict->damage;
        previous = before;
    }
    return &verifier->verdict->unchecked;
}

void examine(struct verifier *verifier, check_function check, uint64_t item)
{
    if (verifier_has_had_enough(verifier) || check(verifier, item))
        return;
    uint64_t began = clock_now();
    struct findings *list = judge(verifier, check, item);
    if (list)
        verifier->patience -= min_u64(clock_now() - began, verifier->patience);
    if (list && list->count < VERIFY_MAX_FINDINGS)
        memcpy(list->texts[list->count++], verifier->fault, VERIFY_TEXT_BYTES);
}

void examine_below(struct verifier *verifier, check_function check, uint64_t end)
{
    for (uint64_t item = 0; item < end && !verifier_has_had_enough(verifier); item++)
        examine(verifier, check, item);
}
