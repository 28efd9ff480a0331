"""What a section of the benchmark found, and its forms as text and as Markdown."""

import math
import operator
import statistics
from dataclasses import dataclass, field
from typing import Any, Sequence

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
MILLION = 1_000_000
NS_PER_US = 1e3
NS_PER_MS = 1e6

RELATIONS = {"at most": operator.le, "under": operator.lt,
             "at least": operator.ge, "over": operator.gt}

Table = list[list[str]]  # the first row is the header


def number(value: float) -> str:
    """Three significant digits, and no exponent."""
    if value == int(value) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}"


def with_spread(samples: Sequence[float], unit: float = 1) -> str:
    """The median, and half the interquartile range as a share of it."""
    median = statistics.median(samples)
    if len(samples) < 2 or median == 0:
        return number(median / unit)
    lower, _, upper = statistics.quantiles(samples, n=4, method="inclusive")
    return f"{number(median / unit)} ±{(upper - lower) / 2 / median:.0%}"


@dataclass
class Target:
    what: str
    measured: float
    relation: str
    bound: float
    unit: str
    met: bool

    def row(self) -> list[str]:
        return [self.what, number(self.measured) + self.unit,
                f"{self.relation} {number(self.bound)}{self.unit}",
                "met" if self.met else "MISSED"]


@dataclass
class Findings:
    """Everything that one section measured. `samples` holds each run's own figure."""

    tables: list[Table] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    samples: dict[str, list[float]] = field(default_factory=dict)
    error: str = ""

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Findings":
        return Findings(saved["tables"], [Target(**target) for target in saved["targets"]],
                        saved["samples"], saved["error"])

    def record(self, key: str, figures: dict[str, float]) -> None:
        for name, value in figures.items():
            self.samples.setdefault(f"{key}/{name}", []).append(value)

    def median(self, key: str) -> float:
        return statistics.median(self.samples[key])

    def cell(self, key: str, unit: float = 1) -> str:
        return with_spread(self.samples[key], unit)

    def ratio(self, key: str, base: str) -> float:
        return self.median(key) / self.median(base)

    def target(self, what: str, measured: float, relation: str, bound: float, unit: str) -> None:
        met = RELATIONS[relation](measured, bound)
        self.targets.append(Target(what, measured, relation, bound, unit, met))

    def all_tables(self) -> list[Table]:
        return self.tables + ([target_table(self.targets)] if self.targets else [])


def target_table(targets: Sequence[Target]) -> Table:
    return [["Target", "Measured", "Bound", "Result"]] + [target.row() for target in targets]


def as_text(table: Table) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*table)]
    lines = []
    for label, *cells in table:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:])]
        lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def as_markdown(table: Table) -> str:
    header, *rows = table
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
