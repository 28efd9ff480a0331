/* The loads. Each is made by this thread, which keeps its holds and its mutexes. */
#include "tenfold.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

/* Expiries are spread evenly over this time, from now on. So one is always due soon. */
enum { SPREAD_MS = HOUR_MS / 2 };

shm_ref load_map;
shm_mutex *load_mutex;
static pid_t *clients;

const char *name_of(const char *prefix, uint64_t number)
{
    static char name[SHM_ROOT_NAME_MAX];
    snprintf(name, sizeof name, "%s%" PRIu64, prefix, number);
    return name;
}

shm_mutex *mutexes_new(uint64_t count)
{
    return shm_ptr(heap, must_get(shm_calloc(heap, count, sizeof(shm_mutex))));
}

static void store_and_release(shm_ref table, uint64_t index, shm_ref object)
{
    must(shm_store(heap, table, index, object));
    must(shm_release(heap, object));
}

/* Half are manual, and half are collected. */
static void make_objects(uint64_t count)
{
    shm_ref table = must_get(shm_new(heap, count / 2 * sizeof(shm_ref), count / 2));
    for (uint64_t i = 0; i < count / 2; i++) {
        must_get(shm_alloc(heap, OBJECT_BYTES));
        store_and_release(table, i, must_get(shm_new(heap, OBJECT_BYTES, 1)));
    }
}

static void make_holds(uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        must_get(shm_new(heap, OBJECT_BYTES, 0));
}

/* A third are plain, a third are owned and a third expire. They name a manual object, since a root
 * that lets go of a collected one leaves the broker real work. */
static void make_roots(uint64_t count)
{
    shm_ref object = must_get(shm_alloc(heap, OBJECT_BYTES));
    for (uint64_t i = 0; i < count; i += 3) {
        must(shm_root_set(heap, name_of("plain", i), object));
        must(shm_root_set_owned(heap, name_of("owned", i), object, shm_handle_id(heap)));
        must(shm_root_set_expiring(heap, name_of("expiring", i), object, SPREAD_MS * i / count));
    }
}

/* Nine tenths stay armed. The rest fall due, and wait for a channel that no one reads. */
static void make_finalizers(uint64_t count)
{
    shm_ref table = must_get(shm_new(heap, count * sizeof(shm_ref), count));
    shm_ref channel = must_get(shm_chan_new(heap, 1));
    for (uint64_t i = 0; i < count; i++) {
        shm_ref object = must_get(shm_new(heap, OBJECT_BYTES, 0));
        must(shm_set_finalizer(heap, object, channel));
        if (i % 10 == 0)
            must(shm_release(heap, object));
        else
            store_and_release(table, i, object);
    }
}

static void make_keys(uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        must(shm_map_set(heap, load_map, &i, sizeof i, &i, sizeof i, 1 + SPREAD_MS * i / count));
}

/* Each is locked, and has saved a word and allocated an object. */
static void make_mutexes(uint64_t count)
{
    shm_mutex *mutexes = mutexes_new(count);
    uint64_t *words = shm_ptr(heap, must_get(shm_calloc(heap, count, sizeof *words)));
    for (uint64_t i = 0; i < count; i++) {
        must(shm_mutex_lock(heap, &mutexes[i], FOR_EVER));
        must(shm_tx_save(heap, &mutexes[i], &words[i], sizeof *words));
        words[i] = must_get(shm_tx_alloc(heap, &mutexes[i], OBJECT_BYTES));
    }
}

/* Half allocate and half save, in a transaction that stays open. */
static void make_entries(uint64_t count)
{
    for (uint64_t i = 0; i < count; i += 2) {
        shm_ref *word = shm_ptr(heap, must_get(shm_alloc(heap, sizeof *word)));
        must(shm_tx_save(heap, load_mutex, word, sizeof *word));
        *word = must_get(shm_tx_alloc(heap, load_mutex, OBJECT_BYTES));
    }
}

static void *be_an_idle_client(void *ready)
{
    must_get(shm_alloc(heap, OBJECT_BYTES));
    must_get(shm_new(heap, OBJECT_BYTES, 0));
    must_hold(write(*(int *)ready, "", 1) == 1);
    pause(); /* until it is killed */
    return NULL;
}

static void make_clients(uint64_t count)
{
    int ready[2];
    must_hold(pipe(ready) == 0);
    clients = shared_memory(count * sizeof *clients);
    for (uint64_t i = 0; i < count; i++)
        clients[i] = child_start(be_an_idle_client, &ready[1]);
    for (uint64_t i = 0; i < count; i++)
        must_hold(read(ready[0], &(char){0}, 1) == 1);
}

void load_make(void)
{
    static const struct {
        const char *option;
        void (*make)(uint64_t count);
    } loads[] = {
        {"objects", make_objects},       {"holds", make_holds},     {"roots", make_roots},
        {"finalizers", make_finalizers}, {"keys", make_keys},       {"mutexes", make_mutexes},
        {"entries", make_entries},       {"clients", make_clients},
    };
    load_map = must_get(shm_map_open(heap, "map", 0));
    load_mutex = mutexes_new(1);
    must(shm_mutex_lock(heap, load_mutex, FOR_EVER));
    uint64_t began = time_used(CALLER);
    for (size_t i = 0; i < COUNT_OF(loads); i++)
        if (option(loads[i].option) > 0)
            loads[i].make(option(loads[i].option));
    note_time("Making the load", (double)(time_used(CALLER) - began));
    must(shm_collect(heap));
}

void load_end(void)
{
    for (uint64_t i = 0; i < option("clients"); i++)
        child_kill(clients[i]);
    uint64_t began = time_used(CALLER);
    must(shm_detach(heap));
    note_time("shm_detach of the load's maker", (double)(time_used(CALLER) - began));
}
