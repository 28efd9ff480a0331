/* Attached clients go on when the keeper and the broker are both dead. */
#include "tests/support/objects.h"
#include "tests/support/privilege.h"

static shm_heap *attach_then_kill_broker(const char *limit)
{
    pid_t keeper = shmd_start(NULL, text_of("--limit %s", limit));
    shm_heap *heap = heap_attach(NULL, 0);
    shmd_kill(keeper);
    return heap;
}

/* Starts a new shmd, which must recover this very heap. */
static void revive_broker(shm_heap *heap)
{
    run_in_background("shmd", text_of("%s.log", runtime_dir()));
    WAIT_UNTIL(shm_reconnect(heap) == 0);
    shm_heap *fresh = heap_attach(NULL, 0);
    require_eq(shm_heap_id(fresh), shm_heap_id(heap));
    require_ok(shm_detach(fresh));
}

START_TEST(clients_allocate_free_grow_and_use_roots)
{
    shm_heap *heap = attach_then_kill_broker("1G");
    churn(heap, 0, 10000);
    shm_ref grown = 0;
    for (int i = 0; i < 10; i++)
        grown = require_ref(shm_calloc(heap, 50, MIB));
    require_eq(stats_of(heap).live_bytes, 500 * MIB);
    for (int i = 0; i < 1000; i++)
        require_ok(shm_root_set(heap, text_of("root %d", i), grown));

    revive_broker(heap);
    require_eq(shmstat_number("live_bytes"), 500 * MIB);
    require_eq(shm_root_get(heap_attach(NULL, 0), "root 999"), grown);
    require_heap_sound();
}
END_TEST

START_TEST(clients_fork_and_their_children_use_roots_and_channels)
{
    shm_heap *heap = attach_then_kill_broker("64M");
    for (unsigned raw = 0; raw < 2; raw++) {
        pid_t child = raw ? fork_raw() : fork_child();
        if (child == 0) {
            churn(heap, raw, 1000);
            shm_ref chan = require_ref(shm_root_hold(heap, "chan", -1));
            require_ok(shm_chan_send(heap, chan, stamped_new(heap, 100, raw), -1));
            _exit(0);
        }
        shm_ref chan = require_ref(shm_chan_new(heap, 1));
        require_ok(shm_root_set(heap, "chan", chan));
        require(has_stamp(heap, require_ref(shm_chan_recv(heap, chan, PATIENCE_MS)), 100, raw));
        child_join(child);
        require_ok(shm_root_remove(heap, "chan"));
    }
    revive_broker(heap);
    wait_for_clients(heap, 1);
    require_eq(live_after_collection(heap), 4);
    require_heap_sound();
}
END_TEST

START_TEST(the_caches_of_dead_clients_do_not_fill_the_heap)
{
    shm_heap *heap = attach_then_kill_broker("16M");
    for (unsigned round = 0; round < 100; round++) {
        pid_t child;
        IN_CHILD (child) {
            churn(heap, round, 200);
        }
        child_join(child);
    }
    require_le(12, chain_alloc(heap, MIB, SIZE_MAX).length);
}
END_TEST

START_TEST(calls_that_need_the_broker_say_that_it_is_missing)
{
    shm_heap *heap = attach_then_kill_broker("16M");
    require_error(shm_collect(heap), -1, ENOTCONN);
    require_contains(shm_last_error(), "shmd");
    require_error(shm_trim(heap), -1, ENOTCONN);
    require_error(shm_reconnect(heap), -1, ENOTCONN);

    for (shm_ref garbage; (garbage = shm_new(heap, MIB, 0));)
        require_ok(shm_release(heap, garbage));
    require_eq(errno, ENOMEM);
    require_contains(shm_last_error(), "broker");

    revive_broker(heap);
    require_ref(shm_new(heap, MIB, 0));
    require_eq(live_after_collection(heap), 1);
}
END_TEST

START_TEST(a_client_detaches_cleanly)
{
    pid_t keeper = shmd_start(NULL, "--limit 64M");
    shm_heap *handles[] = {heap_attach(NULL, 0), heap_attach(NULL, 0)};
    shmd_kill(keeper);
    churn(handles[0], 0, 1000);
    require_ok(shm_detach(handles[0]));
    require_eq(stats_of(handles[1]).clients, 1);
    require_eq(stats_of(handles[1]).cached_bytes, 0);
}
END_TEST

int main(void)
{
    return RUN_TESTS("brokerless", clients_allocate_free_grow_and_use_roots,
                     clients_fork_and_their_children_use_roots_and_channels,
                     the_caches_of_dead_clients_do_not_fill_the_heap,
                     calls_that_need_the_broker_say_that_it_is_missing, a_client_detaches_cleanly);
}
