/* shmstat --check finds each kind of damage that is planted, and says where it is. */
#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/hash.h"
#include "heap/mheap.h"
#include "heap/object.h"
#include "heap/pagealloc.h"
#include "heap/spanset.h"
#include "heap/table.h"
#include "inspect/verify.h"
#include "tests/support/sample_heap.h"

enum { MAX_POKES = 8, NO_SUCH_CLIENT = CLIENT_SLOTS + 77 };

static struct sample_heap sample;
static struct heap *heap;
static struct heap_header *header;
static struct shard *shard; /* the only one that has been used */

static struct {
    void *place;
    size_t width;
    uint64_t old;
} pokes[MAX_POKES];
static size_t poke_count;

static void begin(void)
{
    sample = sample_heap_still();
    heap = sample.heap;
    header = heap->header;
    shard = &header->shards[0];
}

static void poke(void *place, size_t width, uint64_t value)
{
    require(place && poke_count < MAX_POKES);
    pokes[poke_count].place = place;
    pokes[poke_count].width = width;
    memcpy(&pokes[poke_count++].old, place, width);
    memcpy(place, &value, width);
}

#define POKE(field, value) poke((void *)&(field), sizeof(field), (uint64_t)(value))

static void require_sound(enum verify_mode mode)
{
    struct verdict verdict;
    require_ok(verify_heap(heap, mode, &verdict));
    require_msg(verdict.damage.count == 0, "%s", verdict.damage.texts[0]);
    require_msg(verdict.unchecked.count == 0, "%s", verdict.unchecked.texts[0]);
}

static void take_pokes_back(void)
{
    while (poke_count > 0) {
        poke_count--;
        memcpy(pokes[poke_count].place, &pokes[poke_count].old, pokes[poke_count].width);
    }
}

/* The pokes make a state that a stopped process could leave. */
static void require_tolerated(enum verify_mode mode)
{
    require_sound(mode);
    take_pokes_back();
}

/* The check fails with these words, and passes once the pokes are taken back. */
static void require_found_with(const char *flags, const char *words)
{
    struct outcome outcome = run("shmstat --check %s --pid %d", flags, getpid());
    require_contains(outcome.out, words);
    require_eq(outcome.status, 1);
    take_pokes_back();
    require_sound(VERIFY_USUAL);
}

#define FOUND(...) require_found_with("", text_of(__VA_ARGS__))
#define FOUND_ONLY_IF_STRICT(...)                                                                  \
    (require_sound(VERIFY_USUAL), require_found_with("--strict", text_of(__VA_ARGS__)))

static unsigned id_of(shm_ref ref)
{
    return (unsigned)(span_of(&sample, ref) - heap->spans);
}

static unsigned page_of(shm_ref ref)
{
    return (unsigned)(ref / PAGE_BYTES);
}

static void flip(uint64_t *bitmap, uint32_t bit)
{
    POKE(bitmap[bit / 64], bitmap[bit / 64] ^ (uint64_t)1 << bit % 64);
}

static struct object object_at(shm_ref ref)
{
    struct object object;
    require(object_find(heap, ref, &object) != SHM_LIFETIME_NONE);
    return object;
}

/* Takes more holds than a client has first cells for. */
static void hold_a_page(void)
{
    for (int i = 0; i <= FIRST_HOLDS; i++)
        require_ref(shm_new(sample.handle, 32, 0));
}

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
    POKE(header->mheap.puncher.word, 1);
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

START_TEST(damage_to_a_retired_span_is_found)
{
    begin();
    struct object object = object_at(sample.unowned);
    struct mspan *span = object.view.span;
    struct transaction tx;
    require_ok(shm_free(sample.handle, sample.unowned));
    require(transaction_begin_in(heap, 0, &tx) && mheap_free_span(heap, &object.view));
    require_sound(VERIFY_STRICT);
    transaction_end(&tx, true);

    FOUND_ONLY_IF_STRICT("span %u: it has been left retired", object.view.id);
    POKE(span->limit, 8);
    FOUND("span %u: it is retired, but has a limit of 8", object.view.id);
    POKE(span->slots, span_of(&sample, sample.small)->slots);
    FOUND("its slot bytes, record");
    require(mheap_finish_retired(heap, object.view.id));
    require_sound(VERIFY_STRICT);
}
END_TEST

