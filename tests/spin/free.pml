/* Freeing, announcing and releasing a small span: heap/mcentral.c, heap/sweep.c and heap/reap.c.
 *
 * One span record with two slots is made, filled, emptied, freed and made again by two threads of
 * different clients, while the broker sweeps and reaps. A thread, the broker or both are killed, at
 * any step. Spin shows that:
 *   - no slot is given out twice, and no span is freed with an object in it or a live owner;
 *   - if no one dies, no free goes unannounced;
 *   - whoever dies, one reaping and one thorough sweep free the span or make it findable.
 * lock.pml shows that a transaction of the mheap is all or nothing, so here it is one step. */

#define SLOTS 2
#define CALLS 3 /* by both threads together */
#define BROKER 3 /* the threads are 1 and 2 */

bit alive, slot[SLOTS], announced;
byte incarnation, owner, lock;
bit member, summary; /* the span's bits in the partial set */
bit thread_slot[BROKER];

/* Known only to the checker. */
bit dead[BROKER + 2], given[SLOTS];
byte calls, finished;

#define FINDABLE (member && summary)
#define UNCHANGED (alive && incarnation == life)

inline lock_acquire() { atomic { lock == 0 || dead[lock] -> lock = me } }
inline lock_release() { atomic { lock = 0; life = 0; used = 0 } }
inline spanset_push() { member = 1; summary = 1 }
inline occupancy() { used = slot[0]; used = used + slot[1] }

inline mheap_free_span()
{
    atomic {
        if
        :: UNCHANGED -> assert(!given[0] && !given[1] && owner == 0); alive = 0
        :: else
        fi
    }
}

inline file()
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
    :: used == 0 -> mheap_free_span()
    :: used == 1 -> announced = 1; spanset_push()
    :: used == SLOTS
    fi
}

inline uncache_locked()
{
#ifdef DISOWNED_AFTER_FILING
    occupancy();
    if
    :: used < SLOTS -> owner = 0; file()
    :: else -> announced = 0; owner = 0
    fi
#else
    owner = 0;
    file()
#endif
}

inline try_to_own()
{
    if
#ifdef MEMBER_TAKEN_ON_TRUST
    :: atomic { alive -> life = incarnation }
#else
    :: atomic { alive && owner == 0 -> life = incarnation }
#endif
        occupancy();
        if
        :: used == SLOTS -> file()
        :: else -> atomic { assert(owner == 0); owner = me; mine = 1 } member = 0
        fi
    :: else
    fi
}

inline take_locked()
{
    if
    :: FINDABLE -> member = 0; try_to_own()
    :: summary && !member -> /* retire_empty_word */
        summary = 0;
        if
        :: member -> summary = 1
        :: else
        fi
    :: else
    fi
}

inline refill()
{
    lock_acquire();
    take_locked();
    lock_release();
    atomic { /* mheap_alloc_span */
        if
        :: !mine && !alive -> alive = 1; incarnation++; owner = me; announced = 0; mine = 1
        :: else
        fi
    }
}

inline flush()
{
    lock_acquire();
    atomic { life = incarnation; mine = 0 }
    uncache_locked();
    lock_release()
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
            :: owner == 0 -> spanset_push()
            :: else
            fi
        :: announced
        fi
    :: else
    fi
}

inline tidy()
{
    lock_acquire();
    if
#ifdef OWNER_NOT_CHECKED_UNDER_LOCK
    :: UNCHANGED -> file()
#else
    :: UNCHANGED && owner == 0 -> file()
#endif
    :: else
    fi;
    lock_release()
}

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
        :: used == 0 || (used == 1 && !FINDABLE) -> tidy()
        :: else -> atomic { life = 0; used = 0 }
        fi
    :: else
    fi
}

inline reap(thread)
{
    if
    :: dead[thread] && thread_slot[thread] ->
#ifdef THREAD_SLOT_FREED_FIRST
        thread_slot[thread] = 0;
#endif
        if
        :: atomic { alive && owner == thread -> life = incarnation }
            lock_acquire();
            if
            :: UNCHANGED && owner == thread -> uncache_locked()
            :: else
            fi;
            lock_release()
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
        :: mine -> flush()
        :: !mine -> break
        od
    } unless { atomic { dead[me] -> life = 0; used = 0; mine = 0 } }
    finished++
}

proctype broker(byte me)
{
    byte life, used;
    {
        reap(1);
        sweep_thoroughly()
    } unless { atomic { dead[me] -> life = 0; used = 0 } }
    finished++
}

init
{
    byte me = BROKER + 1, life, used;
    atomic {
        thread_slot[1] = 1; thread_slot[2] = 1;
        /* Thread 1 has filled the span and given it back. */
        alive = 1; slot[0] = 1; slot[1] = 1; given[0] = 1; given[1] = 1;
        run thread(1); run thread(2); run broker(BROKER)
    }
    if
    :: dead[1] = 1 /* the threads are alike */
    :: dead[BROKER] = 1
    :: atomic { dead[1] = 1 } dead[BROKER] = 1
    :: finished == 3 -> assert(!alive || (slot[0] && slot[1]) || FINDABLE)
    fi;
    atomic { /* the next broker */
        finished == 3;
        reap(1);
        sweep_thoroughly();
        assert(!alive || (owner == 0 && (slot[0] || slot[1]) && ((slot[0] && slot[1]) || FINDABLE)))
    }
}
