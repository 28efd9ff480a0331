/* What a stopped thread has pinned or locked is worked around, and is freed once it moves on. */
#include "heap/base/clients.h"
#include "heap/base/lock.h"
#include "heap/base/threads.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mheap.h"
#include "heap/table/table.h"
#include "tests/support/sample_heap.h"

/* The first trim comes while the pin is still set. */
static void require_freed_after(_Atomic uint32_t *pin)
{
    run_ok("shmctl trim");
    *pin = 0;
    run_ok("shmctl trim");
    struct outcome strict = run("shmstat --check --strict");
    require_msg(strict.status == 0, "%s", strict.out);
}

START_TEST(an_entry_that_is_removed_while_its_maker_pins_it_is_freed_later)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    struct heap *heap = sample.heap;
    struct table_key key = {TABLE_ROOTS, "small", sizeof "small" - 1};
    uint64_t version = table_get(heap, key).version;
    _Atomic uint32_t *pin = &heap->threads[1].pins[PIN_NEW_ENTRY];
    *pin = table_cell_record(version);
    require_eq(table_remove(heap, thread_claim(heap, heap->client), key, version), TABLE_DONE);
    require_freed_after(pin);
}
END_TEST

START_TEST(a_table_that_is_replaced_while_a_writer_pins_it_is_freed_later)
{
    struct sample_heap sample = sample_heap_start("--limit 64M");
    struct heap *heap = sample.heap;
    _Atomic uint32_t *pin = &heap->threads[thread_claim(heap, heap->client)].pins[PIN_CELLS];
    *pin = table_cell_record(table_view(heap, TABLE_ROOTS).word);
    for (int i = 0; table_cell_record(table_view(heap, TABLE_ROOTS).word) == *pin; i++)
        require_ok(shm_root_set(sample.handle, text_of("%d", i), sample.small));
    require_freed_after(pin);
}
END_TEST

START_TEST(the_dead_span_records_of_a_busy_shard_do_not_use_up_the_table)
{
    enum { SPANS = ARENA_PAGES * 3 / 4 };
    static uint32_t ids[SPANS];
    struct sample_heap sample = sample_heap_still();
    struct heap *heap = sample.heap;
    const struct span_request request = {
        .state = SPAN_IN_USE, .npages = 1, .align = 1, .owner = 1, .may_grow = true};
    struct shard_tx stopped;
    for (int round = 0; round < 2; round++) {
        require(round == 0 || shard_tx_begin_in(heap, 0, &stopped));
        for (int i = 0; i < SPANS; i++) {
            struct span_grant grant;
            require_eq(mheap_alloc_span(heap, &request, &grant), MHEAP_DONE);
            ids[i] = grant.id;
        }
        for (int i = 0; i < SPANS; i++) {
            struct span_view view;
            require(mspan_snapshot(heap, ids[i], &view) && mheap_free_span(heap, &view));
        }
    }
    shard_tx_end(&stopped, true);
    run_ok("shmstat --check --strict");
}
END_TEST

/* The broker repeats a step of a trim for as long as lock_outwait returns true. */
START_TEST(a_chunk_that_is_locked_by_an_idle_shard_is_damage_and_is_not_waited_for)
{
    struct sample_heap sample = sample_heap_still();
    struct heap *heap = sample.heap;
    uint32_t page = heap->objects.first;
    struct shard_tx tx;
    pagealloc_arena(&heap->objects, page)->locks[chunk_in_arena(page)] = MHEAP_SHARDS / 2;
    lock_forget_busy();
    require(shard_tx_begin_in(heap, 0, &tx));
    require(!shard_tx_end(&tx, shard_tx_lock_pages(&tx, &heap->objects, page, 1, NULL)));
    require(!lock_outwait(heap));
    require_eq(heap->header->counters.damage_reports, 1);
}
END_TEST

int main(void)
{
    return RUN_TESTS("leftovers", an_entry_that_is_removed_while_its_maker_pins_it_is_freed_later,
                     a_table_that_is_replaced_while_a_writer_pins_it_is_freed_later,
                     the_dead_span_records_of_a_busy_shard_do_not_use_up_the_table,
                     a_chunk_that_is_locked_by_an_idle_shard_is_damage_and_is_not_waited_for);
}
