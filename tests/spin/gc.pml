/* The collector: heap/barrier.c, heap/gc.h, broker/gc/collector.c and broker/gc/mark.c.
 *
 * Two threads of different clients follow a scenario while the broker runs cycles. One of the
 * three is killed, at any step; a killed broker has a successor. Spin shows that:
 *   - no object is freed while a root, a channel, a hold or an open section can reach it;
 *   - once the threads are done, the next whole cycle frees everything else.
 * Each object has a span of its own. Roots, holds, the cells of a channel and reference words are
 * all places, because all change the same way: barrier first, then one store. */

/* Objects. NODE and NEW have one reference word, which is the place of the same number. */
#define NODE 1
#define NEW 2
#define LEAF 3
#define OBJECTS 4

#define CHANNEL 0
#define ROOT 3
#define HOLD(thread) (4 + thread)
#define PLACES 6

#define FREE 0
#define GREY 3
#define BLACK(state) (1 + (state) / 4 % 2)

#define IDLE 0
#define PREPARE 1
#define MARK 2
#define SWEEP 3
#define PHASE(state) ((state) % 4)
#define MARKING(state) (PHASE(state) == PREPARE || PHASE(state) == MARK)

#define BROKER 2

byte place[PLACES], colour[OBJECTS];
byte gc_state, epoch = 1, section[2];
byte grey_set; /* a bit for each span */
byte lock;     /* the mcentral's: 0, or the holder + 1 */

/* Known only to the checker. */
byte borrowed[2], finished;
bit killed[3];
hidden byte reach, each;

#define BIT(object) (1 << (object))
#define FOLLOW(object) (reach & BIT(object) -> BIT(place[object]) : 0)

inline find_reachable()
{
    reach = BIT(place[CHANNEL]) | BIT(place[ROOT]) | BIT(borrowed[0]) | BIT(borrowed[1]) |
            (killed[0] -> 0 : BIT(place[HOLD(0)])) | (killed[1] -> 0 : BIT(place[HOLD(1)]));
    reach = reach | FOLLOW(NODE) | FOLLOW(NEW);
    reach = reach | FOLLOW(NODE) | FOLLOW(NEW)
}

inline sweep_object(object)
{
    atomic {
        if
        :: PHASE(state) == SWEEP && colour[object] != FREE && colour[object] != BLACK(state) ->
            find_reachable();
            assert(!(reach & BIT(object)));
            colour[object] = FREE;
            place[object] = (object == LEAF -> place[object] : 0)
        :: else
        fi
    }
}

inline sweep(who)
{
    atomic { lock == 0 || killed[lock - 1] -> lock = who + 1; state = gc_state }
    atomic { sweep_object(NODE); sweep_object(LEAF) }
    atomic { sweep_object(NEW); lock = 0; state = 0 }
}

/* ---- Threads ---- */

inline enter() { state = epoch; atomic { section[me] = state; state = 0 } }
inline leave() { atomic { section[me] = 0; borrowed[me] = 0 } }
inline load(from) { borrowed[me] = place[from] }

#ifdef LEAF_SHADED_BLACK
#define SHADED(object) (object == LEAF -> BLACK(state) : GREY)
#else
#define SHADED(object) GREY
#endif
#ifdef GREY_NOT_ANNOUNCED_AGAIN
#define NEEDS_SHADE(object) (colour[object] == 3 - BLACK(state))
#else
#define NEEDS_SHADE(object) (colour[object] != FREE && colour[object] != BLACK(state))
#endif

inline shade(object)
{
    if
    :: atomic { object && MARKING(gc_state) -> state = gc_state }
        if
        :: atomic { NEEDS_SHADE(object) -> colour[object] = SHADED(object); state = 0 }
            grey_set = grey_set | BIT(object)
        :: atomic { !NEEDS_SHADE(object) -> state = 0 }
        fi
    :: else
    fi
}

inline write_barrier(removed, added)
{
#ifndef REMOVED_NOT_SHADED
    shade(removed);
#endif
#ifndef ADDED_NOT_SHADED
    shade(added)
#endif
}

inline store(to, value)
{
    do
    :: old = place[to];
#ifdef BARRIER_AFTER_STORE
        place[to] = value;
        write_barrier(old, value);
        break
#else
        write_barrier(old, value);
        if
#ifdef STORE_WITHOUT_COMPARE
        :: atomic { place[to] = value; old = 0 } break
#else
        :: atomic { place[to] == old -> place[to] = value; old = 0 } break
        :: else
#endif
        fi
#endif
    od
}

inline new()
{
    state = gc_state;
#ifdef NEW_OBJECTS_WHITE
    atomic { colour[NEW] = 3 - BLACK(state); state = 0 }
#else
    atomic { colour[NEW] = BLACK(state); state = 0 }
#endif
    place[HOLD(me)] = NEW
}

