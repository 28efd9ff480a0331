/* Taking the mheap's lock from a dead holder: heap/lock.c, heap/undo.c and heap/clients.c.
 *
 * Three clients each make or free one span. Any two are killed, at any step, rollback included.
 * The third starts in the first one's slot once that is free. Spin shows that:
 *   - no two live clients hold the lock, and no survivor waits for ever;
 *   - each holder finds exactly the last committed state, derived summary included;
 *   - a reader with no lock never sees a live span on a free page.
 * Futexes are left out, because every nap ends by itself. */

#define CLIENTS 3
#define KILLS 2

#ifdef SLOT_REUSED_WITH_SAME_ID
#define ID(client) (client == 2 -> 1 : client + 1)
#else
#define ID(client) (client + 1)
#endif
#define SLOT(id) ((id - 1) % 2)

/* The words of a transaction. PAGE is 1 when taken, and SUMMARY is derived from it. */
#define PAGE 0
#define IN_USE 1
#define LIFE 2
#define WORDS 3

byte word[WORDS];
bit summary;
byte lock;
byte log_count, log_place[4], log_value[4];
byte attached[2]; /* the id in each slot, or 0 */
bit lease[CLIENTS + 1];

/* Known only to the checker. */
bit killed[CLIENTS], inside[CLIENTS], committed;

#define IS_ALIVE(id) (attached[SLOT(id)] == id && lease[id])

inline write(place, value)
{
    atomic { word[place] = value; assert(!word[LIFE] || word[PAGE]) }
    if
    :: place == PAGE -> summary = word[PAGE]
    :: else
    fi
}

inline undo_store(place, value)
{
#ifdef CHANGE_BEFORE_LOG
    seen = word[place];
    write(place, value);
    atomic { log_place[log_count] = place; log_value[log_count] = seen; seen = 0 }
    log_count++
#else
    atomic { log_place[log_count] = place; log_value[log_count] = word[place] }
    log_count++;
    write(place, value)
#endif
}

inline undo_rollback()
{
    do
    :: log_count == 0 -> break
    :: else ->
#ifdef ENTRY_DROPPED_BEFORE_UNDONE
        log_count--;
        write(log_place[log_count], log_value[log_count])
#else
        write(log_place[log_count - 1], log_value[log_count - 1]);
        log_count--
#endif
    od
}

inline lock_acquire()
{
    do
    :: atomic { lock == 0 -> lock = ID(me) }
        break
    :: atomic { lock != 0 && !IS_ALIVE(lock) -> seen = lock }
        if
#ifdef TAKEOVER_WITHOUT_COMPARE
        :: lock = ID(me);
#else
        :: atomic { lock == seen -> lock = ID(me) }
#endif
            atomic { /* client_retire */
                attached[SLOT(seen)] = (attached[SLOT(seen)] == seen -> 0 : attached[SLOT(seen)]);
                seen = 0
            }
            break
        :: atomic { lock != seen -> seen = 0 }
        fi
    od
}

inline make_span()
{
    undo_store(PAGE, 1);
    undo_store(IN_USE, word[IN_USE] + 1);
    undo_store(IN_USE, word[IN_USE] + 1); /* a page of records: the same word, logged twice */
    undo_store(LIFE, 1)
}

inline free_span()
{
#ifdef PAGES_FREED_BEFORE_SPAN
    undo_store(PAGE, 0);
    undo_store(LIFE, 0);
#else
    undo_store(LIFE, 0);
    undo_store(PAGE, 0);
#endif
    undo_store(IN_USE, word[IN_USE] - 2)
}

inline take_a_turn()
{
    lock_acquire();
    atomic { inside[me] = 1; assert(inside[0] + inside[1] + inside[2] == 1) }
#ifndef NO_ROLLBACK
    undo_rollback();
#endif
    assert(word[PAGE] == committed && word[LIFE] == committed &&
           word[IN_USE] == 2 * committed && summary == committed);
    if
    :: word[LIFE] -> free_span()
    :: else -> make_span()
    fi;
    if
    :: undo_rollback() /* the heap was full */
    :: atomic { log_count = 0; committed = word[LIFE] }
    fi;
    atomic { lock = 0; inside[me] = 0 }
}

proctype client(byte me)
{
    byte seen;
    {
        /* client_claim, after clients_retire_dead if need be. The lease comes before the id. */
        atomic { !attached[me % 2] || !lease[attached[me % 2]] -> attached[me % 2] = 0 }
#ifdef ID_PUBLISHED_WITHOUT_LEASE
        attached[me % 2] = ID(me);
#else
        lease[ID(me)] = 1;
        attached[me % 2] = ID(me);
#endif
        take_a_turn()
    } unless { atomic { killed[me] -> seen = 0; inside[me] = 0 } }
    lease[ID(me)] = 0 /* the kernel ends it only after the last store */
}

init
{
    byte kills;
    atomic { run client(0); run client(1) }
    bit third_started;
end:
    do
    :: atomic { !third_started && killed[0] && !lease[1] && attached[0] == 1 ->
            third_started = 1; run client(2) }
    :: atomic { kills < KILLS && !killed[0] -> killed[0] = 1; kills++ }
    :: atomic { kills < KILLS && !killed[1] -> killed[1] = 1; kills++ }
    :: atomic { kills < KILLS && !killed[2] && third_started -> killed[2] = 1; kills++ }
    :: break
    od
}