START_TEST(damage_to_slots_and_colours_is_found)
{
    begin();
    struct object small = object_at(sample.small), node = object_at(sample.node);
    uint8_t black = gc_black(gc_state(heap)), white = black ^ SLOT_COLOUR;
    POKE(*small.slot, SLOT_SAMPLED);
    FOUND("at %#lx, has no meaning", sample.small);
    POKE(small.view.slots[small.view.nelems], SLOT_MANUAL);
    FOUND("is past its last");
    POKE(*small.slot, black);
    FOUND("the collector is not told to look here");
    POKE(*node.slot, black | SLOT_TINY);
    FOUND("is a tiny block");
    POKE(*node.slot, white);
    FOUND("at %#lx, is white", sample.node);
    POKE(*node.slot, SLOT_GREY);
    require_tolerated(VERIFY_STRICT);
    POKE(node.view.slots[round_up(node.view.nelems, SLOTS_PER_WORD) + node.index], 5);
    FOUND("has no room for its 5 references");
    POKE(words_of(sample.handle, sample.node)[1], 12345);
    FOUND("object %#lx: its reference 1 is 0x3039", sample.node);
}
END_TEST

/* Makes the node refer to a white object while the sweep is under way. */
static void leave_tiny_unmarked(void)
{
    struct object tiny = object_at(sample.tiny);
    *(uint32_t *)shm_ptr(sample.handle, sample.tiny) = 1;
    POKE(header->gc.state, gc_state(heap) | GC_SWEEP);
    POKE(tiny.view.span->sweepgen, 0);
    POKE(*tiny.slot, tiny.state ^ SLOT_COLOUR);
}

START_TEST(a_reference_to_a_white_object_is_damage_unless_it_may_be_stale)
{
    begin();
    leave_tiny_unmarked();
    FOUND("its reference 0 is %#lx, which the collector has not marked", sample.tiny);
    require_ok(shm_release(sample.handle, sample.tiny));
    leave_tiny_unmarked();
    POKE(header->gc.unswept_cycle, gc_cycle(gc_state(heap)));
    require_tolerated(VERIFY_USUAL);
    leave_tiny_unmarked();
    POKE(*object_at(sample.node).slot, SLOT_GREY);
    require_tolerated(VERIFY_USUAL);
}
END_TEST

START_TEST(a_white_object_may_outlast_the_sweep_only_if_it_was_left_out_or_abandoned)
{
    begin();
    struct object node = object_at(sample.node);
    _Atomic uint8_t *slot = node.slot + 1;
    uint8_t white = node.state ^ SLOT_COLOUR;
    header->gc.dropped = 0;
    POKE(*slot, white);
    FOUND("is white, though the span has been swept");
    POKE(*slot, white);
    POKE(heap->threads[1].hazards[0], sample.node + node.size);
    require_tolerated(VERIFY_USUAL);
    POKE(*slot, white);
    POKE(header->gc.dropped, 1);
    require_tolerated(VERIFY_USUAL);
    POKE(*slot, white);
    POKE(header->gc.unswept_cycle, gc_cycle(gc_state(heap)));
    POKE(node.view.span->sweepgen, 0);
    require_tolerated(VERIFY_USUAL);
}
END_TEST

