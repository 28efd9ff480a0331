/* The broker's cycle, for gc.pml. */

inline blacken_found()
{
    if
    :: colour[found] != FREE && colour[found] != BLACK(gc_state) ->
        colour[found] = BLACK(gc_state);
        stack = stack | (found == LEAF -> 0 : BIT(found));
        progress = 1
    :: else
    fi;
    found = 0
}

/* Blackens `found`, even if it is grey, and puts it on the private stack. */
inline mark_found()
{
    d_step {
        if
        :: found == LEAF && watched && !reached -> reached = 1; progress = 1
        :: else
        fi;
        blacken_found()
    }
}

inline mark_if(condition, object)
{
    if
    :: atomic { (condition) -> found = object } mark_found()
    :: else
    fi
}

/* A dead thread's hazard keeps nothing, but it may have left the object grey. */
inline mark_hazard()
{
    atomic {
        dropped = (colour[found] -> DROPS_NEW : dropped);
        found = (!gone[i / 2] || colour[found] == GREY -> found : 0);
        i++;
        mark_found()
    }
}

/* Each thread's second hazard is read before its first. */
inline mark_hazards()
{
    do
    :: atomic { i < 4 && !hazard[i ^ 1] -> i++ }
    :: atomic { i < 4 && hazard[i ^ 1] -> found = hazard[i ^ 1] } mark_hazard()
    :: atomic { i == 4 -> i = 0; break }
    od
}

inline mark_roots()
{
    mark_if(!gone[0] && place[HOLD(0)], place[HOLD(0)]);
    mark_if(!gone[1] && place[HOLD(1)], place[HOLD(1)]);
    mark_if(place[ROOT] != 0, place[ROOT]);
#ifdef FINALIZER_CHANNEL_IS_A_ROOT
    mark_if(UNSENT(NODE) || UNSENT(LEAF), CHANNEL);
#endif
#ifdef TINY
    atomic { found = LEAF; blacken_found() } /* for its neighbour */
#endif
}

inline wait_for_sections()
{
    epoch++;
    gone[0] || section[0] == 0 || section[0] >= epoch;
    gone[1] || section[1] == 0 || section[1] >= epoch
}

inline mark_if_grey(object)
{
    if
    :: colour[object] == GREY ->
        found = object;
        blacken_found();
#ifndef GREY_ASKS_FOR_NO_CYCLE
        dropped = DROPS_NEW
#endif
    :: else
    fi
}

inline take_grey(object)
{
    atomic { !stack && grey_set & BIT(object) -> grey_set = grey_set - BIT(object) }
    d_step { mark_if_grey(object) }
}

inline rescan(object)
{
    d_step {
        stack = stack | (colour[object] == BLACK(gc_state) && object != LEAF -> BIT(object) : 0);
        mark_if_grey(object)
    }
}

/* No one else removes members of the grey set, so a pass that finds none began with none. */
inline mark_some()
{
    do
    :: atomic { stack & BIT(NODE) -> stack = stack - BIT(NODE); found = place[NODE] } mark_found()
    :: atomic { stack == BIT(NEW) -> stack = 0; found = place[NEW] } mark_found()
    :: take_grey(NODE)
    :: take_grey(NEW)
    :: take_grey(LEAF)
    :: atomic { !stack && !grey_set -> progress = 0 } break
    od
}

#define UNREACHED(object) \
    (colour[object] == WHITE(gc_state) || (object == LEAF && watched && !reached))

#ifdef CHANGED_FINALIZER_TRUSTED
#define TINY_WAS_TOUCHED tiny_shaded
#else
#define TINY_WAS_TOUCHED (tiny_shaded || finalizer_changed)
#endif

inline tiny_watch_settle()
{
    atomic {
        if
        :: watched && !settled && !reached && TINY_WAS_TOUCHED -> reached = 1; dropped = DROPS_NEW
        :: else
        fi;
        settled = watched
    }
}

inline mark_finalizer(object)
{
#ifndef WAITING_OBJECT_NOT_MARKED
    mark_if(finalizer[object] == DUE && !UNREACHED(CHANNEL), object);
#endif
#ifndef FINALIZER_CHANNEL_NOT_MARKED
    mark_if(UNSENT(object) && !UNREACHED(object), CHANNEL)
#endif
}

