/* The pins of a map's parts, and their audit: map/pins.c, map/swap.c, map/rebuild.c, map/get.c,
 * heap/map/map_kind.c and broker/kinds/map_audit.c.
 *
 * The map has one link, and its segment has one cell. Threads make the calls of a scenario, while
 * the broker audits. One thread is killed at any step, and another client reaps it; or the broker
 * is killed at any step, and has a successor. A freed slot is the next to be used. Spin shows that:
 *   - no part is freed twice, or while it is linked, or while a live thread relies on its pin;
 *   - once the calls have ended and no audit is due, every part is linked or free.
 * A lookup reads again until its link and its cell agree, so here it is one step. Nodes, the counts
 * and the end of a map are left out. */

#if defined(STORE) /* The store may meet a frozen cell, and then races to rebuild as well. */
#define CALLS_1 store()
#define CALLS_2 tidy()
#elif defined(EVICT) /* The removal may meet a frozen cell. */
#define CALLS_1 evict()
#define CALLS_2 tidy()
#elif defined(READ) /* An entry is passed to its reader, from the same segment or from a copy. */
#define CALLS_1 read()
#define CALLS_2 tidy(); evict()
#elif defined(REUSE) /* A new segment is marked, linked, unlinked and passed on in one audit. */
#define CALLS_1 note_hit()
#define CALLS_2 tidy(); tidy()
#elif defined(PASS_ON) /* A segment is passed from one thread to the next, or back. */
#define CALLS_1 note_hit()
#define CALLS_2 tidy()
#define CALLS_3 note_hit()
#endif

#ifdef CALLS_3
#define THREADS 3
#else
#define THREADS 2
#endif
#define BROKER (THREADS + 1)

/* A pin also covers the parts that have the path of its call's key. Here only a store or a read has
 * that help, and only for entries, which is the worst case. */
#if defined(EVICT) || defined(REUSE) || defined(PASS_ON) || defined(KEY_NOT_IN_PIN)
#define HAS_PATH_OF(thread, part) false
#else
#define HAS_PATH_OF(thread, part) (thread == 1 && part >= FIRST_ENTRY)
#endif

#define FIRST_SEGMENT 1
#define FIRST_ENTRY 4
#define LAST_PART 5

/* Links, cells and pins have a part in their low bits. */
#define PART(word) ((word) & 7)
#define REMOVED 8 /* in a link */
#define FROZEN 8  /* in a cell */
#define WAS_READ 16
#define PASSED 8 /* in a pin */
#define VERSION 32
#define NEXT_VERSION(word) ((word) / VERSION * VERSION + VERSION)
#define TOMBSTONE VERSION

#define FREE 0
#define LIVE 1
#define SUSPECT 2

byte slot[LAST_PART + 1], link, cell[FIRST_ENTRY], pin[THREADS + 1];
bit audit_is_due; /* audits_wanted is not audits_done */
bit none_passed; /* parts_passed is as the auditor read it */

/* Known only to the checker. */
byte keeper[LAST_PART + 1]; /* the thread that must link or free an unlinked part */
byte relies_on[4];          /* the part that each thread has pinned in time */
bit dead[THREADS + 1];
byte dying; /* No other process moves until this one has forgotten its variables. */

#define ENTRY_IN(link, cell) (link & REMOVED -> 0 : PART(cell))
#define IS_LINKED(part) (part == PART(link) || part == ENTRY_IN(link, cell[PART(link)]))

inline free_slot(part)
{
    assert(slot[part] != FREE && !IS_LINKED(part));
    assert(relies_on[1] != part && relies_on[2] != part && relies_on[3] != part);
    slot[part] = FREE;
    keeper[part] = 0;
    cell[(part < FIRST_ENTRY -> part : 0)] = 0
}

/* ---- Threads ---- */

#define SEGMENT PART(seen_link)
#define OLD_ENTRY ENTRY_IN(seen_link, seen_cell)

inline part_make(part, first)
{
    atomic {
        part = first;
        do
        :: slot[part] != FREE -> part++
        :: else -> break
        od;
        assert((part < FIRST_ENTRY) == (first < FIRST_ENTRY));
        slot[part] = LIVE;
        keeper[part] = me
    }
}

inline part_free(part) { atomic { assert(keeper[part] == me); free_slot(part); part = 0 } }

#ifdef PASSING_NOT_COUNTED
#define COUNT_PASSING skip
#else
#define COUNT_PASSING none_passed = 0
#endif

/* The first other thread after this one. */
#define AFTER(thread) (thread + 1 == me -> thread + 2 : thread + 1)

inline part_free_or_pass(part)
{
    do
    :: atomic { AFTER(other) <= THREADS && PART(pin[AFTER(other)]) != part -> other = AFTER(other) }
    :: atomic {
            AFTER(other) <= THREADS && PART(pin[AFTER(other)]) == part ->
            assert(keeper[part] == me);
            keeper[part] = AFTER(other);
            pin[AFTER(other)] = part | PASSED;
            other = 0;
            part = 0
        }
        COUNT_PASSING;
        break
    :: atomic { AFTER(other) > THREADS -> other = 0; part_free(part) } break
    od
}

