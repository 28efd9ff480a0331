#!/usr/bin/python3
"""Derives the size classes, checks them, and prints libshm/heap/base/sizeclasses.c.

The classes are the Go runtime's, from the same rules: sizes are spaced by an alignment that grows
with them, a span is the fewest pages that waste at most an eighth, sizes that would give the same
span are merged, and a size is raised as far as its span allows. libshm then uses a multiple of
that span, to visit the mcentrals less often.
"""

import sys
from typing import NamedTuple

PAGE = 8192
MAX_SMALL = 32768
FINE_LIMIT = 1024  # up to here the lookup table has a step of FINE_STEP
FINE_STEP = 8
COARSE_STEP = 128
CLASSES = 67

SPAN_TARGET = 32768
MIN_OBJECTS = 4
MAX_OBJECTS = 2048  # slot bytes and reference counts must fit the largest record


class SizeClass(NamedTuple):
    size: int
    pages: int

    @property
    def objects(self) -> int:
        return self.pages * PAGE // self.size

    @property
    def magic(self) -> int:
        return -(-(1 << 32) // self.size)

    @property
    def inverse(self) -> int:
        return pow(self.size // (self.size & -self.size), -1, 1 << 64)


def candidate_sizes() -> list[int]:
    sizes = []
    size, step = 8, 8
    while size <= MAX_SMALL:
        if size & (size - 1) == 0:
            step = 256 if size >= 2048 else size // 8 if size >= 128 else 16 if size >= 32 else 8
        sizes.append(size)
        size += step
    return sizes


def base_classes() -> list[SizeClass]:
    classes: list[SizeClass] = []
    for size in candidate_sizes():
        span = PAGE
        while span % size > span // 8:
            span += PAGE
        new = SizeClass(size, span // PAGE)
        if classes and (classes[-1].pages, classes[-1].objects) == (new.pages, new.objects):
            classes.pop()
        classes.append(new)
    return [
        c._replace(size=max(c.size, c.pages * PAGE // c.objects // COARSE_STEP * COARSE_STEP))
        for c in classes
    ]


def lengthened(base: SizeClass) -> SizeClass:
    result = base
    while result.pages * PAGE < SPAN_TARGET or result.objects < MIN_OBJECTS:
        longer = result._replace(pages=result.pages + base.pages)
        if longer.objects > MAX_OBJECTS:
            break
        result = longer
    return result


def require(condition: bool, what: str) -> None:
    if not condition:
        sys.exit(f"size classes: {what}")


def check(classes: list[SizeClass]) -> None:
    require(len(classes) == CLASSES, f"there are {len(classes)}, not {CLASSES}")
    require(classes == sorted(classes) and classes[-1].size == MAX_SMALL, "wrong order or end")
    for c in classes:
        step = COARSE_STEP if c.size > FINE_LIMIT else 16
        require(c.size % step == 0 or c.size in (8, 24), f"{c.size} is misaligned")
        require(c.pages * PAGE % c.size <= c.pages * PAGE // 8, f"{c.size} wastes over an eighth")
        magic, size = c.magic, c.size
        require(size * c.inverse % (1 << 64) == size & -size, f"the inverse of {size} is wrong")
        for offset in range(c.objects * size):
            index, fraction = divmod(offset * magic, 1 << 32)
            if index != offset // size or (fraction < magic) != (offset % size == 0):
                require(False, f"the magic of {size} fails at offset {offset}")


def lookup_table(name: str, classes: list[SizeClass], limit: int, step: int) -> str:
    numbers = [
        1 + next(i for i, c in enumerate(classes) if c.size >= size)
        for size in range(0, limit + 1, step)
    ]
    rows = [", ".join(f"{n:2}" for n in numbers[i:i + 16]) for i in range(0, len(numbers), 16)]
    return f"const uint8_t {name}[] = {{\n" + "".join(f"    {row},\n" for row in rows) + "};\n"


def main() -> None:
    classes = [lengthened(c) for c in base_classes()]
    check(classes)
    print("/* Written by tools/sizeclasses/generate.py. Do not edit. */")
    print('#include "heap/base/sizeclasses.h"\n\n/* clang-format off */')
    print("const struct size_class size_classes[] = {\n    {0, 0, 0, 0, 0},")
    for c in classes:
        fields = f"{c.inverse:#018x}, {c.size:5}, {c.magic:#010x}, {c.objects:4}, {c.pages:2}"
        print(f"    {{{fields}}},")
    print("};\n")
    print(lookup_table("size_class_fine", classes, FINE_LIMIT, FINE_STEP))
    print(lookup_table("size_class_coarse", classes, MAX_SMALL, COARSE_STEP), end="")
    print("/* clang-format on */")


if __name__ == "__main__":
    main()
