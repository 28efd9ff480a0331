/* shmstat --check finds damage to objects' states, and to the holds and tables that name them. */
#include "heap/base/clients.h"
#include "heap/base/gc.h"
#include "heap/base/hash.h"
#include "heap/span/mheap.h"
#include "heap/span/spanset.h"
#include "heap/table/table.h"
#include "tests/shmstat/damage.h"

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
    return RUN_TESTS("check objects", damage_to_slots_and_colours_is_found,
                     a_reference_to_a_white_object_is_damage_unless_it_may_be_stale,
                     a_white_object_may_outlast_the_sweep_only_if_it_was_left_out_or_abandoned,
                     damage_to_a_channel_is_found, damage_to_holds_is_found,
                     damage_to_a_finalizer_is_found, damage_to_a_table_is_found,
                     a_record_in_no_table_must_be_pinned_or_fit_for_a_sweep,
                     only_the_strict_check_minds_what_awaits_the_broker,
                     references_to_freed_manual_objects_are_no_damage);
}