inline change_pin(part)
{
    do
    :: atomic { !(pin[me] & PASSED) -> pin[me] = part; relies_on[me] = 0 } break
    :: atomic {
            pin[me] & PASSED ->
            unlinked = PART(pin[me]);
            relies_on[me] = 0;
#ifdef UNPINNED_BEFORE_FREEING
            pin[me] = 0
#else
            pin[me] = unlinked
#endif
        }
#ifdef PASSED_ONLY_ONCE
        part_free(unlinked)
#else
        part_free_or_pass(unlinked)
#endif
    od
}

inline rely_on(part) { assert(slot[part] != FREE); relies_on[me] = part }
inline forget_place() { d_step { seen_link = 0; seen_cell = 0 } }

#ifdef PIN_NOT_VALIDATED
#define PLACE_IS_CURRENT true
#else
#define PLACE_IS_CURRENT (link == seen_link)
#endif

/* Looks the key up and pins its segment, again until the pin is in time. */
inline map_pin()
{
    do
    :: atomic { seen_link = link; seen_cell = cell[SEGMENT] }
        if
        :: PART(pin[me]) != SEGMENT -> change_pin(SEGMENT)
        :: else
        fi;
        if
        :: atomic { PLACE_IS_CURRENT -> rely_on(SEGMENT) } break
        :: atomic { !PLACE_IS_CURRENT -> forget_place() }
        fi
    od
}

inline map_leave() { change_pin(0) }

inline map_rebuild()
{
    part_make(copy, FIRST_SEGMENT);
    atomic { /* A frozen cell changes no further, so it is gathered in the same step. */
#ifndef COPIED_WITHOUT_FREEZING
        cell[SEGMENT] = cell[SEGMENT] | FROZEN;
#endif
        cell[copy] = (ENTRY_IN(seen_link, cell[SEGMENT]) -> cell[SEGMENT] & (7 | WAS_READ) : 0);
        seen_cell = 0
    }
    if
    :: atomic {
            link == seen_link ->
            assert(PART(cell[copy]) == ENTRY_IN(link, cell[SEGMENT]));
            link = NEXT_VERSION(link) | copy;
            keeper[copy] = 0;
            keeper[SEGMENT] = me;
            copy = 0;
            forget_place()
        }
        pin[me] = pin[me] | PASSED
    :: atomic { link != seen_link -> forget_place() } part_free(copy)
    fi
}

/* Follows the commit of a swap, in the same step. */
inline take_old_entry()
{
    unlinked = OLD_ENTRY;
    keeper[unlinked] = me;
#ifndef READER_NOT_LOOKED_FOR
    was_read = (seen_cell & WAS_READ) != 0;
#endif
    forget_place()
}

inline free_old_entry()
{
    if
    :: atomic { was_read -> was_read = 0 } part_free_or_pass(unlinked)
    :: atomic { !was_read -> part_free(unlinked) }
    fi
}

#define CELL_IS_UNCHANGED (cell[SEGMENT] == seen_cell)

inline store()
{
    do
    :: map_pin();
        if
        :: seen_cell & FROZEN -> map_rebuild()
        :: else ->
            if
            :: !fresh -> part_make(fresh, FIRST_ENTRY)
            :: else
            fi;
            if
            :: atomic {
                    CELL_IS_UNCHANGED ->
                    cell[SEGMENT] = NEXT_VERSION(seen_cell) | fresh;
                    keeper[fresh] = 0;
                    fresh = 0;
                    take_old_entry()
                }
                break
            :: atomic { !CELL_IS_UNCHANGED -> forget_place() }
            fi
        fi
    od;
    free_old_entry();
    map_leave()
}

inline evict()
{
    do
    :: map_pin();
        if
        :: atomic { /* remove_frozen */
                seen_cell & FROZEN && link == seen_link ->
                link = NEXT_VERSION(link) | REMOVED | SEGMENT;
                take_old_entry()
            }
            break
        :: atomic {
                !(seen_cell & FROZEN) && CELL_IS_UNCHANGED ->
                cell[SEGMENT] = TOMBSTONE;
                take_old_entry()
            }
            break
        :: atomic { seen_cell & FROZEN && link != seen_link -> forget_place() }
        :: atomic { !(seen_cell & FROZEN) && !CELL_IS_UNCHANGED -> forget_place() }
        fi
    od;
    free_old_entry();
    map_leave()
}

inline tidy() { map_pin(); map_rebuild(); map_leave() }

inline note_hit() { map_pin(); forget_place(); map_leave() }

#ifdef FROZEN_CELL_FLAGGED
#define CAN_FLAG (OLD_ENTRY && CELL_IS_UNCHANGED)
#else
#define CAN_FLAG (OLD_ENTRY && CELL_IS_UNCHANGED && !(seen_cell & FROZEN))
#endif
#define ITEM_IS_CURRENT (link == seen_link && PART(cell[SEGMENT]) == OLD_ENTRY)

