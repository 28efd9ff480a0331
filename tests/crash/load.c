/* The mixed load. */
#include "tests/crash/load.h"

#include <pthread.h>

enum {
    ROOT_NAMES = 64,
    CHAN_CAPACITY = 16,
    REGION_OBJECTS = 8,
    ROOT_LIFETIME_MS = 5,
    DENSE_WORDS = 16,   /* the checksum covers these, */
    SPARSE_STRIDE = 61, /* and then one in so many, so that most kills fall in the library */
};

/* The start of every object. `child` is a reference word in a collected one. */
struct seal {
    shm_ref child;
    uint64_t size, number;
    uint64_t words[];
};

static size_t next_word(size_t word)
{
    return word + (word < DENSE_WORDS ? 1 : SPARSE_STRIDE);
}

static uint64_t checksum(const struct seal *seal, shm_ref ref, size_t word)
{
    return (ref * seal->size + word) ^ seal->number;
}

static shm_ref sealed(shm_heap *heap, shm_ref ref, size_t size, uint64_t number)
{
    require_msg(ref || errno == ENOMEM, "%s", shm_last_error());
    struct seal *seal = shm_ptr(heap, ref);
    if (!seal)
        return 0;
    seal->size = size;
    seal->number = number;
    for (size_t i = 0; i < (size - sizeof *seal) / sizeof(uint64_t); i = next_word(i))
        seal->words[i] = checksum(seal, ref, i);
    return ref;
}

uint64_t load_check(shm_heap *heap, shm_ref ref)
{
    const struct seal *seal = shm_ptr(heap, ref);
    require_msg(shm_usable_size(heap, ref) >= seal->size && seal->size > sizeof *seal,
                "ref %#llx has been freed or overwritten", (unsigned long long)ref);
    for (size_t i = 0; i < (seal->size - sizeof *seal) / sizeof(uint64_t); i = next_word(i))
        require_msg(seal->words[i] == checksum(seal, ref, i), "ref %#llx fails its checksum",
                    (unsigned long long)ref);
    return seal->number;
}

static uint64_t draw(struct worker *worker, uint64_t bound)
{
    return random_below(&worker->random, bound);
}

/* One in 32 may be a large object. */
static size_t draw_size(struct worker *worker)
{
    size_t most = draw(worker, 32) ? (size_t)16 << draw(worker, 9) : 128 * KIB;
    return sizeof(struct seal) + sizeof(uint64_t) + draw(worker, most);
}

/* A held object, or 0 at the limit. */
static shm_ref new_sealed(struct worker *worker, uint64_t number)
{
    size_t size = draw_size(worker);
    return sealed(worker->heap, shm_new(worker->heap, size, draw(worker, 2)), size, number);
}

static void swap_into_a_cell(struct worker *worker, shm_ref ref)
{
    shm_ref old = atomic_exchange(&worker->load->cells[draw(worker, LOAD_CELLS)], ref);
    if (old)
        load_check(worker->heap, old);
    require_ok(shm_free(worker->heap, old));
    worker->exposure->manual_objects = 0;
}

static void replace_manual(struct worker *worker)
{
    size_t size = draw_size(worker);
    bool zeroed = draw(worker, 4) == 0;
    worker->exposure->manual_objects = 1;
    shm_ref ref = zeroed ? shm_calloc(worker->heap, 1, size) : shm_alloc(worker->heap, size);
    const char *bytes = shm_ptr(worker->heap, ref);
    require(!zeroed || !ref || (bytes[sizeof(shm_ref)] == 0 && bytes[size - 1] == 0));
    swap_into_a_cell(worker, sealed(worker->heap, ref, size, random_next(&worker->random)));
}

/* The object that was taken from its cell, and the one that it moves to. */
static void resize_manual(struct worker *worker)
{
    size_t size = draw_size(worker);
    worker->exposure->manual_objects = 2;
    shm_ref old = atomic_exchange(&worker->load->cells[draw(worker, LOAD_CELLS)], 0);
    uint64_t number = old ? load_check(worker->heap, old) : 0;
    shm_ref ref = shm_realloc(worker->heap, old, size);
    require(!old || !ref || ((struct seal *)shm_ptr(worker->heap, ref))->number == number);
    swap_into_a_cell(worker, ref ? sealed(worker->heap, ref, size, number) : old);
}

static void replace_node(struct worker *worker)
{
    shm_heap *heap = worker->heap;
    shm_ref node = new_sealed(worker, 0);
    if (!node)
        return;
    shm_ref child = shm_nrefs(heap, node) ? new_sealed(worker, 0) : 0;
    if (child) {
        require_ok(shm_store(heap, node, 0, child));
        require_ok(shm_release(heap, child));
    }
    require_ok(shm_store(heap, worker->load->table, draw(worker, LOAD_CELLS), node));
    require_ok(shm_release(heap, node));
}

/* A borrowed node of the table that has a reference word, or 0. */
static shm_ref draw_parent(struct worker *worker)
{
    shm_ref node = shm_load(worker->heap, worker->load->table, draw(worker, LOAD_CELLS));
    if (node)
        load_check(worker->heap, node);
    return node && shm_nrefs(worker->heap, node) ? node : 0;
}

