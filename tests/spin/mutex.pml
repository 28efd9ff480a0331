/* A user's mutex whose holder dies: the takeover, the undo and the reaping of its log. It models
 * sync/mutex.c, sync/tx.c, heap/mutex/ and heap/span/region_span.c.
 *
 * The holder saves a value, makes one more entry and commits. A macro chooses that entry:
 *   REGION  saves bytes of a region, which may be freed or end with its process
 *   FREE    frees an object
 *   ALLOC   allocates an object, and may free it again
 * Two threads then lock the mutex. With REAP they are reapers instead, and the program takes the
 * structure apart without locking it. Meanwhile a stranger runs two transactions on whatever object
 * it can make in the same slot. The holder is killed at any step, and so is the first thread to
 * take its log over. Spin shows that:
 *   - one live thread owns the log, and a locker finds the transaction whole or undone;
 *   - no undo writes to the region's successor, and the region's pages are freed in the end;
 *   - no one else frees the stranger's object, or clears its marks;
 *   - the holder's object is freed or kept as the outcome demands, and is left with no mark. */

#define HOLDER 1
#define THREADS 3

mtype = { SAVE_VALUE, SAVE_REGION, FREES, ALLOCATES, FREES_IF_TAGGED };

/* The bits of the slot byte. */
#define MANUAL 1
#define SAMPLED 2
#define TAGGED 4
#define DOOMED 8 /* SLOT_FREE_AT_COMMIT */
#define MARK_OF(state) (state & TAGGED -> TAGGED : state & DOOMED)

#define STRANGER 4

bit is_locked = 1, committed, value, dead[THREADS + 1];
byte owner = HOLDER, top, reaper_lock, slot, tag;
mtype entry[2], strangers_entry;
bit region_is_owned = 1, region_life, was_saved, hazard[THREADS + 1];

/* Known only to the checker. */
bit outcome, is_freed_too, is_recovering[THREADS + 1], region_has_successor;
byte slots_user, finished;
byte dying; /* No other process moves until this one has forgotten its variables. */

#define MAY_MOVE (dying == 0 || dying == _pid)

inline free_slot(user) { atomic { assert(slots_user == user); slot = 0; slots_user = 0 } }

/* ---- Ending a transaction ---- */

#define REGION_IS_ALIVE (region_is_owned && region_life == 0)

inline restore_region()
{
    if
    :: REGION_IS_ALIVE ->
        hazard[me] = 1;
        if
#ifdef REGION_NOT_CHECKED_AGAIN
        :: assert(!region_has_successor)
#else
        :: REGION_IS_ALIVE -> assert(!region_has_successor)
        :: else
#endif
        fi;
        hazard[me] = 0
    :: else
    fi
}

#define ONLY_UNMARKS(kind) (kind == (committed -> ALLOCATES : FREES))

/* Leaves in `bits` what mutex_audit_take is to give. */
inline audit()
{
    do
    :: atomic {
            state = slot;
            bits = (top == 2 && ONLY_UNMARKS(entry[1]) -> (committed -> TAGGED : DOOMED) : 0);
            bits = (MARK_OF(state) == bits -> bits : 0)
        }
        atomic {
            if
            :: bits == 0 || state & SAMPLED -> state = 0; break
            :: bits && !(state & SAMPLED) && slot == state ->
                slot = slot | SAMPLED; bits = bits | SAMPLED; state = 0; break
            :: else
            fi
        }
    od;
    if
    :: strangers_entry == FREES -> bits = 0
    :: strangers_entry == ALLOCATES && bits & TAGGED -> bits = 0
    :: strangers_entry == FREES_IF_TAGGED && bits & TAGGED ->
        if
        :: slot == 0 || tag == STRANGER -> bits = 0
        :: else -> bits = (strangers_entry == ALLOCATES -> 0 : bits)
        fi
    :: else
    fi
}

#ifdef SAMPLED_NOT_CHECKED
#define IS_AS_NOTED (bits & mark && MARK_OF(state) == mark)
#else
#define IS_AS_NOTED (bits & mark && MARK_OF(state) == mark && state & SAMPLED)
#endif

#ifdef TAG_IGNORED
#define HAS_OWN_TAG true
#else
#define HAS_OWN_TAG (tag == HOLDER)
#endif

