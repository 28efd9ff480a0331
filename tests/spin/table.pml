/* The pins of the heap's tables, their rebuild and their sweep: heap/table/table.c.
 *
 * The table has one cell. One thread puts an entry there, while another rebuilds the table and the
 * broker sweeps. If the first meets a frozen cell, it races to rebuild as well. Either thread is
 * killed at any step. A freed record is the next to be used. Spin shows that:
 *   - the table has the entry that was put last;
 *   - no record is freed while it is in use, or while a live thread may still write to it;
 *   - once the calls have ended and no sweep is due, every record is in use or free.
 * A lookup reads again until the table is current, so here it is one step, and so is the swap
 * of a cell that no one else replaces. A record's lock stands for that of its chunk, and lock.pml
 * has what a kill does to those. */

#define THREADS 2
#define BROKER 3

#define FIRST_CELLS 1
#define FIRST_ENTRY 4
#define LAST_RECORD 5

/* The table's word and the cells have a record in their low bits. */
#define RECORD(word) ((word) & 7)
#define FROZEN 8
#define STAMP 16 /* A thread's number serves as its stamp, since it rebuilds at most once. */

/* The kinds of pin. */
#define CELLS 0
#define NEW_CELLS 1
#define NEW_ENTRY 2
#define PIN(kind, thread) pins[kind * THREADS + thread - 1]

bit is_allocated[LAST_RECORD + 1], sweep_is_due, dead[THREADS + 1];
byte table, cell[FIRST_ENTRY], maker[LAST_RECORD + 1], lock[LAST_RECORD + 1];
byte pins[3 * THREADS];

/* Known only to the checker. */
byte last_put;
byte writes_to[THREADS + 1];           /* the cells that each thread has pinned in time */
byte to_be_linked_by[LAST_RECORD + 1]; /* the thread that has made a record and may yet link it */
byte dying; /* No other process moves until this one has forgotten its variables. */

#define ENTRY RECORD(cell[RECORD(table)])
#define IS_IN_USE(record) (record == RECORD(table) || record == ENTRY)
#define HAS_PINNED(kind, thread, record) (PIN(kind, thread) == record && !dead[thread])

/* ---- Freeing garbage ---- */

inline unlock() { lock[unused] = 0; unused = 0; was_pinned = 0 }

/* One read. Once it gives a reason to keep the record, the later reads would change nothing. */
inline keep_if(condition, asks_for_sweep)
{
    atomic {
        if
        :: condition -> sweep_is_due = sweep_is_due || asks_for_sweep; unlock(); break
        :: else
        fi
    }
}

inline keep_if_pinned(kind)
{
    keep_if(HAS_PINNED(kind, 1, unused), true);
    keep_if(HAS_PINNED(kind, 2, unused), true)
}

inline judge_cells()
{
#ifdef USE_CHECKED_BEFORE_NEW_PINS
    keep_if(IS_IN_USE(unused), true);
    keep_if_pinned(NEW_CELLS);
#else
    keep_if_pinned(NEW_CELLS);
    keep_if(IS_IN_USE(unused), true);
#endif
    keep_if_pinned(CELLS)
}

inline judge_entry()
{
#ifdef LOOKUP_BEFORE_MAKERS_PIN
    keep_if(IS_IN_USE(unused), false);
    keep_if(maker[unused] && HAS_PINNED(NEW_ENTRY, maker[unused], unused), true)
#else
    was_pinned = maker[unused] && HAS_PINNED(NEW_ENTRY, maker[unused], unused);
    keep_if(IS_IN_USE(unused) || was_pinned, !IS_IN_USE(unused))
#endif
}

/* Frees `unused`, if it is garbage. This is a loop only so that keep_if can leave it. */
inline free_unused()
{
    do
    :: atomic { !is_allocated[unused] -> unused = 0; break }
    :: atomic { lock[unused] -> sweep_is_due = 1; unused = 0; break }
    :: atomic { is_allocated[unused] && !lock[unused] -> lock[unused] = _pid }
        if
        :: unused < FIRST_ENTRY -> judge_cells()
        :: else -> judge_entry()
        fi;
        atomic {
            assert(!IS_IN_USE(unused) && writes_to[1] != unused && writes_to[2] != unused);
            assert(!to_be_linked_by[unused] || dead[to_be_linked_by[unused]]);
            is_allocated[unused] = 0; maker[unused] = 0; to_be_linked_by[unused] = 0;
            cell[(unused < FIRST_ENTRY -> unused : 0)] = 0;
            unlock();
            break
        }
    od
}

/* ---- Writing ---- */