START_TEST(damage_to_a_channel_is_found)
{
    begin();
    struct channel *channel = shm_ptr(sample.handle, sample.channel);
    POKE(channel->capacity, 1000);
    FOUND("channel %#lx: its capacity", sample.channel);
    POKE(channel->cells[0], 1);
    FOUND("its cell 0 holds 0x4");
    POKE(channel->cells[5], (uint64_t)3 << CELL_LAP_SHIFT);
    FOUND("its cell 5 disagree");
    POKE(channel->head, 5);
    FOUND("disagree");
    POKE(channel->tail, 50);
    FOUND("its tail is over a lap past its head");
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

START_TEST(damage_to_holds_is_found)
{
    begin();
    struct first_holds *first = &heap->first_holds[1];
    POKE(first->client, heap->client + 1);
    FOUND("client slot 1: its first holds cannot be those of");
    POKE(first->client, heap->client);
    POKE(first->cells[FIRST_HOLDS - 1], sample.small);
    FOUND("client slot 1: hold 14");
    POKE(first->client, heap->client + CLIENT_SLOTS);
    POKE(first->cells[FIRST_HOLDS - 1], sample.small);
    require_tolerated(VERIFY_STRICT);

    hold_a_page();
    unsigned page = record_next_page(heap, RECORD_HOLDS, 0);
    uint64_t *holds = record_at(heap, page * RECORDS_PER_PAGE, PAGE_BYTES);
    POKE(holds[7], sample.small);
    FOUND("record page %u: hold 7", page);
    POKE(heap->record_pages[page].client, NO_SUCH_CLIENT);
    FOUND("record page %u: its holder", page);
    POKE(heap->record_pages[page].client, 0);
    FOUND_ONLY_IF_STRICT("record page %u: its holder", page);
}
END_TEST

struct first_entry {
    struct table_view table;
    unsigned at;
    uint64_t cell;
    struct table_entry *entry;
};

static struct first_entry first_entry_of(enum table_id table)
{
    struct first_entry first = {.table = table_view(heap, table)};
    while (!table_cell_record(first.cell = first.table.cells[first.at]))
        first.at++;
    first.entry = record_at(heap, table_cell_record(first.cell), sizeof *first.entry);
    return first;
}

START_TEST(damage_to_a_finalizer_is_found)
{
    begin();
    struct table_entry *entry = first_entry_of(TABLE_FINALIZERS).entry;
    POKE(entry->value, sample.tiny);
    FOUND("names something that is no channel");
    POKE(entry->detail, sample.tiny);
    FOUND("names something that is no channel");
    POKE(entry->detail, sample.freed | FINALIZER_SENT);
    require_tolerated(VERIFY_STRICT);
    POKE(entry->value, 0);
    FOUND("is neither armed nor due");
    poke(entry->key, sizeof sample.small, sample.small);
    POKE(entry->hash, hash_bytes(entry->key, sizeof sample.small));
    FOUND("is for no collected object");
    POKE(entry->length, 4);
    FOUND("its key does not match");
}
END_TEST

START_TEST(damage_to_a_table_is_found)
{
    begin();
    struct first_entry root = first_entry_of(TABLE_ROOTS);
    _Atomic uint64_t *cells = root.table.cells;
    unsigned at = root.at;
    POKE(header->tables[TABLE_ROOTS].cells, root.table.word + 1);
    FOUND("roots: %#lx does not name a table", root.table.word + 1);
    POKE(header->tables[TABLE_SAMPLES].cells, root.table.word);
    FOUND("samples: their table is that of the roots too");
    POKE(cells[at], root.cell + 9);
    FOUND("root cell %u: %#lx does not name", at, root.cell + 9);
    POKE(cells[at], first_entry_of(TABLE_FINALIZERS).cell);
    FOUND("does not name a root's record");
    POKE(cells[at], 0);
    POKE(cells[at + 2], root.cell);
    FOUND("root cell %u: a search stops short", at + 2);
    POKE(cells[at + 1], root.cell);
    FOUND("root cell %u: an earlier cell has its key", at + 1);
    POKE(root.entry->key[0], '?');
    FOUND("root cell %u: its key does not match", at);
    POKE(root.entry->maker, 9);
    FOUND("root cell %u: %#lx does not name", at, root.cell);
    POKE(root.entry->value, 3);
    FOUND("root cell %u: its value is 0x3", at);
    POKE(cells[at], root.cell | TABLE_CELL_FROZEN);
    POKE(cells[at + 1], TABLE_CELL_FROZEN);
    require_tolerated(VERIFY_STRICT);
}
END_TEST

START_TEST(a_record_in_no_table_must_be_pinned_or_fit_for_a_sweep)
{
    begin();
    struct first_entry root = first_entry_of(TABLE_ROOTS);
    uint32_t entry = table_cell_record(root.cell), cells = table_cell_record(root.table.word);
    POKE(root.table.cells[root.at], 0);
    FOUND_ONLY_IF_STRICT("record %u: it is lost: allocated for an entry", entry);
    POKE(root.table.cells[root.at], 0);
    POKE(root.entry->table, TABLES);
    FOUND("record %u: it is lost: allocated for an entry", entry);
    POKE(root.table.cells[root.at], 0);
    POKE(heap->threads[1].pins[PIN_NEW_ENTRY], entry);
    require_tolerated(VERIFY_STRICT);

    require_ok(shm_root_set(sample.handle, "small", 0) | shm_root_set(sample.handle, "large", 0));
    POKE(header->tables[TABLE_ROOTS].cells, 0);
    FOUND_ONLY_IF_STRICT("record %u: it is lost: allocated for the cells of a table", cells);
    POKE(header->tables[TABLE_ROOTS].cells, 0);
    POKE(heap->threads[1].pins[PIN_CELLS], cells);
    require_tolerated(VERIFY_STRICT);
}
END_TEST

START_TEST(only_the_strict_check_minds_what_awaits_the_broker)
{
    begin();
    struct mspan *span = span_of(&sample, sample.unowned);
    POKE(heap->set_levels[0][spanset_of(span->span_class, SET_PARTIAL, span->sweepgen)], 0);
    FOUND_ONLY_IF_STRICT("span %u: it has free slots, but is in no", id_of(sample.unowned));
    POKE(span_of(&sample, sample.cached)->owner, 0);
    FOUND_ONLY_IF_STRICT("span %u: it has no object and no owner", id_of(sample.cached));
    POKE(span_of(&sample, sample.regional)->owner, 0);
    FOUND_ONLY_IF_STRICT("span %u: it has no object and no owner", id_of(sample.regional));
    POKE(header->reaper.word, heap->client + CLIENT_SLOTS);
    FOUND_ONLY_IF_STRICT("holds it, and is gone");

    pid_t child;
    IN_CHILD (child) {
        require_ref(shm_region_alloc(shm_region_new(sample.handle), 100));
        hold_a_page();
    }
    child_join(child);
    FOUND_ONLY_IF_STRICT("client slot 2: its client is dead");
    clients_retire_dead(heap);
    FOUND_ONLY_IF_STRICT("thread slot 2: its client");
    FOUND_ONLY_IF_STRICT("its owner, client");
    FOUND_ONLY_IF_STRICT("its holder, client");
}
END_TEST

START_TEST(references_to_freed_manual_objects_are_no_damage)
{
    begin();
    require_ok(shm_chan_send(sample.handle, sample.channel, sample.large, 0));
    require_ok(shm_free(sample.handle, sample.small));
    require_ok(shm_free(sample.handle, sample.large));
    require_ok(shm_flush(sample.handle));
    require_sound(VERIFY_STRICT);
}
END_TEST

int main(void)
{
    return RUN_TESTS(
        "check damage", damage_to_the_header_is_found, damage_to_locks_and_the_undo_log_is_found,
        damage_to_the_locks_of_chunks_is_found, damage_to_clients_and_threads_is_found,
        damage_to_pages_and_summaries_is_found, damage_to_span_records_is_found,
        damage_to_the_list_of_dead_spans_is_found, damage_to_homes_and_fresh_records_is_found,
        damage_to_a_retired_span_is_found, damage_to_slots_and_colours_is_found,
        a_reference_to_a_white_object_is_damage_unless_it_may_be_stale,
        a_white_object_may_outlast_the_sweep_only_if_it_was_left_out_or_abandoned,
        damage_to_a_channel_is_found, damage_to_records_and_their_lists_is_found,
        damage_to_holds_is_found, damage_to_a_finalizer_is_found, damage_to_a_table_is_found,
        a_record_in_no_table_must_be_pinned_or_fit_for_a_sweep,
        only_the_strict_check_minds_what_awaits_the_broker,
        references_to_freed_manual_objects_are_no_damage);
}
