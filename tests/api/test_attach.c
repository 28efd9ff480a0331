/* Handles: naming a heap, several at once, read-only ones, and what detach gives back. */
#include "tests/support/objects.h"

#include <sys/mman.h>
#include <sys/resource.h>

START_TEST(null_names_the_heap_in_the_environment_or_else_the_default)
{
    uint64_t default_id = shm_heap_id(heap_start("16M"));
    shmd_start("other", "--limit 16M");
    uint64_t other_id = shm_heap_id(heap_attach("other", 0));
    require(default_id != other_id);
    require_ok(setenv("SHM_HEAP", "other", 1));
    require_eq(shm_heap_id(heap_attach(NULL, 0)), other_id);
    require_eq(shm_heap_id(heap_attach("default", 0)), default_id);
}
END_TEST

START_TEST(a_heaps_path_attaches_it_from_any_runtime_directory)
{
    shm_heap *heap = heap_start("16M");
    require_eq(shm_heap_path(heap)[0], '/');
    require_ok(setenv("SHM_RUNTIME_DIR", text_of("%s/elsewhere", runtime_dir()), 1));
    require_eq(shm_heap_id(heap_attach(shm_heap_path(heap), 0)), shm_heap_id(heap));
}
END_TEST

START_TEST(attaching_with_no_broker_names_the_heap_and_the_cure)
{
    require(shm_last_error() != NULL);
    require_error(shm_attach("absent", 0), NULL, ENOENT);
    require_contains(shm_last_error(), "absent");
    require_contains(shm_last_error(), "shmd");
}
END_TEST

START_TEST(an_unknown_flag_is_refused)
{
    heap_start("16M");
    require_error(shm_attach(NULL, 0x100), NULL, EINVAL);
}
END_TEST

START_TEST(create_starts_one_broker_and_the_heap_outlives_its_maker)
{
    pid_t maker;
    IN_CHILD (maker) {
        shm_heap *heap = heap_attach(NULL, SHM_ATTACH_CREATE);
        require_ok(shm_root_set(heap, "left", stamped_alloc(heap, 100, 1)));
    }
    child_join(maker);
    shm_heap *heap = heap_attach(NULL, SHM_ATTACH_CREATE);
    require(has_stamp(heap, require_ref(shm_root_get(heap, "left")), 100, 1));
    require_ok(shm_detach(heap));
    run_ok("shmctl stop");
}
END_TEST

START_TEST(a_reference_means_the_same_at_different_addresses)
{
    shm_heap *first = heap_start("16M");
    shm_heap *second = heap_attach(NULL, 0);
    shm_ref ref = stamped_alloc(first, 100, 1);
    require(shm_ptr(first, ref) != shm_ptr(second, ref));
    require(has_stamp(second, ref, 100, 1));
    require_eq(shm_ref_of(first, shm_ptr(second, ref)), 0);
    require(shm_heap_of(shm_ptr(second, ref)) == second);

    void *stale = shm_ptr(first, ref);
    require_ok(shm_detach(first));
    require_error(shm_heap_of(stale), NULL, ENOENT);
    require(has_stamp(second, ref, 100, 1));
    require_ok(shm_free(second, ref));
    require_heap_empty(second);
}
END_TEST

START_TEST(several_heaps_used_in_turn_stay_apart)
{
    enum { HEAPS = 5, EACH = 500 };
    static shm_ref refs[HEAPS * EACH];
    shm_heap *heaps[HEAPS];
    for (int i = 0; i < HEAPS; i++) {
        const char *name = text_of("heap%d", i);
        shmd_start(name, "--limit 16M");
        heaps[i] = heap_attach(name, 0);
    }
    for (size_t i = 0; i < COUNT_OF(refs); i++)
        refs[i] = stamped_alloc(heaps[i % HEAPS], 64, i);
    for (int i = 0; i < HEAPS; i++)
        require_eq(stats_of(heaps[i]).live_objects, EACH);
    for (size_t i = 0; i < COUNT_OF(refs); i++) {
        require(has_stamp(heaps[i % HEAPS], refs[i], 64, i));
        require_ok(shm_free(heaps[i % HEAPS], refs[i]));
    }
    for (int i = 0; i < HEAPS; i++) {
        require_eq(stats_of(heaps[i]).live_objects, 0);
        run_ok("shmstat --heap heap%d --check", i);
    }
}
END_TEST

