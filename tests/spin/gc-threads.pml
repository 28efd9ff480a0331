/* The library's calls, for gc.pml. */

inline enter() { state = epoch; atomic { section[me] = state; state = 0 } }
inline leave() { atomic { section[me] = 0; borrowed[me] = 0 } }
inline load(from) { atomic { borrowed[me] = place[from]; check_none_is_lost() } }

inline hazards_set(first, second) { atomic { hazard[2 * me] = first; hazard[2 * me + 1] = second } }
inline hazards_clear() { atomic { hazard[2 * me] = 0; hazard[2 * me + 1] = 0; old = 0 } }

#ifdef LEAF_SHADED_BLACK
#define SHADED(object) (object == LEAF -> BLACK(state) : GREY)
#else
#define SHADED(object) GREY
#endif
#ifdef GREY_NOT_ANNOUNCED_AGAIN
#define NEEDS_SHADE(object) (colour[object] == WHITE(state))
#else
#define NEEDS_SHADE(object) (colour[object] != FREE && colour[object] != BLACK(state))
#endif

inline shade(object)
{
    if
    :: atomic { object && PHASE(gc_state) == MARK -> state = gc_state }
#if defined(TINY) && !defined(TINY_NOT_SHADED)
        if
        :: object == LEAF && finalizer[LEAF] ->
            tiny_shaded = tiny_shaded || CYCLE(state) == CYCLE(gc_state)
        :: else
        fi;
#endif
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

/* Reads a place into `old`, and protects that and `value`. */
inline protect(from, value)
{
    do
    :: old = place[from];
        hazards_set(old, value);
        if
#ifdef HAZARD_NOT_VALIDATED
        :: break
#else
        :: place[from] == old -> break
        :: else
#endif
        fi
    od
}

inline commit(to, value) { place[to] = value; check_none_is_lost() }

/* shm_store, shm_root_set and shm_chan_send. */
inline store(to, value)
{
    do
    :: protect(to, value);
#ifdef BARRIER_AFTER_STORE
        atomic { commit(to, value) }
        write_barrier(old, value);
        break
#else
        write_barrier(old, value);
        if
#ifdef STORE_WITHOUT_COMPARE
        :: atomic { commit(to, value) } break
#else
        :: atomic { place[to] == old -> commit(to, value) } break
        :: else
#endif
        fi
#endif
    od;
    dropped = (old -> DROPS_NEW : dropped);
    hazards_clear()
}

inline add_hold(object) { shade(object); atomic { commit(HOLD(me), object) } }

inline hold(object) { hazards_set(object, 0); add_hold(object); hazards_clear() }

inline root_hold() { protect(ROOT, 0); add_hold(old); hazards_clear() }

inline release() { place[HOLD(me)] = 0; dropped = DROPS_NEW }

inline detach() { place[HOLD(me)] = 0; atomic { dropped = DROPS_NEW; gone[me] = 1 } }

inline new()
{
    hazards_set(NEW, 0);
    state = gc_state;
#ifdef NEW_OBJECTS_WHITE
    colour[NEW] = WHITE(state);
#else
    colour[NEW] = BLACK(state);
#endif
    if
#ifdef NEW_OBJECT_NEVER_ABANDONED
    :: state = 0; atomic { commit(HOLD(me), NEW) }
#else
    :: atomic { CYCLE(gc_state) == CYCLE(state) -> state = 0 } d_step { commit(HOLD(me), NEW) }
    :: atomic { CYCLE(gc_state) != CYCLE(state) -> state = 0 }
#ifndef ABANDONED_OBJECT_GETS_ONE_CYCLE
        unswept_cycle = CYCLE(gc_state);
#endif
        dropped = DROPS_NEW
#endif
    fi;
    hazards_clear()
}

inline receive()
{
    protect(CHANNEL, 0);
    if
    :: old ->
        add_hold(old);
        place[CHANNEL] = 0;
        finalizer[old] = (finalizer[old] == ARMED -> ARMED : 0) /* claim_finalizer */
    :: else
    fi;
    hazards_clear()
}

/* `kind` is ARMED, or 0 to cancel. */
inline set_finalizer(object, kind)
{
    hazards_set(object, (kind -> CHANNEL : 0));
    if
    :: kind -> shade(CHANNEL)
    :: else
    fi;
    atomic { old = finalizer[object]; finalizer[object] = kind; finalizer_changed = 1 }
    dropped = (old -> DROPS_NEW : dropped);
    hazards_clear()
}

/* A client's sweep of one span. */
inline sweep_span(object)
{
    locked = object;
    state = gc_state;
    if
    :: PHASE(state) == SWEEP ->
        atomic { old = IS_GARBAGE(object, state); grey_set = grey_set | IF_GREY(object) }
        if
#ifdef SWEEPER_DOES_NOT_VALIDATE
        :: old -> atomic { free_object(object) }
#else
        :: old && CYCLE(gc_state) == CYCLE(state) -> atomic { free_object(object) }
#endif
        :: else
        fi
    :: else
    fi;
    atomic { locked = 0; state = 0; old = 0 }
}
