/* The collector: broker/gc, heap/reach/barrier.c, the sweep in heap/span/mcentral.c, and the calls that change
 * references. gc-threads.pml has the clients' side, and gc-broker.pml the broker's.
 *
 * Two threads of different clients follow a scenario while the broker runs cycles. Nothing but a
 * section makes the broker wait, so a thread may stay at any step for all of those cycles. One of
 * the three is killed, at any step; a killed broker has a successor. Spin shows that:
 *   - no object is freed while a root, a hold, an open section or a finalizer leads to it;
 *   - no finalizer falls due while a client can reach its object;
 *   - once the threads are done, the cycles that gc.dropped asks for free everything else, and
 *     send every object whose finalizer is owed.
 * Each object has a span of its own. The root, the holds, a channel's cell and reference words are
 * all called places. */

#ifdef TINY_MOVE
#define TINY
#endif
#if defined(UNREAD) || defined(RECEIVE) || defined(ARM) || defined(TINY)
#define FINALIZERS /* the other scenarios skip those stages */
#endif

/* Objects. The first two have one reference word, which is the place of the same number. The second
 * is made by new() in some scenarios. In others it is the channel of every finalizer. */
#define NODE 1
#define NEW 2
#define CHANNEL 2
#define LEAF 3
#define OBJECTS 4

#define ROOT 3
#define HOLD(thread) (4 + thread)
#define PLACES 6

#define FREE 0
#define GREY 3
#define CYCLE(state) ((state) / 4)
#define BLACK(state) (1 + CYCLE(state) % 2)
#define WHITE(state) (3 - BLACK(state))

#define IDLE 0
#define MARK 2
#define SWEEP 3
#define PHASE(state) ((state) % 4)

/* Finalizers; 0 is none. */
#define ARMED 1
#define DUE 2
#define SENT 3

#define DROPS_NEW 1
#define DROPS_CLAIMED 2

#define BROKER 2

byte place[PLACES], colour[OBJECTS], finalizer[OBJECTS];
byte gc_state, epoch = 1, dropped = DROPS_NEW, unswept_cycle;
byte section[2], hazard[4]; /* two for each thread */
byte grey_set;              /* a bit for each span */
byte locked;                /* the span whose lock a thread has, or 0 */
bit gone[BROKER + 1];       /* killed or detached */

/* With TINY, LEAF shares its colour with a neighbour that is always reachable. */
bit tiny_shaded, finalizer_changed;

/* Known only to the checker. */
byte borrowed[2], finished;
hidden byte reach, each;

#define BIT(object) (1 << (object))
#define REACHED(object) (reach & BIT(object))
#define FOLLOW(object) (REACHED(object) -> BIT(place[object]) : 0)
#define UNSENT(object) (finalizer[object] == ARMED || finalizer[object] == DUE)
#define FINALIZER_EDGES(object) \
    (UNSENT(object) && (REACHED(object) || REACHED(CHANNEL)) -> BIT(object) | BIT(CHANNEL) : 0)

inline follow_words()
{
    reach = reach | FOLLOW(NODE) | FOLLOW(NEW);
    reach = reach | FOLLOW(NODE) | FOLLOW(NEW)
}

inline find_what_clients_reach()
{
    reach = BIT(place[ROOT]) | BIT(borrowed[0]) | BIT(borrowed[1]) |
            (gone[0] -> 0 : BIT(place[HOLD(0)])) | (gone[1] -> 0 : BIT(place[HOLD(1)]));
    follow_words()
}

inline find_what_must_live()
{
    find_what_clients_reach();
#ifdef FINALIZERS
    reach = reach | FINALIZER_EDGES(NODE) | FINALIZER_EDGES(LEAF);
    reach = reach | FINALIZER_EDGES(NODE) | FINALIZER_EDGES(LEAF);
    follow_words()
#endif
}

