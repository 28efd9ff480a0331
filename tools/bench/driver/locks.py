"""shm_mutex and its transactions, beside a robust pthread mutex."""

from .programs import Bench
from .results import Findings

ROWS = {
    "Lock and unlock": "work=0 workers=1",
    "The same, two workers contending": "work=0 workers=2",
    "The same, eight workers contending": "work=0 workers=8",
    "Change a word": "work=1 workers=1",
    "Replace a node": "work=2 workers=1",
    "Replace a node, two workers contending": "work=2 workers=2",
}
MUTEXES = {"shm_mutex": "pthread=0", "Robust pthread mutex, no undo": "pthread=1"}


def locks(bench: Bench, found: Findings) -> None:
    """A mutex and its transactions"""
    with bench.heap() as heap:
        for row, mutex in bench.in_turn([(row, mutex) for row in ROWS for mutex in MUTEXES]):
            found.record(f"{row}/{mutex}", heap.measure(
                "locks", f"steps {ROWS[row]} {MUTEXES[mutex]} {bench.timing}"))
    found.tables.append([["ns per critical section", *MUTEXES],
                         *([row, *(found.cell(f"{row}/{mutex}/ns") for mutex in MUTEXES)]
                           for row in ROWS)])
    ours, theirs = (f"Lock and unlock/{mutex}/ns" for mutex in MUTEXES)
    found.target("Uncontended lock and unlock, over a robust pthread mutex's",
                 found.ratio(ours, theirs), "at most", 1, "×")