/* The record is pinned inside the transaction that allocates it. */
inline make(record, first, kind)
{
    atomic {
        record = first;
        do
        :: is_allocated[record] -> record++
        :: else -> break
        od;
        assert((record < FIRST_ENTRY) == (first < FIRST_ENTRY));
        is_allocated[record] = 1; maker[record] = _pid; to_be_linked_by[record] = _pid;
        PIN(kind, _pid) = record
    }
}

#ifdef PIN_NOT_VALIDATED
#define PIN_IS_IN_TIME true
#else
#define PIN_IS_IN_TIME (table == view)
#endif

inline pin_table()
{
    do
    :: view = table;
        atomic { PIN(CELLS, _pid) = RECORD(view); writes_to[_pid] = 0 }
        if
        :: atomic {
                PIN_IS_IN_TIME ->
                assert(is_allocated[RECORD(view)]);
                writes_to[_pid] = RECORD(view)
            }
            break
        :: atomic { !PIN_IS_IN_TIME -> view = 0 }
        fi
    od
}

inline unpin_cells() { atomic { PIN(CELLS, _pid) = 0; writes_to[_pid] = 0 } }

inline rebuild()
{
#ifndef COPIED_WITHOUT_FREEZING
    cell[RECORD(view)] = cell[RECORD(view)] | FROZEN;
#endif
    if
    :: atomic { table != view -> view = 0 }
    :: table == view ->
        make(copy, FIRST_CELLS, NEW_CELLS);
        cell[copy] = cell[RECORD(view)] & ~FROZEN;
        atomic {
            to_be_linked_by[copy] = 0;
            if
            :: table == view -> table = _pid * STAMP | copy; assert(ENTRY == last_put)
            :: else -> unused = copy
            fi;
            copy = 0
        }
        PIN(NEW_CELLS, _pid) = 0;
        unpin_cells();
        free_unused();
        atomic { unused = RECORD(view); view = 0 }
        free_unused()
    fi
}

inline put()
{
    make(fresh, FIRST_ENTRY, NEW_ENTRY);
    do
    :: pin_table();
        if
        :: cell[RECORD(view)] & FROZEN -> rebuild()
        :: atomic {
                !(cell[RECORD(view)] & FROZEN) ->
                unused = cell[RECORD(view)];
                cell[RECORD(view)] = fresh;
                last_put = fresh; assert(ENTRY == last_put);
                to_be_linked_by[fresh] = 0; fresh = 0; view = 0
            }
            break
        fi
    od;
    unpin_cells();
    PIN(NEW_ENTRY, _pid) = 0;
    free_unused()
}

proctype thread() provided (!dying || dying == _pid)
{
    byte view, fresh, copy, unused;
    bit was_pinned;
    {
        if
        :: _pid == 1 -> put()
        :: _pid == 2 -> pin_table(); rebuild(); unpin_cells()
        fi;
end:    false
    } unless {
        atomic {
            dying == _pid ->
            lock[unused] = (lock[unused] == _pid -> 0 : lock[unused]);
            PIN(CELLS, _pid) = 0; PIN(NEW_CELLS, _pid) = 0; PIN(NEW_ENTRY, _pid) = 0;
            view = 0; fresh = 0; copy = 0; unused = 0; was_pinned = 0; dying = 0
        }
    }
}

/* ---- The sweep ---- */

#define IS_SUSPECT(record) (is_allocated[record] && !IS_IN_USE(record))
#define ANY_SUSPECT \
    (IS_SUSPECT(1) || IS_SUSPECT(2) || IS_SUSPECT(3) || IS_SUSPECT(4) || IS_SUSPECT(5))

/* A sweep that leaves a suspect asks for another, so here one stays due until there is none. */
proctype broker() provided (!dying)
{
    byte unused;
    bit was_pinned;
end:
    do
    :: atomic { sweep_is_due && !ANY_SUSPECT -> sweep_is_due = 0 }
    :: atomic {
            sweep_is_due && ANY_SUSPECT ->
            select(unused : FIRST_CELLS .. LAST_RECORD);
            if
            :: IS_SUSPECT(unused)
            :: else -> unused = 0; goto end
            fi
        }
        free_unused()
    od
}

init
{
    atomic {
        is_allocated[FIRST_CELLS] = 1; is_allocated[FIRST_ENTRY] = 1;
        table = FIRST_CELLS; cell[FIRST_CELLS] = FIRST_ENTRY; last_put = FIRST_ENTRY;
        sweep_is_due = 1; /* for some other death */
        run thread(); run thread(); run broker()
    }
    if
    :: atomic {
            select(dying : 1 .. THREADS);
            dead[dying] = 1; writes_to[dying] = 0; sweep_is_due = 1
        }
    :: timeout
    fi;
    timeout -> assert(!ANY_SUSPECT)
}