inline settle_object()
{
    atomic {
        state = slot;
        mark = (entry[1] == FREES -> DOOMED : TAGGED);
        if
        :: !(state & mark) -> mark = 0
        :: state & mark && audits && ONLY_UNMARKS(entry[1]) -> mark = (IS_AS_NOTED -> bits : 0)
        :: else
        fi
    }
    if
    :: mark == 0
    :: mark && entry[1] == FREES_IF_TAGGED ->
        if
        :: HAS_OWN_TAG -> free_slot(HOLDER)
        :: else
        fi
    :: mark && entry[1] != FREES_IF_TAGGED &&
        (committed -> state & DOOMED : entry[1] == ALLOCATES) ->
        tag = HOLDER;
        slot = state | TAGGED;
        entry[1] = FREES_IF_TAGGED;
        free_slot(HOLDER)
    :: else ->
        atomic { slot = (slot == state || me == HOLDER -> state & ~mark : slot) }
    fi;
    atomic { state = 0; mark = 0; bits = 0 }
}

inline empty_log(restores)
{
    do
    :: top == 0 -> break
    :: top == 1 ->
#ifdef TOP_LOWERED_FIRST
        top = 0;
#endif
        value = (restores -> 0 : value);
        top = 0
    :: top == 2 ->
        if
        :: entry[1] == SAVE_REGION && restores -> restore_region()
        :: entry[1] != SAVE_REGION -> settle_object()
        :: else
        fi;
        top = 1
    od;
    committed = 0
}

inline end_thread()
{
    atomic {
        state = 0; mark = 0; bits = 0; audits = 0;
        is_recovering[me] = 0; dying = 0; finished++
    }
}

/* ---- The holder, and those who come after it ---- */

proctype holder() provided MAY_MOVE
{
    byte me = HOLDER, state, mark, bits;
    bit audits;
    {
        atomic { entry[0] = SAVE_VALUE; top = 1 }
        value = 1;
#if defined(REGION)
        if
        :: REGION_IS_ALIVE ->
            was_saved = (region_life == 0 && region_is_owned);
            atomic { entry[1] = SAVE_REGION; top = 2 }
        :: else
        fi;
#elif defined(FREE)
        atomic { entry[1] = FREES; top = 2 }
        slot = slot | DOOMED;
#else
        tag = HOLDER;
        atomic { entry[1] = FREES_IF_TAGGED; top = 2 }
        atomic { slot = MANUAL | TAGGED; slots_user = HOLDER }
        entry[1] = ALLOCATES;
        tag = 0;
        if
        :: atomic { slot = slot | DOOMED; is_freed_too = 1 }
        :: skip
        fi;
#endif
        atomic { committed = 1; outcome = 1 }
        empty_log(false);
        is_locked = 0
    } unless { dead[me] }
    end_thread()
}

#ifdef TAKEOVER_WITHOUT_COMPARE
#define IS_STILL(seen) true
#else
#define IS_STILL(seen) (owner == seen)
#endif

inline take_over()
{
    do
    :: atomic { owner && dead[owner] && is_locked -> state = owner }
        atomic {
            if
            :: IS_STILL(state) ->
                assert(!is_recovering[2] || dead[2]);
                assert(!is_recovering[3] || dead[3]);
                owner = me; is_recovering[me] = 1; state = 0; break
            :: else -> state = 0
            fi
        }
    :: !is_locked -> break
    od
}

#ifdef REAP
bit is_dropped;
#endif

proctype successor(byte me) provided MAY_MOVE
{
    byte state, mark, bits;
    bit audits;
    {
#ifndef REGION /* which has the race between these two */
        me == 2 || dead[2] || finished == THREADS;
#endif
#ifdef REAP
        is_dropped || !is_locked;
        atomic { reaper_lock == 0 || dead[reaper_lock] -> reaper_lock = me }
#endif
        take_over();
        if
        :: is_recovering[me] ->
#if defined(NO_AUDIT)
#elif defined(REAP)
            audits = 1;
#else
            audits = committed;
#endif
            if
            :: audits -> audit()
            :: else
            fi;
#ifdef REAP
            empty_log(false);
#else
            empty_log(!committed);
            assert(value == outcome);
#endif
            atomic { is_locked = 0; is_recovering[me] = 0 }
        :: else
        fi;
#ifdef REAP
        reaper_lock = 0
#endif
    } unless { dead[me] }
    end_thread()
}

