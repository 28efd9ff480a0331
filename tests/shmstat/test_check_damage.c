/* shmstat --check finds each kind of damage that is planted, and says where it is. */
#include "heap/clients.h"
#include "heap/gc.h"
#include "heap/object.h"
#include "heap/pagealloc.h"
#include "heap/roots.h"
#include "heap/spanset.h"
#include "inspect/verify.h"
#include "tests/support/sample_heap.h"

enum { MAX_POKES = 8, NO_SUCH_CLIENT = CLIENT_SLOTS + 77 };

static struct sample_heap sample;
static struct heap *heap;
static struct heap_header *header;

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

/* The check fails with these words, and passes once the pokes are taken back. */
static void require_found_with(const char *flags, const char *words)
{
    struct outcome outcome = run("shmstat --check %s --pid %d", flags, getpid());
    require_contains(outcome.out, words);
    require_eq(outcome.status, 1);
    while (poke_count > 0) {
        poke_count--;
        memcpy(pokes[poke_count].place, &pokes[poke_count].old, pokes[poke_count].width);
    }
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

    header->identity.capacity ^= CHUNK_BYTES;
    struct outcome outcome = run("shmstat --check --pid %d", getpid());
    require_eq(outcome.status, 1);
    require_contains(outcome.err, "header is damaged");
}
END_TEST

START_TEST(damage_to_locks_and_the_undo_log_is_found)
{
    begin();
    POKE(header->mheap.lock.word, NO_SUCH_CLIENT);
    FOUND("lock of the mheap");
    POKE(header->mcentrals[SPAN_CLASSES - 1].lock.word, 1);
    FOUND("lock of an mcentral");
    POKE(header->mheap.undo.count, UNDO_ENTRIES + 1);
    FOUND("undo log: it cannot have 32 entries");
    POKE(header->mheap.undo.count, 1);
    FOUND("but the lock is free");
    POKE(header->mheap.lock.word, heap->client);
    POKE(header->mheap.undo.count, 1);
    POKE(header->mheap.undo.entries[0].place, UINT64_MAX);
    FOUND("1 of its entries are impossible");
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
    POKE(heap->threads[2].client, heap->client);
    FOUND("thread slot 2: it is in use, but not counted");
}
END_TEST

START_TEST(damage_to_pages_and_summaries_is_found)
{
    begin();
    struct heap_arena *arena = heap->objects.arenas;
    unsigned used = page_of(sample.large) + 3, unused = page_of(sample.freed) + 100;
    flip(arena->free, used);
    FOUND("span %u: its page %u is marked free", id_of(sample.large), used);
    flip(arena->free, unused);
    FOUND("object pages %u to %u: they are lost", unused, unused);
    flip(arena->free, 0);
    FOUND("object page 0: it is outside the space");
    flip(arena->dirty, used);
    FOUND("object page %u: it is taken, but its dirty bit is clear", used);
    POKE(arena->zeroed_base, used);
    FOUND("object page %u: it is dirty, but lies past", used);
    POKE(arena->zeroed_base, ARENA_PAGES + 1);
    FOUND("object arena 0: its zeroed_base");
    POKE(arena->chunks[9].max, 1);
    FOUND("object chunk 9: its summary");
    POKE(heap->objects.arena_summaries[0].end, 1);
    FOUND("object arena 0: its summary");
    POKE(heap->objects.arena_summaries[5].max, 1);
    FOUND("object arena 5: its summary");
    POKE(heap->records.group_summaries[0].max, 1);
    FOUND("record arena group 0: its summary");
    POKE(header->mheap.objects.in_use, header->mheap.objects.in_use + 1);
    FOUND("object pages are counted as in use");
    POKE(header->mheap.records.in_use, header->mheap.records.in_use - 1);
    FOUND("record pages are counted as in use");
    POKE(header->mheap.objects.opened, ARENA_PAGES - 1);
    FOUND("no whole number of arenas");

    POKE(header->mheap.scavenging_pages, CHUNK_PAGES + 1);
    FOUND("scavenger: its run of 513 pages");
    POKE(header->mheap.scavenging_offset, unused * PAGE_BYTES);
    POKE(header->mheap.scavenging_pages, 1);
    FOUND("scavenger: page %u of its run is marked free", unused);
    POKE(header->mheap.scavenging_offset, used * PAGE_BYTES);
    POKE(header->mheap.scavenging_pages, 1);
    FOUND("the scavenger has its page %u", used);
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
    unsigned dead = header->mheap.dead_spans;
    POKE(header->mheap.dead_spans, 0);
    FOUND("it has 0 of the 1 dead ones");
    POKE(header->mheap.dead_spans, id_of(sample.small));
    FOUND("%u is not a dead span", id_of(sample.small));
    POKE(heap->spans[dead].next_dead, dead);
    FOUND("free list of span records: it runs in a circle");
    POKE(heap->spans[dead].limit, 8);
    FOUND("span %u: it is dead, but has a limit", dead);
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
    FOUND("at %#lx, is not black", sample.node);
    POKE(*node.slot, SLOT_GREY);
    FOUND("at %#lx, is not black", sample.node);
    POKE(node.view.slots[round_up(node.view.nelems, SLOTS_PER_WORD) + node.index], 5);
    FOUND("has no room for its 5 references");
    POKE(words_of(sample.handle, sample.node)[1], 12345);
    FOUND("object %#lx: its reference 1 is 0x3039", sample.node);

    struct object tiny = object_at(sample.tiny);
    POKE(header->gc.state, gc_state(heap) | GC_SWEEP);
    POKE(tiny.view.span->sweepgen, 0);
    POKE(*tiny.slot, gc_recolour(tiny.state, white));
    FOUND("its reference 0 is %#lx, which the collector has not marked", sample.tiny);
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
    POKE(page->size_index, RECORD_SIZES);
    FOUND("record page %u: its records have no known size", number);
    POKE(page->next, number);
    FOUND("record page %u: its list leads astray", number);
    POKE(header->mheap.pages_with_room[RECORD_SLOTS][page->size_index], 0);
    FOUND("record page %u: it has room, but is not on its list", number);
    POKE(header->mheap.pages_with_room[RECORD_ROOT][5], number);
    FOUND("page %u does not belong on it", number);
    POKE(page->next, number);
    POKE(page->previous, number);
    POKE(header->mheap.pages_with_room[RECORD_SLOTS][page->size_index], 0);
    FOUND("pages with room");
    flip(heap->records.arenas->free, number);
    FOUND("record page %u: its page %u is marked free", number, number);
}
END_TEST

