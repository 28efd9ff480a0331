/* shmstat --check finds damage to the allocator's own structures, and says where it is. */
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/page/pagealloc.h"
#include "heap/span/mheap.h"
#include "heap/span/spanset.h"
#include "tests/shmstat/damage.h"

START_TEST(damage_to_the_header_is_found)
{
    begin();
    require_sound(VERIFY_STRICT);
    POKE(header->mheap.limit, heap->capacity + 1);
    FOUND("header: the limit");
    POKE(header->client_count, CLIENT_SLOTS + 1);
    FOUND("count of client slots");
    POKE(header->thread_count, 0);
    FOUND("count of thread slots");
    POKE(header->mheap.span_count, UINT32_MAX);
    FOUND("count of span records");
    POKE(header->mheap.span_count, id_of(sample.large));
    FOUND("span %u: it is live, but lies past the count", id_of(sample.large));
    POKE(header->gc.epoch, 0);
    FOUND("epoch is 0");
    POKE(header->gc.state, GC_MARK);
    FOUND("of no cycle");
    POKE(header->gc.state, gc_state(heap) | 1);
    FOUND("the collector has no phase 1");
    POKE(header->gc.awaited_epoch, header->gc.epoch + 1);
    FOUND("the collector awaits epoch");
    POKE(header->gc.unswept_cycle, 9);
    FOUND("left unswept in cycle 9");

    header->identity.capacity ^= CHUNK_BYTES;
    struct outcome outcome = run("shmstat --check --pid %d", getpid());
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "header is damaged");
}
END_TEST

START_TEST(damage_to_locks_and_the_undo_log_is_found)
{
    begin();
    struct shard *last = &header->shards[MHEAP_SHARDS - 1];
    POKE(last->lock.word, NO_SUCH_CLIENT);
    FOUND("shard lock at");
    POKE(header->mcentrals[SPAN_CLASSES - 1].locks[MCENTRAL_LOCKS - 1].word, 1);
    FOUND("mcentral lock at");
    POKE(header->reaper.word, 1);
    FOUND("reaper lock at");
    POKE(header->mheap.punch_lock.word, 1);
    FOUND("puncher lock at");
    POKE(last->undo.count, UNDO_ENTRIES + 1);
    FOUND("undo log of shard 31: it cannot have 32 entries");
    POKE(last->undo.count, 1);
    FOUND("but the lock is free");
    POKE(last->lock.word, heap->client);
    POKE(last->undo.count, 1);
    POKE(last->undo.entries[0].place, UINT64_MAX);
    FOUND("1 of its entries are impossible");
}
END_TEST

static void note_as_locked(uint32_t first, uint32_t count)
{
    POKE(shard->lock.word, heap->client);
    POKE(shard->locked[SPACE_OBJECTS].first, first);
    POKE(shard->locked[SPACE_OBJECTS].count, count);
}

START_TEST(damage_to_the_locks_of_chunks_is_found)
{
    begin();
    POKE(heap->records.arenas->locks[0], MHEAP_SHARDS + 1);
    FOUND("record chunk 0: its lock, 33, names no transaction");
    note_as_locked(2, 2);
    POKE(heap->objects.arenas->locks[3], 1);
    require_tolerated(VERIFY_STRICT);
    note_as_locked(2, 2);
    POKE(heap->objects.arenas->locks[4], 1);
    FOUND("object chunk 4: its lock, 1, names no transaction");
    note_as_locked(2, ARENA_CHUNKS);
    FOUND("shard 0: it cannot have locked 16 chunks");
    POKE(shard->locked[SPACE_RECORDS].count, 1);
    FOUND("shard 0: it has chunks noted as locked, but its lock is free");
}
END_TEST

START_TEST(damage_to_clients_and_threads_is_found)
{
    begin();
    POKE(heap->clients[1].id, heap->clients[1].id + 1);
    FOUND("client slot 1: it cannot have the id");
    POKE(heap->threads[1].client, NO_SUCH_CLIENT);
    FOUND("thread slot 1: its client");
    POKE(heap->threads[1].section, header->gc.epoch + 1);
    FOUND("thread slot 1: its section");
    POKE(heap->threads[2].section, 1);
    FOUND("thread slot 2: it is free");
    POKE(heap->threads[2].budget, 1);
    FOUND("it is free, but has a budget");
    POKE(heap->threads[2].hazards[1], sample.node);
    FOUND("it is free, but has a hazard");
    POKE(heap->threads[2].pins[PIN_CELLS], RECORDS_PER_PAGE);
    FOUND("it is free, but has a pin");
    POKE(heap->threads[1].budget, UINT32_MAX);
    FOUND("thread slot 1: its budget");
    POKE(heap->threads[1].pins[PIN_NEW_ENTRY], UINT32_MAX);
    FOUND("thread slot 1: it pins");
    POKE(heap->threads[BROKER_THREAD].client, heap->client);
    FOUND("thread slot 0: it cannot belong to client");
    POKE(heap->threads[2].client, heap->client);
    FOUND("thread slot 2: it is in use, but not counted");
}
END_TEST