inline mark_all()
{
    do
    :: mark_some();
        tiny_watch_settle();
        mark_finalizer(NODE);
        mark_finalizer(LEAF);
        if
        :: !progress && !grey_set -> break
        :: else
        fi
    od
}

inline make_due(object)
{
    d_step {
        if
        :: finalizer[object] == ARMED && UNREACHED(object) ->
            find_what_clients_reach();
            assert(!REACHED(object));
            finalizer[object] = DUE;
            dropped = DROPS_NEW
        :: else
        fi
    }
}

inline drop_finalizer(object)
{
    atomic {
        find_what_must_live();
        assert(!finalizer[object] || !UNREACHED(object) || !REACHED(object));
        finalizer[object] = (UNREACHED(object) -> 0 : finalizer[object])
    }
}

/* A receiver may claim the finalizer between the two steps. */
inline deliver(object)
{
    if
    :: atomic { finalizer[object] == DUE && !place[CHANNEL] -> commit(CHANNEL, object) }
        finalizer[object] = (finalizer[object] == DUE -> SENT : finalizer[object])
    :: else
    fi
}

inline deliver_finalizers()
{
#ifdef FINALIZERS
    deliver(NODE); deliver(LEAF)
#else
    skip
#endif
}

inline mark()
{
#ifdef WAIT_BEFORE_SNAPSHOT
    wait_for_sections(); wait_for_sections();
    mark_hazards(); mark_roots();
#elif defined(HAZARDS_ONLY_AFTER_HOLDS)
    mark_roots();
    wait_for_sections();
#else
    mark_hazards(); mark_roots();
    wait_for_sections();
#endif
#ifndef HAZARDS_READ_ONCE
    mark_hazards();
#endif
#ifndef SUCCESSOR_DOES_NOT_RESCAN
    if
    :: must_rescan -> rescan(NODE); rescan(NEW); rescan(LEAF)
    :: else
    fi;
#endif
#ifdef FINALIZERS
    do
    :: mark_all();
        if
        :: atomic { found_due -> found_due = 0; break }
        :: else -> make_due(NODE); make_due(LEAF); found_due = 1
        fi
    od;
    drop_finalizer(NODE); drop_finalizer(LEAF)
#else
    mark_some()
#endif
}

/* The broker is never late, so its sweep of a span is one step. */
inline sweep_or_leave_out(object)
{
    atomic {
        if
        :: locked == object -> unswept_cycle = CYCLE(gc_state)
        :: locked != object && IS_GARBAGE(object, gc_state) -> free_object(object)
        :: else -> grey_set = grey_set | IF_GREY(object)
        fi
    }
}

#ifdef LEFT_OUT_SPAN_FORGOTTEN
#define MAY_HAVE_STALE_GARBAGE false
#else
#define MAY_HAVE_STALE_GARBAGE (unswept_cycle && CYCLE(gc_state) < unswept_cycle + 2)
#endif

inline finish_cycle()
{
    if
    :: PHASE(gc_state) == MARK ->
        mark();
        atomic { gc_state++; must_rescan = 0; watched = 0; reached = 0; settled = 0 }
    :: else
    fi;
    if
    :: PHASE(gc_state) == SWEEP ->
        sweep_or_leave_out(NODE); sweep_or_leave_out(NEW); sweep_or_leave_out(LEAF);
        deliver_finalizers();
        atomic {
            dropped = (MAY_HAVE_STALE_GARBAGE -> DROPS_NEW : dropped);
            gc_state = gc_state - SWEEP
        }
    :: else
    fi
}

inline begin_cycle()
{
    dropped = DROPS_CLAIMED;
#ifdef TINY
    atomic { watched = finalizer[LEAF] != 0; finalizer_changed = 0; tiny_shaded = 0 }
#endif
    gc_state = gc_state + 4 + MARK;
#ifdef ALL_DROPS_CLEARED
    dropped = 0
#else
    dropped = (dropped == DROPS_CLAIMED -> 0 : dropped)
#endif
}