START_TEST(damage_to_specials_and_holds_is_found)
{
    begin();
    struct mspan *span = span_of(&sample, sample.node);
    struct special *special = record_at(heap, span->specials, sizeof *special);
    unsigned record = span->specials;
    POKE(special->kind, 9);
    FOUND("its special %u is of no known kind", record);
    POKE(special->object, sample.small);
    FOUND("which cannot have one");
    POKE(special->next, record);
    FOUND("its list of specials runs in a circle");
    POKE(special->next, 7);
    FOUND("its list of specials leads to 7");
    POKE(span->specials, 0);
    FOUND("record %u: it is lost: allocated for a special", record);
    POKE(special->value, sample.tiny);
    FOUND("which is no channel");

    unsigned page = record_next_page(heap, RECORD_HOLDS, 0);
    uint64_t *holds = record_at(heap, page * RECORDS_PER_PAGE, PAGE_BYTES);
    POKE(holds[7], sample.small);
    FOUND("record page %u: hold 7", page);
    POKE(heap->record_pages[page].client, NO_SUCH_CLIENT);
    FOUND("record page %u: its holder", page);
}
END_TEST

START_TEST(damage_to_roots_is_found)
{
    begin();
    struct root_table table = roots_table(heap);
    unsigned at = 0;
    while (table.cells[at] == 0)
        at++;
    uint64_t cell = table.cells[at];
    struct root *root = record_at(heap, (uint32_t)cell, sizeof *root);
    POKE(header->roots.table, table.word + 1);
    FOUND("does not name a table of roots");
    POKE(header->roots.in_doubt[1], 7);
    FOUND("record 7 is in doubt");
    POKE(table.cells[at], cell + 9);
    FOUND("root cell %u: %#lx does not name", at, cell + 9);
    POKE(table.cells[at], 0);
    FOUND("record %u: it is lost: allocated for a root", (uint32_t)cell);
    POKE(table.cells[at], 0);
    POKE(table.cells[at + 2], cell);
    FOUND("root cell %u: a search stops short", at + 2);
    POKE(table.cells[at + 1], cell);
    FOUND("root cell %u: an earlier cell has its name", at + 1);
    POKE(root->name[0], '?');
    FOUND("root cell %u: its name does not match", at);
    POKE(root->value, 3);
    FOUND("root cell %u: its value is 0x3", at);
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
    POKE(header->roots.in_doubt[0], (uint32_t)header->roots.table);
    FOUND_ONLY_IF_STRICT("has been left in doubt");
    POKE(header->roots.lock.word, heap->client + CLIENT_SLOTS);
    FOUND_ONLY_IF_STRICT("holds it, and is gone");

    pid_t child;
    IN_CHILD (child) {
        require_ref(shm_region_alloc(shm_region_new(sample.handle), 100));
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
        damage_to_clients_and_threads_is_found, damage_to_pages_and_summaries_is_found,
        damage_to_span_records_is_found, damage_to_the_list_of_dead_spans_is_found,
        damage_to_slots_and_colours_is_found, damage_to_a_channel_is_found,
        damage_to_records_and_their_lists_is_found, damage_to_specials_and_holds_is_found,
        damage_to_roots_is_found, only_the_strict_check_minds_what_awaits_the_broker,
        references_to_freed_manual_objects_are_no_damage);
}
