/* Transactions of the mheap, and taking over from a dead one: heap/base/lock.c, heap/page/shard_tx.c,
 * heap/page/undo.c and heap/base/clients.c.
 *
 * Three clients each try to make or free one span in one chunk, through either of two shards. No
 * step waits, so a stopped client delays no one. Any two are killed, at any step, repair included.
 * The third starts in the first one's slot once that is free. Spin shows that:
 *   - no two live clients hold a shard, or the chunk;
 *   - each holder of the chunk finds exactly the last committed state, derived summary included;
 *   - what a reader with no lock has seen of the span's life is never rolled back;
 *   - once the dead are retired, one repair frees every lock. */

#define CLIENTS 3
#define KILLS 2

#ifdef SLOT_REUSED_WITH_SAME_ID
#define ID(client) (client == 2 -> 1 : client + 1)
#else
#define ID(client) (client + 1)
#endif
#define SLOT(id) ((id - 1) % 2)

/* The words of a transaction. PAGE is 1 when taken, and `summary` is derived from it. The shards'
 * counts of pages in use add up modulo 4. */
#define PAGE 0
#define LIFE 1
#define IN_USE(shard) (2 + shard)
#define WORDS 4
#define COMMIT 4 /* in a log: the transaction has committed if LIFE has this entry's value */

#define ENTRIES 4
#define ENTRY(shard, index) (ENTRIES * (shard) + (index))
#define LAST(shard) ENTRY(shard, log_count[shard] - 1)

byte word[WORDS];
bit summary;
byte lock[2], log_count[2], log_place[2 * ENTRIES], log_value[2 * ENTRIES];
bit noted[2];     /* the shard's transaction may have locked the chunk */
byte chunk_lock;  /* 0, or 1 + a shard */
byte attached[2]; /* the id in each slot, or 0 */
bit lease[CLIENTS + 1];

/* Known only to the checker. */
bit killed[CLIENTS], committed;
byte shards_held[CLIENTS + 1], chunk_held, finished;

#define IS_RETIRED(id) (id != 0 && attached[SLOT(id)] != id)
#define IS_COMMITTED_STATE                                                           \
    (word[PAGE] == committed && word[LIFE] == committed && summary == committed && \
     (word[IN_USE(0)] + word[IN_USE(1)]) % 4 == 2 * committed)

inline write(place, value)
{
    word[place] = value;
    if
    :: place == PAGE -> summary = word[PAGE]
    :: else
    fi
}

inline log_entry(place, value)
{
    atomic {
        log_place[ENTRY(shard, log_count[shard])] = place;
        log_value[ENTRY(shard, log_count[shard])] = value;
        log_count[shard]++
    }
}

inline undo_store(place, value)
{
#ifdef CHANGE_BEFORE_LOG
    seen = word[place];
    write(place, value);
    atomic { log_entry(place, seen); seen = 0 }
#else
    log_entry(place, word[place]);
    write(place, value)
#endif
}

inline undo_commit_by_store()
{
#ifdef COMMIT_ROLLED_BACK
    log_entry(LIFE, word[LIFE]);
#else
    log_entry(COMMIT, !word[LIFE]);
#endif
    atomic { word[LIFE] = !word[LIFE]; committed = word[LIFE] }
}

inline drop_entry(s) { atomic { log_place[LAST(s)] = 0; log_value[LAST(s)] = 0; log_count[s]-- } }

inline undo_commit(s)
{
    atomic {
        do
        :: log_count[s] -> drop_entry(s)
        :: else -> break
        od
    }
}

inline undo_rollback(s)
{
    do
    :: log_count[s] == 0 -> break
    :: log_count[s] && log_place[LAST(s)] == COMMIT ->
        if
        :: word[LIFE] == log_value[LAST(s)] -> undo_commit(s)
        :: else -> drop_entry(s)
        fi
    :: log_count[s] && log_place[LAST(s)] != COMMIT ->
#ifdef ENTRY_DROPPED_BEFORE_UNDONE
        log_count[s]--;
        write(log_place[LAST(s) + 1], log_value[LAST(s) + 1])
#else
        write(log_place[LAST(s)], log_value[LAST(s)]);
        drop_entry(s)
#endif
    od
}

inline unlock_chunk(s)
{
    if
    :: noted[s] ->
        if
#ifdef ANY_CHUNK_UNLOCKED
        :: chunk_lock -> chunk_lock = 0
#else
        :: chunk_lock == s + 1 -> chunk_lock = 0
#endif
        :: else
        fi;
        noted[s] = 0
    :: else
    fi
}