START_TEST(damage_to_pages_and_summaries_is_found)
{
    begin();
    struct heap_arena *arena = heap->objects.arenas;
    unsigned used = page_of(sample.large) + 3, unused = page_of(sample.freed) + 100;
    flip(arena->taken, used);
    FOUND("span %u: its page %u is marked free", id_of(sample.large), used);
    flip(arena->taken, unused);
    FOUND("object pages %u to %u: they are lost", unused, unused);
    flip(arena->taken, 0);
    FOUND("object page 0: it is outside the space");
    flip(arena->dirty, used);
    FOUND("object page %u: it is taken, but its dirty bit is clear", used);
    POKE(arena->zeroed_base, used);
    FOUND("object page %u: it is dirty, but lies past", used);
    POKE(arena->zeroed_base, ARENA_PAGES + 1);
    FOUND("object arena 0: its zeroed_base");
    POKE(arena->summaries[9], 1);
    FOUND("object chunk 9: its summary");
    POKE(heap->objects.arena_summaries[0], 1);
    FOUND("object arena 0: its summary");
    POKE(heap->objects.arena_summaries[5], 1);
    FOUND("object arena 5: its summary");
    POKE(heap->records.group_summaries[0], 1);
    FOUND("record arena group 0: its summary");
    POKE(header->mheap.in_use[7], header->mheap.in_use[7] + 1);
    FOUND("object pages are counted as in use");
    POKE(shard->record_pages, shard->record_pages - 1);
    FOUND("record pages are counted as in use");
    POKE(header->mheap.opened[SPACE_OBJECTS], ARENA_PAGES - 1);
    FOUND("no whole number of arenas");
}
END_TEST

START_TEST(damage_to_span_records_is_found)
{
    begin();
    struct mspan *small = span_of(&sample, sample.small);
    struct mspan *large = span_of(&sample, sample.large);
    unsigned id = id_of(sample.small), large_id = id_of(sample.large);
    POKE(small->start, small->start + 8);
    FOUND("span %u: its record is impossible", id);
    POKE(small->slots, sample.large);
    FOUND("span %u: its record is impossible", id);
    POKE(small->limit, small->limit + 1);
    FOUND("span %u: its limit", id);
    POKE(small->div_magic, 1);
    FOUND("span %u: its limit", id);
    POKE(small->sweepgen, 9);
    FOUND("span %u: it was swept for cycle 9", id);
    POKE(small->owner, 9);
    FOUND("span %u: its owner 0x9 is not a thread", id);
    POKE(heap->page_map[page_of(sample.small) + 1], large_id);
    FOUND("span %u: the page map gives its page", id);
    POKE(large->npages, large->npages + 1);
    FOUND("span %u: its page %u is used twice", large_id, page_of(sample.cached));
    POKE(large->npages, large->npages - 1);
    FOUND("pages %u to %u: they are lost", page_of(sample.cached) - 1, page_of(sample.cached) - 1);
    POKE(span_of(&sample, sample.cached)->large_slot, SLOT_MANUAL);
    FOUND("span %u: it is cached as free", id_of(sample.cached));

    struct mspan *region = span_of(&sample, sample.regional);
    POKE(region->owner, NO_SUCH_CLIENT);
    FOUND("span %u: its owner, client", id_of(sample.regional));
    POKE(region->region_used, MIB);
    FOUND("its region cannot have used");
    POKE(heap->base[region->slots], 0);
    FOUND("no object starts it");
}
END_TEST

START_TEST(damage_to_the_list_of_dead_spans_is_found)
{
    begin();
    unsigned dead = shard->dead_spans;
    POKE(shard->dead_spans, 0);
    FOUND("it has 0 of the 1 dead ones");
    POKE(shard->dead_spans, id_of(sample.small));
    FOUND("%u is not a dead span", id_of(sample.small));
    POKE(heap->spans[dead].next_dead, dead);
    FOUND("free list of span records of shard 0: it runs in a circle");
    POKE(heap->spans[dead].limit, 8);
    FOUND("span %u: it is dead, but has a limit", dead);
    POKE(heap->spans[dead].home, 2);
    FOUND("of shard 0: %u is not a dead span of its own", dead);
}
END_TEST

