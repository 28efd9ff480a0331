/* Finding who holds others up. It needs no word from the broker: it notes each lock that is held
 * and each section that the collector awaits, and sees which of them are still there later. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/lock.h"
#include "heap/base/lock_list.h"
#include "tools/shmstat/view.h"

/* A running holder is done within microseconds, unless it loses its processor meanwhile. */
enum { LOOKS = 40, LOOK_INTERVAL_US = 5000, HOLDUPS_SHOWN = 3 };

/* One client's turn at a lock, or one of its sections. */
struct suspect {
    struct named_lock lock;      /* NULLs for a section */
    const struct thread *thread; /* NULL for a lock */
    uint32_t client;
    uint64_t turn; /* the lock's count of turns, or the section's epoch */
};

static size_t find_suspects(const struct heap *heap, struct suspect *suspects)
{
    size_t count = 0;
    uint64_t awaited =
        gc_is_marking(gc_state(heap)) ? atomic_load(&heap->header->gc.awaited_epoch) : 0;
    for (uint32_t slot = 1, end = heap_thread_count(heap); awaited && slot < end; slot++) {
        const struct thread *thread = &heap->threads[slot];
        uint64_t section = load_acquire(&thread->section);
        if (section != 0 && section < awaited)
            suspects[count++] = (struct suspect){
                .thread = thread, .client = load_acquire(&thread->client), .turn = section};
    }
    for (unsigned number = 0; number < HEAP_LOCKS; number++) {
        struct named_lock lock = lock_by_number(heap, number);
        uint32_t holder = lock_holder(lock.lock);
        if (holder)
            suspects[count++] = (struct suspect){
                .lock = lock, .client = holder, .turn = load_acquire(&lock.lock->turns)};
    }
    return count;
}

/* A dead client holds up no one, since anyone who needs what it had takes that over. */
static bool persists(struct heap *heap, const struct suspect *suspect)
{
    const struct lock *lock = suspect->lock.lock;
    uint32_t client = lock ? lock_holder(lock) : load_acquire(&suspect->thread->client);
    uint64_t turn = lock ? load_acquire(&lock->turns) : load_acquire(&suspect->thread->section);
    return client == suspect->client && turn == suspect->turn &&
           client % CLIENT_SLOTS < heap_client_count(heap) && client_is_alive(heap, client);
}

/* Leaves only those that persist through every look. It returns as soon as there are none. */
static size_t watch_suspects(struct heap *heap, struct suspect *suspects, size_t count)
{
    for (int look = 0; look < LOOKS && count > 0; look++) {
        size_t left = 0;
        usleep(LOOK_INTERVAL_US);
        for (size_t i = 0; i < count; i++)
            if (persists(heap, &suspects[i]))
                suspects[left++] = suspects[i];
        count = left;
    }
    return count;
}

/* Suspects of one kind lie together, so only those just before this one can repeat it. */
static bool is_repeat(const struct suspect *suspects, size_t index)
{
    const struct suspect *suspect = &suspects[index];
    while (index-- > 0 && suspects[index].lock.kind == suspect->lock.kind)
        if (suspects[index].client == suspect->client)
            return true;
    return false;
}

static json_object *describe(const struct heap *heap, const struct suspect *suspect)
{
    json_object *row = new_object();
    put_text(row, "cause", suspect->thread ? "section" : "lock");
    if (!suspect->thread)
        put_text(row, "lock", suspect->lock.kind);
    put_process(row, heap, suspect->client % CLIENT_SLOTS);
    put_number(row, "slot", suspect->client % CLIENT_SLOTS);
    return row;
}

void put_holdups(json_object *document, struct heap *heap)
{
    struct suspect *suspects = must_have(calloc(THREAD_SLOTS + HEAP_LOCKS, sizeof *suspects));
    size_t count = watch_suspects(heap, suspects, find_suspects(heap, suspects));
    bool broker_runs = strcmp(get_text(document, "broker"), "running") == 0;
    if (broker_runs && count > 0)
        put(document, "holdup", describe(heap, suspects));
    else
        put_text(put(document, "holdup", new_object()), "cause", broker_runs ? "none" : "broker");
    json_object *rows = put_array(document, "holdups");
    for (size_t i = 0; i < count; i++)
        if (!is_repeat(suspects, i))
            append(rows, describe(heap, &suspects[i]));
    free(suspects);
}

/* ---- For people ---- */

static void say_holdup(struct screen *screen, json_object *row)
{
    bool is_lock = get(row, "lock") != NULL;
    say_in(screen, RED, is_lock ? "Some work is held up: " : "Collection is held up: ");
    say(screen, "process %s (", get_text(row, "pid"));
    say_name(screen, get_text(row, "name"));
    if (is_lock)
        say(screen, ") keeps a lock (%s). Is it stopped?\n", get_text(row, "lock"));
    else
        say(screen, ") keeps a section open.\n");
}

void say_holdups(struct screen *screen, json_object *document)
{
    json_object *rows = get(document, "holdups");
    if (strcmp(get_text(get(document, "holdup"), "cause"), "broker") == 0) {
        say_in(screen, RED, "Collection is held up: ");
        say(screen, get_number(document, "broker_pid")
                        ? "the broker does not answer. Is it stopped?\n"
                        : "no broker runs. Start shmd.\n");
    }
    for (size_t i = 0; i < count_of(rows) && i < HOLDUPS_SHOWN; i++)
        say_holdup(screen, item_at(rows, i));
    if (count_of(rows) > HOLDUPS_SHOWN)
        say(screen, "and %zu more; see --json\n", count_of(rows) - HOLDUPS_SHOWN);
}
