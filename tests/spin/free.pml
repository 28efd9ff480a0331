/* Freeing, announcing and releasing a small span: heap/span/mcentral.c, heap/span/sweep.c and heap/reap.c.
 *
 * One span record with two slots is made, filled, emptied, freed and made again by two threads of
 * different clients, while the broker sweeps and reaps. Locks are only tried, and a span whose lock
 * is busy is given up without it. With KILLS, a thread, the broker or both are killed, at any step.
 * Spin shows that:
 *   - no slot is given out twice, and no span is freed with an object in it or a live owner;
 *   - if no one dies, an empty span is in SET_CHANGED, and a partial one is there or findable;
 *   - whoever dies, one reaping and one thorough sweep free the span or make it findable.
 * lock.pml shows that a transaction of the mheap is all or nothing, so here it is one step. */

#define SLOTS 2
/* Refills and allocations, by both threads together. */
#ifdef KILLS
#define CALLS 1
#else
#define CALLS 2
#endif
#define BROKER 3 /* the threads are 1 and 2 */

bit alive, slot[SLOTS], announced;
byte incarnation, owner, lock;
bit member, summary; /* the span's bits in the partial set */
bit changed;         /* it is in SET_CHANGED */
bit thread_slot[BROKER];

/* Known only to the checker. */
bit dead[BROKER + 2], given[SLOTS];
byte calls, finished;

#define FINDABLE (member && summary)
#define UNCHANGED (alive && incarnation == life)

#define LOCK_IS_FREE (lock == 0 || dead[lock])

inline forget_view() { atomic { life = 0; used = 0 } }
inline lock_release() { atomic { lock = 0; forget_view() } }
inline spanset_push() { member = 1; summary = 1 }
inline occupancy() { used = slot[0]; used = used + slot[1] }
#ifdef KILLS /* SET_CHANGED is only a hint, which a kill may leave wrong */
inline note_changed() { announced = 1 }
#else
inline note_changed() { announced = 1; changed = 1 }
#endif
inline offer() { note_changed(); spanset_push() }

inline put_in_set()
{
    member = 0;
#ifdef FLAG_CLEARED_AFTER_SCAN
    occupancy();
    announced = 0;
#else
    announced = 0;
    occupancy();
#endif
    if
    :: atomic { used == 0 && UNCHANGED -> assert(!given[0] && !given[1] && owner == 0); alive = 0 }
    /* An empty span stays if its chunk is locked, which the last sweep's is not. */
    :: used == 1 || (used == 0 && (me <= BROKER || !UNCHANGED)) -> offer()
    :: used == SLOTS
    fi
}

inline return_span()
{
#ifdef DISOWNED_AFTER_OFFER
    offer();
    owner = 0
#else
    owner = 0;
    offer()
#endif
}

inline uncache_span()
{
    if
    :: atomic { LOCK_IS_FREE -> lock = me; life = incarnation }
        owner = 0; put_in_set(); lock_release()
    :: return_span() /* the lock is busy, the span was only borrowed, or the thread exits */
    fi
}

#ifdef OWNER_NOT_CHECKED_UNDER_LOCK
#define STILL_UNOWNED UNCHANGED
#else
#define STILL_UNOWNED (UNCHANGED && owner == 0)
#endif

inline take_ownership() { atomic { assert(alive && owner == 0); owner = me; mine = 1 } }

inline try_to_own()
{
    if
    :: atomic { LOCK_IS_FREE -> lock = me }
        if
#ifdef MEMBER_TAKEN_ON_TRUST
        :: true ->
#else
        :: STILL_UNOWNED ->
#endif
            if
            :: take_ownership() /* mcentral_own_span, which leaves it in its set */
            :: occupancy();
                if
                :: used == SLOTS -> put_in_set()
                :: else -> take_ownership(); member = 0
                fi
            fi
        :: else
        fi;
        lock_release()
    :: !LOCK_IS_FREE -> forget_view()
    fi
}

inline drop_if_stale()
{
    member = 0;
#ifndef STALE_MEMBER_NOT_RECHECKED
    if
    :: alive && owner == 0 -> spanset_push()
    :: else
    fi
#endif
}

inline refill()
{
    if
    :: atomic { FINDABLE && alive && owner == 0 -> life = incarnation } try_to_own()
    :: FINDABLE && !(alive && owner == 0) -> drop_if_stale()
    :: summary && !member -> /* clear_empty_word */
        summary = 0;
        if
        :: member -> summary = 1
        :: else
        fi
    :: !summary
    fi;
    atomic { /* mheap_alloc_span */
        if
        :: !mine && !alive -> alive = 1; incarnation++; owner = me; announced = 0; mine = 1
        :: else
        fi
    }
}

