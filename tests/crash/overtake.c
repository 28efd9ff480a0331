/* Overtaking a stopped victim. */
#include "tests/crash/overtake.h"

#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/threads.h"
#include "heap/table/table.h"
#include "os/futex.h"
#include "tests/crash/inline_broker.h"

enum { FEWEST_CYCLES = 3, MULTI_CHUNK = CHUNK_BYTES + LARGE, MOST_CHURN = 4096 };

static const size_t sizes[] = {TINY, SMALL, MEDIUM, LARGE};

static _Thread_local bool overtaking;

__typeof__(futex_wait) __real_futex_wait, __wrap_futex_wait;

/* Every wait of the library's comes here, whether for a lock, its turn or the broker. */
bool __wrap_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns)
{
    require_msg(!overtaking, "the others wait for the stopped victim");
    return __real_futex_wait(word, expected, timeout_ns);
}

static void free_bystanders(void)
{
    const struct ledger *ledger = world.ledger;
    for (struct entry *entry = NULL; (entry = next_entry(entry));) {
        if (entry->lifetime != SHM_LIFETIME_MANUAL || entry->doomed ||
            entry->ref == ledger->first || entry->ref == ledger->second)
            continue;
        require_intact(entry);
        require_ok(shm_free(world.heap, entry->ref));
        entry->ref = 0;
    }
    require_ok(shm_flush(world.heap));
}

/* These take over whatever has just been freed, so a late store of the victim's would hit them. */
static void keep_every_size(void)
{
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        keep_zeroed(sizes[i]);
        keep_rooted(sizes[i], sizes[i] > TINY);
    }
    keep_rooted(SMALL, 0);
    require_ok(shm_flush(world.heap));
}

/* They are left unwritten, which saves a page fault for each page. */
static void use_several_chunks(void)
{
    shm_ref manual = require_ref(shm_alloc(world.heap, MULTI_CHUNK));
    released(shm_new(world.heap, MULTI_CHUNK, 0));
    require_ok(shm_free(world.heap, require_ref(shm_realloc(world.heap, manual, LARGE))));
}

static void use_a_region_and_a_sample(void)
{
    shm_region *region = shm_region_new(world.heap);
    require(region);
    require_ref(shm_region_alloc(region, SMALL));
    require_ref(shm_region_alloc(region, 2 * LARGE));
    shm_region_free(region);
    sample_next();
    require_ok(shm_free(world.heap, require_ref(shm_alloc(world.heap, SMALL))));
    warm_up();
}

static void use_references(shm_ref chan)
{
    shm_ref node = require_ref(shm_new(world.heap, SMALL, 1));
    require_ok(shm_store(world.heap, node, 0, chan));
    require_ok(shm_cas(world.heap, node, 0, chan, node));
    require_ok(shm_chan_send(world.heap, chan, node, -1));
    released(node);
    require_eq(shm_chan_recv(world.heap, chan, -1), node);
    require_eq(shm_load(world.heap, node, 0), node);
    released(node);
}

/* Makes the table look full of tombstones, so that its next new key rebuilds it. */
static void wear_out(enum table_id table)
{
    world.view.header->tables[table].cells_used = (uint32_t)table_view(&world.view, table).size;
}

/* Each removal leaves a tombstone. It takes hundreds to fill the table, which is a fifth of a
 * trial's time, and only a victim that has seen a table could tell that they are missing. */
static void churn_until_the_roots_are_rebuilt(shm_ref value, bool has_seen_a_table)
{
    uint64_t table = table_view(&world.view, TABLE_ROOTS).word;
    if (!has_seen_a_table)
        wear_out(TABLE_ROOTS);
    for (unsigned i = 0; table_view(&world.view, TABLE_ROOTS).word == table; i++) {
        const char name[] = {(char)('0' + i / 64), (char)('0' + i % 64), '\0'};
        require_msg(i < MOST_CHURN, "the table of roots is never rebuilt");
        require_ok(shm_root_set(world.heap, name, value));
        require_ok(shm_root_remove(world.heap, name));
    }
}

static void wear_out_the_specials(void)
{
    for (enum table_id table = TABLE_FINALIZERS; table < TABLES; table++)
        wear_out(table);
}

/* The root ends with the value that it had, so the scenario's own checks still apply. */
static void change_the_victims_root(shm_ref value)
{
    shm_ref old = shm_root_hold(world.heap, VICTIMS_ROOT, 0);
    require_ok(shm_root_cas(world.heap, VICTIMS_ROOT, old, value));
    require_eq(shm_root_get(world.heap, VICTIMS_ROOT), value);
    require_ok(shm_root_remove(world.heap, VICTIMS_ROOT));
    require_ok(shm_root_set(world.heap, VICTIMS_ROOT, old));
    if (shm_lifetime_of(world.heap, old) == SHM_LIFETIME_COLLECTED)
        released(old);
}

