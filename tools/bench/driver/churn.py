"""The section that makes and drops small collected objects, beside Boehm's collector."""

from .programs import Bench, Figures, Heap, default_environment
from .results import Findings

CREWS = {"One thread": "threads=1", "Two threads": "threads=2", "Two processes": "processes=2"}
COLLECTORS = ["libshm", "Boehm"]
FIGURES = {"ns": "elapsed", "cpu_ns": "processor time"}


def run_one(bench: Bench, collector: str, crew: str) -> Figures:
    arguments = f"churn {crew} warm_ms={bench.ms} ms={2 * bench.ms}"
    if collector == "Boehm":
        return Heap(bench.build, default_environment()).measure("churn-boehm", arguments)
    with bench.heap() as heap:
        return heap.measure("churn-libshm", f"{arguments} broker={heap.stat()['broker_pid']}")


def churn(bench: Bench, found: Findings) -> None:
    """Making and dropping collected objects of 64 B"""
    for label, crew in CREWS.items():
        for collector in bench.in_turn(COLLECTORS):
            found.record(f"{label}/{collector}", run_one(bench, collector, crew))
        found.target(f"{label}: over Boehm's, by the worse of the two measures",
                     max(found.ratio(f"{label}/libshm/{figure}", f"{label}/Boehm/{figure}")
                         for figure in FIGURES), "at most", 1, "×")
    columns = [(collector, figure) for figure in FIGURES for collector in COLLECTORS]
    found.tables.append(
        [["ns per object", *(f"{collector}, {FIGURES[figure]}" for collector, figure in columns)]]
        + [[label] + [found.cell(f"{label}/{collector}/{figure}") for collector, figure in columns]
           for label in CREWS])