inline allocate(i)
{
    atomic { assert(alive && !given[i]); slot[i] = 1; given[i] = 1 }
}

/* After its store the freer has no claim on the span, which may be freed and made again. */
inline release(i)
{
    slot[i] = 0;
    if
    :: !announced -> /* mcentral_announce */
        if
        :: atomic { !announced -> announced = 1 }
            if
            :: owner == 0 -> offer()
            :: else
            fi
        :: announced
        fi
    :: else
    fi
}

#define NEEDS_TIDYING (used == 0 || (used == 1 && !FINDABLE))

/* Sets `swept` unless the span's lock was busy. */
inline sweep_thoroughly()
{
    if
#ifdef SWEEP_TRUSTS_FLAG
    :: atomic { alive && owner == 0 && announced -> life = incarnation }
#else
    :: atomic { alive && owner == 0 -> life = incarnation }
#endif
        occupancy();
        if
        :: atomic { NEEDS_TIDYING && LOCK_IS_FREE -> lock = me; swept = 1 }
            if
            :: STILL_UNOWNED -> put_in_set()
            :: else
            fi;
            lock_release()
        :: atomic { NEEDS_TIDYING && !LOCK_IS_FREE -> forget_view() }
        :: atomic { !NEEDS_TIDYING -> forget_view(); swept = 1 }
        fi
    :: else -> swept = 1
    fi
}

inline forget_change()
{
    changed = 0;
#ifndef CHANGE_FORGOTTEN_UNSEEN
    if
    :: alive && owner == 0 ->
        announced = 0;
        if
        :: owner == 0 ->
            occupancy();
            if
            :: atomic { NEEDS_TIDYING -> used = 0 } note_changed()
            :: atomic { !NEEDS_TIDYING -> used = 0 }
            fi
        :: else
        fi
    :: else
    fi
#endif
}

inline reap(thread)
{
    if
    :: dead[thread] && thread_slot[thread] ->
#ifdef THREAD_SLOT_FREED_FIRST
        thread_slot[thread] = 0;
#endif
        if
        :: alive && owner == thread -> return_span()
        :: else
        fi;
        thread_slot[thread] = 0
    :: else
    fi
}

proctype thread(byte me)
{
    byte life, used;
    bit mine;
    {
        do
        :: atomic { calls < CALLS && !mine -> calls++ } refill()
        :: atomic { mine && !slot[0] && calls < CALLS -> calls++ } allocate(0)
        :: atomic { mine && !slot[1] && calls < CALLS -> calls++ } allocate(1)
        :: atomic { given[0] -> given[0] = 0 } release(0)
        :: atomic { given[1] -> given[1] = 0 } release(1)
        :: atomic { mine -> mine = 0 } uncache_span()
        :: !mine -> break
        od
    } unless { atomic { dead[me] -> life = 0; used = 0; mine = 0 } }
    finished++
}

proctype broker(byte me)
{
    byte life, used;
    bit swept;
    {
        reap(1);
        sweep_thoroughly();
        if
        :: atomic { swept && changed -> swept = 0 } forget_change() /* as sweep_changed does */
        :: else
        fi
    } unless { atomic { dead[me] -> life = 0; used = 0 } }
    atomic { swept = 0; finished++ }
}

init
{
    byte me = BROKER + 1, life, used;
    bit swept;
    atomic {
        thread_slot[1] = 1; thread_slot[2] = 1;
        /* Thread 1 has filled the span and given it back. */
        alive = 1; slot[0] = 1; slot[1] = 1; given[0] = 1; given[1] = 1;
        run thread(1); run thread(2); run broker(BROKER)
    }
#ifdef KILLS
    if
    :: dead[1] = 1 /* the threads are alike */
    :: dead[BROKER] = 1
    :: atomic { dead[1] = 1 } dead[BROKER] = 1
    fi;
#else
    finished == 3;
    assert(!alive || changed || (slot[0] && slot[1]) || ((slot[0] || slot[1]) && FINDABLE));
#endif
    atomic { /* the next broker */
        finished == 3;
        reap(1);
        sweep_thoroughly();
        assert(!alive || (owner == 0 && (slot[0] || slot[1]) && ((slot[0] && slot[1]) || FINDABLE)))
    }
}