inline finish(s)
{
#ifdef CHUNK_UNLOCKED_FIRST
    unlock_chunk(s);
#endif
    undo_rollback(s);
    unlock_chunk(s)
}

#define HOLDS(s) (shards_held[me] >> (s) & 1)

inline note_held(s)
{
    assert(!((shards_held[0] | shards_held[1] | shards_held[2]) >> (s) & 1));
    shards_held[me] = shards_held[me] | 1 << (s)
}

/* lock_try, and then the repair of whatever a dead holder has left. */
inline begin(s)
{
    if
    :: atomic { lock[s] == 0 -> lock[s] = ID(me); note_held(s) }
    :: atomic { IS_RETIRED(lock[s]) -> seen = lock[s] }
        atomic {
            if
#ifdef TAKEOVER_WITHOUT_COMPARE
            :: true -> lock[s] = ID(me); note_held(s)
#else
            :: lock[s] == seen -> lock[s] = ID(me); note_held(s)
#endif
            :: else
            fi;
            seen = 0
        }
#ifndef NO_ROLLBACK
        if
        :: HOLDS(s) -> finish(s)
        :: else
        fi
#endif
    :: lock[s] != 0 && !IS_RETIRED(lock[s])
    fi
}

inline release(s)
{
    atomic { lock[s] = (HOLDS(s) -> 0 : lock[s]); shards_held[me] = shards_held[me] & ~(1 << (s)) }
}

inline repair(s)
{
    if
    :: IS_RETIRED(lock[s]) -> begin(s); release(s)
    :: else
    fi
}

inline change_span()
{
    undo_store(IN_USE(shard), (word[IN_USE(shard)] + 1) % 4);
    undo_store(PAGE, !word[PAGE]);
    undo_store(IN_USE(shard), (word[IN_USE(shard)] + 1) % 4); /* a page of records: logged twice */
    if
    :: undo_commit_by_store(); undo_commit(shard)
    :: skip /* the heap was full */
    fi
}

inline transaction()
{
#ifndef CHUNK_NOTED_AFTER_LOCKING
    noted[shard] = 1;
#endif
    if
    :: chunk_lock == 2 - shard -> repair(1 - shard)
    :: else
    fi;
    if
    :: atomic {
            chunk_lock == 0 -> chunk_lock = shard + 1;
            assert(!chunk_held && IS_COMMITTED_STATE);
            chunk_held = me + 1
        }
#ifdef CHUNK_NOTED_AFTER_LOCKING
        noted[shard] = 1;
#endif
        change_span();
        chunk_held = 0
    :: chunk_lock != 0
    fi;
    finish(shard);
    release(shard)
}

proctype client(byte me)
{
    byte seen;
    bit shard;
    {
        /* client_claim, after clients_retire_dead if need be. The lease comes before the id. */
#ifdef ID_PUBLISHED_WITHOUT_LEASE
        attached[me % 2] = ID(me);
#else
        atomic { lease[ID(me)] = 1; attached[me % 2] = ID(me) }
#endif
        if
        :: shard = 0
        :: atomic { me != 0 -> shard = 1 } /* the shards are alike */
        fi;
        begin(shard);
        if
        :: HOLDS(shard) -> transaction()
        :: else
        fi
    } unless {
        atomic {
            killed[me] -> seen = 0; shards_held[me] = 0;
            chunk_held = (chunk_held == me + 1 -> 0 : chunk_held)
        }
    }
    /* The kernel ends the lease only after the last store. */
    atomic { lease[ID(me)] = !killed[me]; shard = 0; finished++ }
}

#define HAS_DIED(slot) (attached[slot] && !lease[attached[slot]])

init
{
    byte me = CLIENTS, kills, seen;
    bit third_started;
    atomic { run client(0); run client(1) }
    do
    :: atomic { HAS_DIED(0) -> attached[0] = 0 } /* client_retire, by anyone */
    :: atomic { HAS_DIED(1) -> attached[1] = 0 }
    :: atomic { !third_started && killed[0] && !attached[0] -> third_started = 1; run client(2) }
    :: atomic { kills < KILLS && !killed[0] && attached[0] -> killed[0] = 1; kills++ }
    :: atomic { kills < KILLS && !killed[1] && attached[1] -> killed[1] = 1; kills++ }
    :: atomic { kills < KILLS && !killed[2] && third_started && attached[0] ->
            killed[2] = 1; kills++ }
    :: atomic {
            finished == 2 + third_started && !HAS_DIED(0) && !HAS_DIED(1) ->
            repair(0); repair(1);
            assert(!lock[0] && !lock[1] && !chunk_lock && IS_COMMITTED_STATE);
            break
        }
    od
}