START_TEST(a_new_handle_never_inherits_the_cache_of_a_detached_one)
{
    static const char *const names[] = {"even", "odd"};
    shmd_start(names[0], "--limit 16M");
    shmd_start(names[1], "--limit 16M");
    for (unsigned round = 0; round < 20; round++) {
        shm_heap *heap = heap_attach(names[round % 2], 0);
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 64))));
        require_ref(shm_alloc(heap, 64));
        require_eq(stats_of(heap).live_objects, round / 2 + 1);
        require_ok(shm_detach(heap));
    }
}
END_TEST

START_TEST(detach_gives_back_caches_holds_and_regions_but_not_manual_objects)
{
    shm_heap *observer = heap_start("64M");
    shm_heap *heap = heap_attach(NULL, 0);
    shm_ref manual = stamped_alloc(heap, 100, 1);
    shm_ref held = require_ref(shm_new(heap, 100, 0));
    shm_ref in_region = require_ref(shm_region_alloc(shm_region_new(heap), 100));
    require_ok(shm_enter(heap));
    require_ok(shm_detach(heap));

    struct shm_stats stats = stats_of(observer);
    require_eq(stats.clients, 1);
    require_eq(stats.cached_bytes, 0);
    require_eq(stats.recoveries, 0);
    require(!is_live(observer, in_region));
    require_eq(live_after_collection(observer), 1);
    require(!is_live(observer, held));
    require(has_stamp(observer, manual, 100, 1));
    require_heap_sound();
}
END_TEST

static size_t count_lines(const char *text, const char *part)
{
    size_t count = 0;
    for (; (text = strstr(text, part)); text++)
        count++;
    return count;
}

START_TEST(attach_and_detach_leak_no_descriptor_mapping_or_record)
{
    shm_heap *observer = heap_start("16M");
    const char *descriptors = run_ok("ls /proc/%d/fd | wc -l", getpid());
    size_t mappings = count_lines(file_text("/proc/self/maps"), "s 00");
    uint64_t overhead = 0;
    for (int round = 0; round < 300; round++) {
        shm_heap *heap = heap_attach(NULL, 0);
        require_ok(shm_free(heap, require_ref(shm_alloc(heap, 64))));
        require_ok(shm_detach(heap));
        require_ok(shm_detach(heap_attach(NULL, SHM_ATTACH_READONLY)));
        if (round == 0)
            overhead = stats_of(observer).overhead_bytes;
    }
    ck_assert_str_eq(run_ok("ls /proc/%d/fd | wc -l", getpid()), descriptors);
    require_eq(count_lines(file_text("/proc/self/maps"), "s 00"), mappings);
    require_le(stats_of(observer).overhead_bytes, overhead);
}
END_TEST

START_TEST(a_read_only_handle_reads)
{
    shm_heap *writer = heap_start("16M");
    shm_heap *reader = heap_attach(NULL, SHM_ATTACH_READONLY);
    shm_ref manual = stamped_alloc(writer, 128, 1);
    shm_ref node = require_ref(shm_new(writer, 16, 2));
    require_ok(shm_store(writer, node, 1, manual));
    require_ok(shm_root_set(writer, "node", node));

    require_eq(shm_root_get(reader, "node"), node);
    require_eq(shm_nrefs(reader, node), 2);
    require_eq(shm_load(reader, node, 1), manual);
    require_eq(shm_usable_size(reader, manual), 128);
    require(has_stamp(reader, manual, 128, 1));
    require_eq(stats_of(reader).live_objects, 2);
    require_eq(stats_of(reader).clients, 1);
    require_ok(shm_detach(reader));
}
END_TEST

