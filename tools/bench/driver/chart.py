"""Draws the core workloads as an SVG dot chart: time over mimalloc's, on a logarithmic axis."""

import math
from statistics import geometric_mean

from .results import Findings, number

WIDTH = 820
LEFT, RIGHT, TOP, BOTTOM = 146, 30, 104, 46
ROW_HEIGHT = 44
LANES = {"tcmalloc": -7, "jemalloc": 7}  # they often tie, so neither sits on the row's line
LEGEND_Y, LEGEND_STEP = 62, 114
INK, FAINT_INK, GRID, BAND = "#1f2328", "#59636e", "#d1d9e0", "#f6f8fa"
TICKS = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000]

# Colours that colour-blind readers can tell apart, and a shape each for print. libshm is drawn
# last. mimalloc is the line at 1.
MARKS = {
    "boost": ("Boost", "#59636e", "M-5,-2h3v-3h4v3h3v4h-3v3h-4v-3h-3z"),
    "glibc": ("glibc", "#cc79a7", "M-5.5,-4.5h11l-5.5,10z"),
    "jemalloc": ("jemalloc", "#009e73", "M-5.5,4.5h11l-5.5,-10z"),
    "tcmalloc": ("tcmalloc", "#e69f00", "M-4.5,-4.5h9v9h-9z"),
    "inline": ("libshm, inline", "#56b4e9", "M-6,0l6,-6l6,6l-6,6z"),
    "libshm": ("libshm", "#0550ae", "M-6.5,0a6.5,6.5 0 1 0 13,0a6.5,6.5 0 1 0 -13,0z"),
}

Rows = dict[str, dict[str, float]]


def ratios(core: Findings) -> Rows:
    rows: Rows = {}
    for key in core.samples:
        workload, allocator, _ = key.split("/")
        base = f"{workload}/mimalloc/ns"
        if allocator in MARKS and base in core.samples:
            rows.setdefault(workload, {})[allocator] = core.ratio(key, base)
    if rows:
        rows["geometric mean"] = {
            allocator: geometric_mean(row[allocator] for row in rows.values())
            for allocator in next(iter(rows.values()))}
    return rows


def text(x: float, y: float, words: str, anchor: str, colour: str = INK, style: str = "") -> str:
    return (f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}" {style}>'
            f"{words}</text>")


def mark(allocator: str, x: float, y: float) -> str:
    _, colour, shape = MARKS[allocator]
    return f'<path transform="translate({x:.1f},{y:.1f})" d="{shape}" fill="{colour}"/>'


class Chart:
    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        values = [1.0] + [value for row in rows.values() for value in row.values()]
        self.least, self.most = min(values) / 1.4, max(values) * 1.4
        self.floor = TOP + ROW_HEIGHT * len(rows)

    def x(self, ratio: float) -> float:
        share = math.log(ratio / self.least) / math.log(self.most / self.least)
        return LEFT + share * (WIDTH - LEFT - RIGHT)

    def heading(self) -> list[str]:
        parts = [text(LEFT, 30, "Time per allocation and free, over mimalloc's", "start",
                      style='font-size="17" font-weight="bold"')]
        present = [name for name in reversed(MARKS) if name in self.rows["geometric mean"]]
        for index, allocator in enumerate(present):
            x = LEFT + 7 + index * LEGEND_STEP
            parts += [mark(allocator, x, LEGEND_Y - 4),
                      text(x + 12, LEGEND_Y, MARKS[allocator][0], "start")]
        return parts

    def grid(self) -> list[str]:
        parts = [f'<rect y="{y}" width="{WIDTH}" height="{ROW_HEIGHT}" fill="{BAND}"/>'
                 for y in range(TOP, self.floor, 2 * ROW_HEIGHT)]
        for tick in (tick for tick in TICKS if self.least <= tick <= self.most):
            colour = INK if tick == 1 else GRID
            parts += [f'<path d="M{self.x(tick):.1f},{TOP}V{self.floor}" stroke="{colour}"/>',
                      text(self.x(tick), self.floor + 17, f"{tick:g}×", "middle", FAINT_INK)]
        return parts + [text(self.x(1), TOP - 6, "mimalloc", "middle"),
                        text(LEFT, self.floor + 36, "← faster", "start", FAINT_INK),
                        text(WIDTH - RIGHT, self.floor + 36, "slower →", "end", FAINT_INK)]

    def dots(self) -> list[str]:
        parts = []
        for index, (workload, row) in enumerate(self.rows.items()):
            y = TOP + ROW_HEIGHT * (index + 0.6)
            bold = 'font-weight="bold"' if index == len(self.rows) - 1 else ""
            parts.append(text(LEFT - 6, y + 4, workload, "end", style=bold))
            parts += [mark(name, self.x(row[name]), y + LANES.get(name, 0))
                      for name in MARKS if name in row]
            if "libshm" in row:
                parts.append(text(self.x(row["libshm"]), y - 14, number(row["libshm"]), "middle",
                                  MARKS["libshm"][1], 'font-size="11" font-weight="bold"'))
        return parts

    def svg(self) -> str:
        height = self.floor + BOTTOM
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            *self.heading(), *self.grid(), *self.dots(), "</svg>\n"])


def draw(core: Findings) -> str:
    """The chart, or nothing if the run compared no allocator with mimalloc."""
    rows = ratios(core)
    return Chart(rows).svg() if rows else ""