/* It follows every step that frees an object or stores a reference. */
inline check_none_is_lost()
{
    d_step {
        find_what_must_live();
        assert((!REACHED(NODE) || colour[NODE]) && (!REACHED(NEW) || colour[NEW]) &&
               (!REACHED(LEAF) || colour[LEAF]))
    }
}

inline free_object(object)
{
    colour[object] = FREE;
    assert(!finalizer[object]);
    check_none_is_lost();
    place[object] = (object == LEAF -> place[object] : 0)
}

#ifdef GREY_IS_SWEPT
#define IS_GARBAGE(object, state) (colour[object] && colour[object] != BLACK(state))
#else
#define IS_GARBAGE(object, state) (colour[object] == WHITE(state))
#endif
#define IF_GREY(object) (colour[object] == GREY -> BIT(object) : 0)

#include "gc-threads.pml"
#include "gc-scenarios.pml"
#ifndef CYCLES
#define CYCLES 1
#endif
#include "gc-broker.pml"

proctype thread(byte me)
{
    byte state, old;
    {
        if
        :: me == 0 -> first_thread()
        :: me == 1 -> second_thread()
        fi
    } unless { atomic { gone[me] -> state = 0; old = 0 } }
    finished++
}

inline check_all_else_is_freed()
{
    find_what_must_live();
#ifdef TINY
    assert(REACHED(LEAF) || !finalizer[LEAF]);
    reach = reach | BIT(LEAF);
#endif
    for (each : NODE .. LEAF) { assert((colour[each] != FREE) == (reach >> each & 1)) }
    /* If the channel has room, a finalizer is left only where a client can reach the object. */
    find_what_clients_reach();
    assert(!REACHED(CHANNEL) || place[CHANNEL] ||
           ((REACHED(NODE) || !UNSENT(NODE)) && (REACHED(LEAF) || !UNSENT(LEAF))))
}

proctype broker()
{
    byte found, stack, i;
    bit must_rescan, progress, found_due, watched, reached, settled;
serve:
    {
        do
        :: finish_cycle();
            if
            :: CYCLE(gc_state) < CYCLES -> begin_cycle()
            :: else -> break
            fi
        od
    } unless {
        /* Its private memory is lost, and so are members of the grey set whose summary it had
         * cleared. */
        atomic {
            gone[BROKER] -> gone[BROKER] = 0;
            found = 0; stack = 0; i = 0; progress = 0; found_due = 0;
            watched = 0; reached = 0; settled = 0;
            must_rescan = PHASE(gc_state) == MARK;
            grey_set = (must_rescan -> 0 : grey_set);
            dropped = (must_rescan -> DROPS_NEW : dropped)
        }
        goto serve
    }
    atomic {
        finished == 3;
        do
        :: dropped -> assert(CYCLE(gc_state) < CYCLES + 4); begin_cycle(); finish_cycle()
        :: else -> break
        od;
        deliver_finalizers();
        check_all_else_is_freed()
    }
}

/* The holds vanish with no barrier. The reaper then looks at the hazards, and clears them. */
inline kill_thread(victim)
{
    atomic { !gone[victim]; gone[victim] = 1; borrowed[victim] = 0; dropped = DROPS_NEW }
    atomic {
        grey_set = (grey_set | BIT(hazard[2 * victim]) | BIT(hazard[2 * victim + 1])) & ~1;
        unswept_cycle = (colour[hazard[2 * victim]] == WHITE(gc_state) -> CYCLE(gc_state)
                                                                       : unswept_cycle);
        dropped = (colour[hazard[2 * victim]] -> DROPS_NEW : dropped);
        hazard[2 * victim] = 0; hazard[2 * victim + 1] = 0; section[victim] = 0;
        place[HOLD(victim)] = 0;
        locked = (victim == 0 -> 0 : locked) /* only the first thread sweeps */
    }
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
#ifndef SECOND_THREAD_LIVES
    :: kill_thread(1)
#endif
    :: atomic { PHASE(gc_state) != IDLE || dropped == DROPS_CLAIMED -> gone[BROKER] = 1 }
    :: skip
    fi;
    finished++
}