/* The victim may have protected a ref that has been reused since it read it. */
static bool is_a_hazard(shm_ref ref)
{
    for (uint32_t thread = 0; thread < heap_thread_count(&world.view); thread++)
        for (unsigned i = 0; i < HAZARDS; i++)
            if (world.view.threads[thread].hazards[i] == ref)
                return true;
    return false;
}

static bool is_locked(shm_ref ref)
{
    uint32_t id = world.view.page_map[ref / PAGE_BYTES];
    const struct mcentral *mcentral =
        &world.view.header->mcentrals[world.view.spans[id].span_class];
    return mcentral->locks[id % MCENTRAL_LOCKS].word != 0;
}

/* A whole cycle frees all garbage outside the spans that the victim has locked, and delivers a
 * finalizer. */
static void collect_fresh_garbage(shm_ref chan)
{
    shm_ref garbage[] = {released(shm_new(world.heap, SMALL, 1)),
                         released(shm_new(world.heap, MEDIUM, 1)),
                         released(shm_new(world.heap, LARGE, 1))};
    shm_ref finalized = require_ref(shm_new(world.heap, SMALL, 0));
    require_ok(shm_set_finalizer(world.heap, finalized, chan));
    released(finalized);
    bool may_be_kept = is_a_hazard(finalized);
    if (may_be_kept)
        require_ok(shm_set_finalizer(world.heap, finalized, 0));
    inline_broker_collect_until(STAGE_IDLE);
    for (size_t i = 0; i < COUNT_OF(garbage); i++)
        require_msg(shm_lifetime_of(world.heap, garbage[i]) == SHM_LIFETIME_NONE ||
                        is_locked(garbage[i]) || is_a_hazard(garbage[i]),
                    "garbage outlives a collection");
    if (!may_be_kept)
        require_eq(released(shm_chan_recv(world.heap, chan, 0)), finalized);
}

static void trim(void)
{
    /* Any client's death would set this, and so have the tables' records swept. */
    world.view.header->mheap.unfreed_records = 1;
    inline_broker_trim();
}

static void collect_and_reuse(shm_ref chan, unsigned cycles, enum collector_stage last_stage)
{
    inline_broker_finish_cycle();
    for (unsigned cycle = 0; cycle < cycles; cycle++) {
        collect_fresh_garbage(chan);
        if (cycle == 0)
            trim();
        keep_every_size();
    }
    if (last_stage != STAGE_IDLE)
        inline_broker_collect_until(last_stage);
}

static bool enters_a_table(uintptr_t address)
{
    const uintptr_t entrances[] = {(uintptr_t)table_view,  (uintptr_t)table_get,
                                   (uintptr_t)table_scan,  (uintptr_t)table_each,
                                   (uintptr_t)table_put,   (uintptr_t)table_remove,
                                   (uintptr_t)tables_sweep};
    for (size_t i = 0; i < COUNT_OF(entrances); i++)
        if (address == entrances[i])
            return true;
    return false;
}

uint32_t steps_before_a_table(const struct trace *trace)
{
    uint32_t step = 0;
    while (step < trace->count && !enters_a_table(trace->steps[step].address))
        step++;
    return step;
}

void overtake(const struct scenario *scenario, unsigned variant, bool has_seen_a_table)
{
    static const enum collector_stage last_stages[] = {STAGE_IDLE, STAGE_MARK, STAGE_SWEEP};
    overtaking = true;
    free_bystanders();
    shm_ref chan = require_ref(shm_chan_new(world.heap, 1));
    use_references(chan);
    wear_out_the_specials();
    use_a_region_and_a_sample();
    shm_root_get(world.heap, VICTIMS_ROOT);
    if (variant & 1)
        change_the_victims_root(chan);
    churn_until_the_roots_are_rebuilt(chan, has_seen_a_table);
    keep_every_size();
    use_several_chunks();
    free_bystanders();

    bool may_serve = !scenario->becomes_broker && inline_broker_take_office(&world.view);
    if (may_serve && scenario->opens_section && client_with_older_section(&world.view, UINT64_MAX))
        trim();
    else if (may_serve)
        collect_and_reuse(chan, FEWEST_CYCLES + (variant >> 1 & 1), last_stages[variant >> 2]);
    require_ok(shm_chan_close(world.heap, chan));
    released(chan);
    overtaking = false;
}