START_TEST(a_read_only_handle_refuses_every_call_that_writes)
{
    shm_heap *writer = heap_start("16M");
    shm_heap *heap = heap_attach(NULL, SHM_ATTACH_READONLY);
    shm_ref manual = require_ref(shm_alloc(writer, 64));
    shm_ref node = require_ref(shm_new(writer, 16, 2));
    shm_ref chan = require_ref(shm_chan_new(writer, 4));
    require_ok(shm_root_set(writer, "node", node));

    require_error(shm_alloc(heap, 64), 0, EROFS);
    require_error(shm_alloc(heap, MIB), 0, EROFS);
    require_error(shm_calloc(heap, 1, 64), 0, EROFS);
    require_error(shm_alloc_aligned(heap, 64, 64), 0, EROFS);
    require_error(shm_realloc(heap, manual, 1000), 0, EROFS);
    require_error(shm_free(heap, manual), -1, EROFS);
    require_error(shm_root_set(heap, "x", manual), -1, EROFS);
    require_error(shm_root_set_expiring(heap, "x", manual, 1000), -1, EROFS);
    require_error(shm_root_cas(heap, "x", 0, manual), -1, EROFS);
    require_error(shm_root_remove(heap, "node"), -1, EROFS);
    require_error(shm_root_hold(heap, "node", 0), 0, EROFS);
    require_error(shm_new(heap, 64, 0), 0, EROFS);
    require_error(shm_hold(heap, node), -1, EROFS);
    require_error(shm_release(heap, node), -1, EROFS);
    require_error(shm_enter(heap), -1, EROFS);
    require_error(shm_store(heap, node, 0, node), -1, EROFS);
    require_error(shm_cas(heap, node, 0, 0, node), -1, EROFS);
    require_error(shm_set_finalizer(heap, node, chan), -1, EROFS);
    require_error(shm_collect(heap), -1, EROFS);
    require_error(shm_chan_new(heap, 1), 0, EROFS);
    require_error(shm_chan_send(heap, chan, node, 0), -1, EROFS);
    require_error(shm_chan_recv(heap, chan, 0), 0, EROFS);
    require_error(shm_chan_close(heap, chan), -1, EROFS);
    require_error(shm_region_new(heap), NULL, EROFS);
    require_error(shm_trim(heap), -1, EROFS);
    require_error(shm_set_limit(heap, 32 * MIB), -1, EROFS);
    require_error(shm_set_gc_percent(heap, 50), -1, EROFS);
    require_contains(shm_last_error(), "read-only");

    char *page = shm_ptr(heap, manual & ~(SHM_MAX_ALIGN - 1));
    require_error(mprotect(page, 1, PROT_READ | PROT_WRITE), -1, EACCES);
    require_eq(stats_of(writer).live_objects, 3);
}
END_TEST

START_TEST(a_million_objects_need_fewer_than_64_descriptors)
{
    enum { OBJECTS = 1000000 };
    static shm_ref held[OBJECTS];
    require_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}));
    shm_heap *heap = heap_start("256M");
    struct chain manual = chain_alloc(heap, 16, OBJECTS);
    for (size_t i = 0; i < OBJECTS; i++)
        held[i] = stamped_new(heap, 16, i);
    require_eq(live_after_collection(heap), 2 * OBJECTS);

    for (size_t i = 0; i < OBJECTS; i++) {
        require(has_stamp(heap, held[i], 16, i));
        require_ok(shm_release(heap, held[i]));
    }
    chain_free(heap, manual.head);
    require_ok(shm_collect(heap));
    require_heap_empty(heap);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "attach", null_names_the_heap_in_the_environment_or_else_the_default,
        a_heaps_path_attaches_it_from_any_runtime_directory,
        attaching_with_no_broker_names_the_heap_and_the_cure, an_unknown_flag_is_refused,
        create_starts_one_broker_and_the_heap_outlives_its_maker,
        a_reference_means_the_same_at_different_addresses, several_heaps_used_in_turn_stay_apart,
        a_new_handle_never_inherits_the_cache_of_a_detached_one,
        detach_gives_back_caches_holds_and_regions_but_not_manual_objects,
        attach_and_detach_leak_no_descriptor_mapping_or_record, a_read_only_handle_reads,
        a_read_only_handle_refuses_every_call_that_writes,
        a_million_objects_need_fewer_than_64_descriptors);
}