/* ---- The region's end ---- */

#ifdef SAVED_CHUNK_CACHED
#define MAY_CACHE true
#else
#define MAY_CACHE !was_saved
#endif

/* A sweep that finds a hazard is repeated, so here it waits. */
proctype region() provided (dying == 0)
{
    if
    :: (dead[HOLDER] || outcome) && MAY_CACHE -> region_has_successor = 1
    :: region_is_owned = 0;
#ifndef HAZARD_IGNORED
        if
        :: was_saved -> !hazard[2] || dead[2]; !hazard[3] || dead[3]
        :: else
        fi;
#endif
        atomic { region_life = 1; region_is_owned = 1; region_has_successor = 1 }
    fi;
    finished++
}

/* ---- The program, and its later transactions ---- */

#ifdef FREE
#define OBJECT_IS_KEPT (!outcome)
#else
#define OBJECT_IS_KEPT (outcome && !is_freed_too)
#endif

#ifdef SAMPLED_KEPT
#define IS_REAPING false
#else
#define IS_REAPING (reaper_lock != 0)
#endif

inline may_sample()
{
    if
    :: !(slot & TAGGED) || !IS_REAPING -> slot = slot | SAMPLED
    :: skip
    fi
}

inline doom()
{
    state = (IS_REAPING -> slot & ~SAMPLED : slot);
    atomic { slot = state | DOOMED; state = 0; marks = marks | DOOMED }
}

/* It commits or aborts, so the object is freed or kept. */
inline end_strangers_transaction()
{
    atomic { state = slot; assert((state & marks) == marks && slots_user == STRANGER) }
    if
    :: atomic { slot = state & ~marks; state = 0; marks = 0 }
    :: atomic { tag = STRANGER; slot = state | TAGGED; state = 0; marks = 0 }
        strangers_entry = FREES_IF_TAGGED;
        free_slot(STRANGER)
    fi;
    strangers_entry = 0
}

#define MAY_BEGIN (is_locked && turns < 2)

proctype program() provided (dying == 0)
{
    byte state, marks, turns;
    dead[HOLDER] || !is_locked;
#ifdef REAP
    is_dropped = 1;
    if
    :: is_locked && OBJECT_IS_KEPT && !(slot & TAGGED) ->
        atomic { free_slot(HOLDER); is_freed_too = 1 }
    :: skip
    fi;
#endif
    do
    :: atomic { !is_locked -> break }
    :: atomic { MAY_BEGIN && slots_user == STRANGER -> free_slot(STRANGER); tag = 0 }
    :: atomic {
            MAY_BEGIN && slot == 0 ->
            slot = MANUAL; slots_user = STRANGER; strangers_entry = FREES; turns++;
            may_sample()
        }
        doom();
        end_strangers_transaction()
    :: atomic {
            MAY_BEGIN && slot == 0 ->
            tag = STRANGER; strangers_entry = FREES_IF_TAGGED; turns++
        }
        atomic { slot = MANUAL | TAGGED; slots_user = STRANGER; marks = TAGGED }
        strangers_entry = ALLOCATES;
        atomic { tag = 0; may_sample() }
        if
        :: doom()
        :: skip
        fi;
        end_strangers_transaction()
    od;
    atomic { turns = 0; finished++ }
}

init
{
    atomic {
#ifdef FREE
        slot = MANUAL;
        slots_user = HOLDER;
#endif
        run holder();
        run successor(2);
        run successor(3);
#ifdef REGION
        run region()
#else
        run program()
#endif
    }
    /* The two successors are alike, and one must live to finish. */
    do
    :: atomic { !dying && !dead[HOLDER] && is_locked -> dead[HOLDER] = 1; dying = HOLDER }
    :: atomic { !dying && !dead[2] && is_recovering[2] -> dead[2] = 1; dying = 2 }
    :: finished == THREADS + 1 -> break
    od;
#ifndef REGION
    assert(!is_locked && !(slot & (TAGGED | DOOMED)));
    assert((slots_user == HOLDER) == (OBJECT_IS_KEPT && !is_freed_too))
#endif
}
