/* shmstat names every process that holds others up, and counts those that wait for memory. */
#include "heap/base/lock.h"
#include "heap/page/memory_queue.h"
#include "tests/support/sample_heap.h"

/* A child that takes these locks and keeps them. */
static pid_t start_holder(const struct sample_heap *sample, struct lock *first, struct lock *second)
{
    struct pipe_box box = mailbox_new();
    pid_t holder;
    IN_CHILD (holder) {
        require_ref(shm_alloc(sample->handle, 1));
        WAIT_UNTIL(lock_try(sample->heap, first));
        WAIT_UNTIL(!second || lock_try(sample->heap, second));
        mailbox_send(box, 0);
        sleep_until_killed();
    }
    mailbox_receive(box);
    mailbox_close(box);
    return holder;
}

START_TEST(a_kept_lock_of_any_kind_is_named_until_its_holder_dies)
{
    struct sample_heap sample = sample_heap_still();
    struct heap_header *header = sample.heap->header;
    const struct {
        const char *kind;
        struct lock *first, *second;
    } cases[] = {
        {"shard", &header->shards[3].lock, &header->shards[MHEAP_SHARDS - 1].lock},
        {"mcentral", &header->mcentrals[SPAN_CLASSES - 1].locks[MCENTRAL_LOCKS - 1], NULL},
        {"reaper", &header->reaper, NULL},
        {"puncher", &header->mheap.punch_lock, NULL},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        pid_t holder = start_holder(&sample, cases[i].first, cases[i].second);
        json_object *summary = shmstat_json("");
        ck_assert_str_eq(text_at(summary, "/holdup/cause"), "broker");
        require_eq(length_at(summary, "/holdups"), 1);
        ck_assert_str_eq(text_at(summary, "/holdups/0/lock"), cases[i].kind);
        require_eq(number_at(summary, "/holdups/0/pid"), holder);
        child_kill(holder);
    }
    require_eq(length_at(shmstat_json(""), "/holdups"), 0);
}
END_TEST

START_TEST(every_form_of_output_names_the_holder)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    pid_t holder = start_holder(&sample, &sample.heap->header->shards[0].lock, NULL);
    json_object *summary = shmstat_json("");
    ck_assert_str_eq(text_at(summary, "/holdup/cause"), "lock");
    require_eq(number_at(summary, "/holdup/pid"), holder);
    require_contains(run_ok("shmstat"),
                     text_of("process %d (test_holdups) keeps a lock (shard)", holder));
    require_contains(run_ok("shmstat --prometheus"),
                     text_of("libshm_holdup{heap=\"default\",cause=\"lock\",lock=\"shard\",slot="
                             "\"2\",pid=\"%d\",name=\"test_holdups\"} 1\n",
                             holder));
}
END_TEST

START_TEST(a_lock_that_one_process_takes_again_and_again_is_no_holdup)
{
    struct sample_heap sample = sample_heap_still();
    struct lock *lock = &sample.heap->header->reaper;
    pid_t child;
    require(lock_try(sample.heap, lock));
    IN_CHILD (child) { /* The word never shows the lock as free. Only its turns tell. */
        for (;; usleep(100))
            lock->turns++;
    }
    WAIT_UNTIL(length_at(shmstat_json(""), "/holdups") == 0);
    child_kill(child);
}
END_TEST

START_TEST(a_section_is_named_only_while_the_collector_awaits_it)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    struct pipe_box go = mailbox_new();
    pid_t collector;
    IN_CHILD (collector) {
        for (mailbox_receive(go);;)
            shm_collect(sample.handle);
    }
    require_ok(shm_enter(sample.handle));
    require(!strstr(run_ok("shmstat"), "section"));
    mailbox_send(go, 0);
    const char *who = text_of("process %d (test_holdups) keeps a section open", getpid());
    WAIT_UNTIL(strstr(run_ok("shmstat"), who));
    json_object *summary = shmstat_json("");
    ck_assert_str_eq(text_at(summary, "/holdup/cause"), "section");
    require_eq(number_at(summary, "/holdup/pid"), getpid());

    require_ok(shm_leave(sample.handle));
    child_kill(collector);
    WAIT_UNTIL(!strstr(run_ok("shmstat"), "held up"));
}
END_TEST

START_TEST(threads_that_wait_for_memory_are_counted)
{
    struct sample_heap sample = sample_heap_still();
    struct waiting waiting;
    memory_queue_join(&waiting, sample.heap, 1, 1);
    memory_queue_stay(&waiting);
    require_eq(number_at(shmstat_json("--clients"), "/clients/0/waiting_threads"), 1);
    require_contains(run_ok("shmstat"), "Waiting for memory: 1 thread");
    require_contains(run_ok("shmstat --prometheus"),
                     "libshm_waiting_threads{heap=\"default\"} 1\n");
    memory_queue_leave(&waiting, true);
    require_eq(shmstat_number("waiting_threads"), 0);
}
END_TEST

int main(void)
{
    return RUN_TESTS("holdups", a_kept_lock_of_any_kind_is_named_until_its_holder_dies,
                     every_form_of_output_names_the_holder,
                     a_lock_that_one_process_takes_again_and_again_is_no_holdup,
                     a_section_is_named_only_while_the_collector_awaits_it,
                     threads_that_wait_for_memory_are_counted);
}