START_TEST(damage_to_homes_and_fresh_records_is_found)
{
    begin();
    unsigned small = id_of(sample.small), next = header->mheap.span_count;
    POKE(heap->spans[small].home, 0);
    FOUND("span %u: its home, 0, is impossible", small);
    POKE(heap->spans[small].home, 2);
    FOUND("span %u: its slot bytes lie in shard 0, which is not its home", small);
    POKE(shard->fresh_span, small);
    FOUND("shard 0: span record %u cannot be its fresh one", small);
    POKE(header->shards[4].fresh_span, next + 1);
    FOUND("shard 4: span record %u cannot be", next + 1);
    POKE(heap->spans[next].home, 5);
    FOUND("span %u: it has a home, 5, that has not claimed it", next);
    POKE(heap->spans[next].home, 5);
    POKE(header->mheap.span_count, next + 1);
    FOUND("span %u: its record is counted as used, but is blank", next);

    /* These are the steps of a claim, and a shard that lost the race for the record. */
    POKE(header->shards[4].fresh_span, next);
    POKE(header->shards[9].fresh_span, next);
    require_sound(VERIFY_STRICT);
    POKE(heap->spans[next].home, 5);
    require_sound(VERIFY_STRICT);
    POKE(header->mheap.span_count, next + 1);
    require_tolerated(VERIFY_STRICT);
}
END_TEST

START_TEST(damage_to_a_half_freed_span_is_found)
{
    begin();
    struct object object = object_at(sample.unowned);
    struct mspan *span = object.view.span;
    struct shard_tx tx;
    require_ok(shm_free(sample.handle, sample.unowned));
    require(shard_tx_begin_in(heap, 0, &tx) && mheap_free_span(heap, &object.view));
    require_sound(VERIFY_STRICT);
    shard_tx_end(&tx, true);

    FOUND_ONLY_IF_STRICT("span %u: it has been left half-freed", object.view.id);
    POKE(span->limit, 8);
    FOUND("span %u: it is half-freed, but has a limit of 8", object.view.id);
    POKE(span->slots, span_of(&sample, sample.small)->slots);
    FOUND("its slot bytes, record");
    require(mheap_finish_freeing(heap, object.view.id));
    require_sound(VERIFY_STRICT);
}
END_TEST

START_TEST(damage_to_records_and_their_lists_is_found)
{
    begin();
    struct mspan *span = span_of(&sample, sample.small);
    unsigned record = record_at_offset(heap, span->slots), number = record / RECORDS_PER_PAGE;
    struct record_page *page = record_page_of(heap, record);
    unsigned spare = ((unsigned)RECORDS_PER_PAGE >> page->size_index) - 1;
    flip(page->used, record % RECORDS_PER_PAGE >> page->size_index);
    FOUND("record %u is not allocated for its slot bytes", record);
    flip(page->used, spare);
    FOUND("record %u: it is lost", number * RECORDS_PER_PAGE + (spare << page->size_index));
    flip(page->used, spare + 1);
    FOUND("record page %u: record %u is past its last", number, spare + 1);
    POKE(span_of(&sample, sample.regional)->slots, span->slots);
    FOUND("its slot bytes, record %u, are span", record);
    POKE(page->kind, RECORD_KINDS);
    FOUND("record page %u: its kind", number);
    POKE(page->shard, MHEAP_SHARDS);
    FOUND("record page %u: its shard, 32, does not exist", number);
    POKE(header->shards[1].pages_with_room[RECORD_SLOTS][page->size_index], number);
    FOUND("list of record pages of shard 1");
    POKE(page->size_index, RECORD_SIZES);
    FOUND("record page %u: its records have no known size", number);
    POKE(page->next, number);
    FOUND("record page %u: its list leads astray", number);
    POKE(shard->pages_with_room[RECORD_SLOTS][page->size_index], 0);
    FOUND("record page %u: it has room, but is not on its list", number);
    POKE(shard->pages_with_room[RECORD_ENTRY][5], number);
    FOUND("page %u does not belong on it", number);
    POKE(page->next, number);
    POKE(page->previous, number);
    POKE(shard->pages_with_room[RECORD_SLOTS][page->size_index], 0);
    FOUND("pages with room");
    flip(heap->records.arenas->taken, number);
    FOUND("record page %u: its page %u is marked free", number, number);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "check damage", damage_to_the_header_is_found, damage_to_locks_and_the_undo_log_is_found,
        damage_to_the_locks_of_chunks_is_found, damage_to_clients_and_threads_is_found,
        damage_to_pages_and_summaries_is_found, damage_to_span_records_is_found,
        damage_to_the_list_of_dead_spans_is_found, damage_to_homes_and_fresh_records_is_found,
        damage_to_a_half_freed_span_is_found, damage_to_records_and_their_lists_is_found);
}