/* For a moment the child is only borrowed, which is what the barrier is for. */
static void move_a_child(struct worker *worker)
{
    shm_heap *heap = worker->heap;
    require_ok(shm_enter(heap));
    shm_ref from = draw_parent(worker);
    shm_ref to = draw_parent(worker);
    shm_ref child = from && to ? shm_load(heap, from, 0) : 0;
    if (child) {
        require_ok(shm_store(heap, from, 0, 0));
        load_check(heap, child);
        require_ok(shm_store(heap, to, 0, child));
    }
    require_ok(shm_leave(heap));
}

static void change_a_root(struct worker *worker)
{
    shm_heap *heap = worker->heap;
    char name[32];
    (void)snprintf(name, sizeof name, "root %d", (int)draw(worker, ROOT_NAMES));
    shm_ref old = shm_root_hold(heap, name, 0);
    shm_ref ref = draw(worker, 3) ? new_sealed(worker, 0) : 0;
    int result = draw(worker, 4) ? shm_root_set(heap, name, ref)
                                 : shm_root_set_expiring(heap, name, ref, ROOT_LIFETIME_MS);
    require(result == 0 || errno == ENOMEM);
    if (ref)
        require_ok(shm_release(heap, ref));
    if (old) {
        load_check(heap, old);
        require_ok(shm_release(heap, old));
    }
}

/* One message in eight goes by way of a finalizer. */
static void send_a_message(struct worker *worker)
{
    struct load *load = worker->load;
    uint64_t number = load->next_message++;
    shm_ref ref = number < LOAD_MESSAGES ? new_sealed(worker, number) : 0;
    if (!ref)
        return;
    if ((draw(worker, 8) ? shm_chan_send(worker->heap, load->chan, ref, 0)
                         : shm_set_finalizer(worker->heap, ref, load->finalized)) == 0)
        load->messages[number] |= MESSAGE_SENT;
    else
        require(errno == ETIMEDOUT || errno == ENOMEM);
    require_ok(shm_release(worker->heap, ref));
}

bool load_receive(shm_heap *heap, struct load *load, shm_ref chan)
{
    shm_ref ref = shm_chan_recv(heap, chan, 0);
    if (!ref) {
        require_eq(errno, ETIMEDOUT);
        return false;
    }
    uint8_t fate = atomic_fetch_or(&load->messages[load_check(heap, ref)], MESSAGE_RECEIVED);
    require_msg(!(fate & MESSAGE_RECEIVED), "a message has come twice");
    require_ok(shm_release(heap, ref));
    return true;
}

static void receive_messages(struct worker *worker)
{
    worker->exposure->messages = 1;
    load_receive(worker->heap, worker->load, worker->load->chan);
    load_receive(worker->heap, worker->load, worker->load->finalized);
    worker->exposure->messages = 0;
}

static void use_a_region(struct worker *worker)
{
    shm_ref refs[REGION_OBJECTS];
    shm_region *region = shm_region_new(worker->heap);
    for (size_t i = 0; i < REGION_OBJECTS; i++) {
        size_t size = draw_size(worker);
        refs[i] = sealed(worker->heap, shm_region_alloc(region, size), size, i);
    }
    for (size_t i = 0; i < REGION_OBJECTS; i++)
        require(!refs[i] || load_check(worker->heap, refs[i]) == i);
    require_ok(shm_region_free(region));
}

static void flush(struct worker *worker)
{
    require_ok(shm_flush(worker->heap));
}

static void *replace_in_a_thread(void *worker)
{
    replace_manual(worker);
    return NULL;
}

static void run_a_thread(struct worker *worker)
{
    pthread_t thread;
    require_ok(pthread_create(&thread, NULL, replace_in_a_thread, worker));
    require_ok(pthread_join(thread, NULL));
}

static void attach_again(struct worker *worker)
{
    require_ok(shm_detach(worker->heap));
    worker->heap = heap_attach(NULL, 0);
}

void load_operate(struct worker *worker)
{
    static const struct {
        void (*run)(struct worker *worker);
        unsigned weight;
    } operations[] = {
        {replace_manual, 1500},  {resize_manual, 300}, {replace_node, 500},
        {move_a_child, 500},     {change_a_root, 300}, {send_a_message, 400},
        {receive_messages, 400}, {use_a_region, 76},   {flush, 20},
        {run_a_thread, 3},       {attach_again, 2},
    };
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(operations); i++)
        total += operations[i].weight;

    size_t chosen = 0;
    for (uint64_t lot = draw(worker, total); lot >= operations[chosen].weight; chosen++)
        lot -= operations[chosen].weight;
    operations[chosen].run(worker);
    worker->exposure->operations++;
}

static shm_ref rooted(shm_heap *heap, const char *name, shm_ref ref)
{
    require_ok(shm_root_set(heap, name, require_ref(ref)));
    require_ok(shm_release(heap, ref));
    return ref;
}

struct load *load_create(shm_heap *heap)
{
    struct load *load = shared_memory(sizeof *load);
    load->table = rooted(heap, "table", shm_new(heap, LOAD_CELLS * sizeof(shm_ref), LOAD_CELLS));
    load->chan = rooted(heap, "channel", shm_chan_new(heap, CHAN_CAPACITY));
    load->finalized = rooted(heap, "finalized", shm_chan_new(heap, LOAD_CELLS));
    return load;
}