inline read() /* pin_entry */
{
    map_pin();
    if
    :: atomic { CAN_FLAG -> cell[SEGMENT] = seen_cell | WAS_READ }
        change_pin(OLD_ENTRY);
        atomic {
            if
            :: ITEM_IS_CURRENT -> rely_on(OLD_ENTRY)
            :: else
            fi;
            forget_place()
        }
    :: atomic { !CAN_FLAG -> forget_place() }
    fi;
    map_leave()
}

proctype thread(byte me) provided (!dying || dying == _pid)
{
    byte seen_link, seen_cell, fresh, copy, unlinked, other;
    bit was_read;
    {
        if
        :: me == 1 -> CALLS_1
        :: me == 2 -> CALLS_2
#ifdef CALLS_3
        :: me == 3 -> CALLS_3
#endif
        fi;
end:    false
    } unless {
        atomic {
            dying == me ->
            forget_place(); fresh = 0; copy = 0; unlinked = 0; other = 0; was_read = 0; dying = 0
        }
    }
}

/* ---- The reaper ---- */

inline drop_pin(victim)
{
    do
    :: atomic { pin[victim] -> seen = pin[victim] }
        atomic {
            audit_is_due = 1;
#ifndef DEATH_NOT_COUNTED_AS_PASSING
            none_passed = 0
#endif
        }
        atomic {
#ifdef PIN_DROPPED_WITHOUT_COMPARE
            pin[victim] = 0;
#else
            pin[victim] = (pin[victim] == seen -> 0 : pin[victim]);
#endif
            seen = 0
        }
    :: atomic { !pin[victim] -> victim = 0 } break
    od
}

/* ---- The broker ---- */

#ifdef SEGMENT_COVERS_ONLY_ITSELF
#define COVERS_ITS_PATHS(pinned) false
#else
#define COVERS_ITS_PATHS(pinned) (pinned < FIRST_ENTRY && slot[pinned] != FREE)
#endif

#ifdef MARK_NOT_CHECKED
#define IS_MARKED (slot[suspect] != FREE)
#else
#define IS_MARKED (slot[suspect] == SUSPECT)
#endif

inline forget_suspect() { suspect = 0; other = 0; seen = 0; none_passed = 0 }

/* The real auditor goes through its other steps first, but they change nothing. */
inline spare_if(condition)
{
    if
    :: condition ->
        slot[suspect] = (slot[suspect] == SUSPECT -> LIVE : slot[suspect]);
        forget_suspect();
        goto end
    :: else
    fi
}

/* The pins are read one by one, and a pinned segment's paths only afterwards. */
inline spare_if_pinned()
{
    do
    :: atomic {
            !seen && other < THREADS ->
            other++;
            seen = PART(pin[other]);
            spare_if(seen && (seen == suspect || HAS_PATH_OF(other, suspect)))
        }
    :: atomic { seen -> spare_if(COVERS_ITS_PATHS(seen)); seen = 0 }
    :: atomic { !seen && other == THREADS -> other = 0; break }
    od
}

#define IS_SUSPECT(part) (slot[part] != FREE && !IS_LINKED(part))
#define ANY_SUSPECT \
    (IS_SUSPECT(1) || IS_SUSPECT(2) || IS_SUSPECT(3) || IS_SUSPECT(4) || IS_SUSPECT(5))

/* An audit stays due until it has left no suspect. */
proctype broker() provided (!dying || dying == BROKER)
{
    byte suspect, other, seen;
end:
    do
    :: {
            if
            :: atomic { audit_is_due && !ANY_SUSPECT -> audit_is_due = 0 }
            :: atomic {
                    audit_is_due && ANY_SUSPECT ->
                    select(suspect : FIRST_SEGMENT .. LAST_PART);
                    spare_if(!IS_SUSPECT(suspect))
                }
                atomic { spare_if(slot[suspect] == FREE); none_passed = 1; slot[suspect] = SUSPECT }
#ifndef PINS_READ_ONLY_AFTER_LOOKUP
                spare_if_pinned();
#endif
                atomic { spare_if(IS_LINKED(suspect)) }
#ifndef PINS_READ_ONLY_BEFORE_LOOKUP
                spare_if_pinned();
#endif
                atomic { spare_if(!none_passed); none_passed = 0 }
                atomic {
                    spare_if(!IS_MARKED);
                    assert(dead[keeper[suspect]]);
                    free_slot(suspect);
                    forget_suspect()
                }
            fi
        } unless { atomic { dying == BROKER -> forget_suspect(); dying = 0 } }
    od
}

init
{
    byte victim, seen;
    atomic {
        slot[FIRST_SEGMENT] = LIVE; slot[FIRST_ENTRY] = LIVE;
        link = FIRST_SEGMENT; cell[FIRST_SEGMENT] = FIRST_ENTRY;
        run thread(1); run thread(2);
#ifdef CALLS_3
        run thread(3);
#else
        audit_is_due = 1; /* for a death in some other map */
#endif
        run broker()
    }
    if
    :: atomic {
            select(victim : 1 .. THREADS);
            dying = victim; dead[victim] = 1; relies_on[victim] = 0
        }
        !dying;
        drop_pin(victim)
    :: dying = BROKER
    fi;
    timeout -> assert(!ANY_SUSPECT)
}