inline receive()
{
    load(CHANNEL);
    if
    :: borrowed[me] -> store(HOLD(me), borrowed[me]); store(CHANNEL, 0)
    :: else
    fi
}

#include "gc-scenarios.pml"
#ifndef CYCLES
#define CYCLES 1
#endif

proctype thread(byte me)
{
    byte state, old;
    {
        if
        :: me == 0 -> first_thread()
        :: me == 1 -> second_thread()
        fi
    } unless { atomic { killed[me] -> state = 0; old = 0 } }
    finished++
}

/* ---- The broker ---- */

inline wait_for_sections()
{
    epoch++;
    killed[0] || section[0] == 0 || section[0] >= epoch;
    killed[1] || section[1] == 0 || section[1] >= epoch
}

/* Blackens `found`, even if it is grey, and puts it on the private stack. */
inline mark_found()
{
    atomic {
        if
        :: colour[found] != FREE && colour[found] != BLACK(gc_state) ->
            colour[found] = BLACK(gc_state);
            stack = stack | (found == LEAF -> 0 : BIT(found))
        :: else
        fi;
        found = 0
    }
}

inline mark_from(from)
{
    if
    :: atomic { place[from] -> found = place[from] } mark_found()
    :: else
    fi
}

inline take_grey(object)
{
    atomic { !stack && grey_set & BIT(object) -> grey_set = grey_set - BIT(object) }
    atomic { found = (colour[object] == GREY -> object : 0); mark_found() }
}

inline rescan(object)
{
    if
    :: atomic { colour[object] == GREY -> found = object; mark_found() }
    :: atomic { colour[object] == BLACK(gc_state) && object != LEAF -> stack = stack | BIT(object) }
    :: else
    fi
}

inline mark()
{
    mark_from(ROOT); mark_from(HOLD(0)); mark_from(HOLD(1)); mark_from(CHANNEL);
    /* No one else removes members, so a pass that finds none began with none. */
    do
    :: atomic { stack & BIT(NODE) -> stack = stack - BIT(NODE); found = place[NODE] } mark_found()
    :: atomic { stack == BIT(NEW) -> stack = 0; found = place[NEW] } mark_found()
    :: take_grey(NODE)
    :: take_grey(NEW)
    :: take_grey(LEAF)
    :: !stack && !grey_set -> break
    od
}

inline finish_cycle()
{
    if
    :: PHASE(gc_state) == PREPARE ->
        wait_for_sections();
#ifndef ONE_WAIT_ONLY
        wait_for_sections();
#endif
        gc_state++
#ifndef SUCCESSOR_DOES_NOT_RESCAN
    :: PHASE(gc_state) == MARK -> rescan(NODE); rescan(NEW); rescan(LEAF)
#endif
    :: else
    fi;
    if
    :: PHASE(gc_state) == MARK -> mark(); gc_state++
    :: else
    fi;
    if
    :: PHASE(gc_state) == SWEEP -> sweep(BROKER); gc_state = gc_state - SWEEP
    :: else
    fi
}

inline begin_cycle()
{
#ifndef FLIP_UNDER_A_SWEEPER
    lock == 0 || killed[lock - 1];
#endif
    gc_state = gc_state + 4 + PREPARE
}

inline serve()
{
    do
    :: finish_cycle();
        if
        :: gc_state / 4 < CYCLES -> begin_cycle()
        :: else -> break
        fi
    od
}

proctype broker()
{
    byte state, found, stack;
    {
        serve()
    } unless {
        /* Its stack is lost, and so are members of the grey set whose summary it had cleared. */
        atomic {
            killed[BROKER] -> state = 0; found = 0; stack = 0;
            grey_set = (PHASE(gc_state) == MARK -> 0 : grey_set);
            lock = (lock == BROKER + 1 -> 0 : lock); killed[BROKER] = 0
        }
        serve()
    }
    atomic {
        finished == 3;
        begin_cycle();
        finish_cycle();
        find_reachable();
        for (each : NODE .. LEAF) { assert((colour[each] != FREE) == (reach >> each & 1)) }
    }
}

inline kill_thread(victim)
{
    atomic { killed[victim] = 1; borrowed[victim] = 0 }
    place[HOLD(victim)] = 0 /* the reaper, with no barrier */
}

init
{
    atomic {
        colour[NODE] = BLACK(0); colour[LEAF] = BLACK(0);
        set_up();
        run thread(0); run thread(1); run broker()
    }
    if
    :: kill_thread(0)
    :: kill_thread(1)
    :: atomic { PHASE(gc_state) != IDLE -> killed[BROKER] = 1 }
    :: skip
    fi;
    finished++
}
