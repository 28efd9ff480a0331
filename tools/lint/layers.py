"""Checks that imports point one way between folders, and that no files import in a circle.

An import is an #include, a Python import, or a use of a symbol that another file defines. A .c and
its .h count as one file. Run this at the top of the tree, as `make lint-layers` does.
"""

import argparse
import ast
import functools
import os
import re
import subprocess
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# A file may import from its own folder and from those below it in this list. An entry that ends in
# /** takes in its subfolders too.
LAYERS = (
    "tools/**",
    "broker",
    "broker/keeper",
    "broker/server",
    "broker/heapfile",
    "broker/upkeep",
    "broker/gc",
    "broker/kinds",
    "broker/common",
    "libshm/python/**",
    "libshm/command",
    "libshm/migrate",
    "libshm/channel",
    "libshm/map",
    "libshm/sync",
    "libshm/client/api",
    "libshm/client/process",
    "libshm/client/cache",
    "libshm/client/diagnose",
    "libshm/client/handle",
    "libshm/inspect",
    "libshm/wire",
    "libshm/heap",
    "libshm/heap/map",
    "libshm/heap/mutex",
    "libshm/heap/channel",
    "libshm/heap/reach",
    "libshm/heap/table",
    "libshm/heap/span",
    "libshm/heap/page",
    "libshm/heap/base",
    "libshm/os",
    "include/**",
)
ROOTS = ("tools", "broker", "libshm", "include")
ROOTS_WITHOUT_CIRCLES = ("broker", "libshm")
INCLUDE_PATH = (Path("include"), Path("libshm"), Path())
PYTHON_PATH = (Path("libshm/python"), Path())
C_SUFFIXES = (".c", ".h", ".cpp", ".hpp")
TYPE_CHECKING_TESTS = ("TYPE_CHECKING", "typing.TYPE_CHECKING")

COMMENT_OR_LITERAL = re.compile(r"""/\*.*?\*/|//[^\n]*|("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')""",
                                re.DOTALL)
INCLUDE = re.compile(r'^\s*#\s*include\s*(["<])([^">\n]+)[">]', re.MULTILINE)
# clang-format puts the braces of a function in the first column.
FUNCTION_BODY_OR_MACRO = re.compile(r"^\{$.*?^\}|^#\s*define \w+(?:\\\n|[^\n])*",
                                    re.MULTILINE | re.DOTALL)
CALL = re.compile(r"(?<![\w.])(?<!->)(\w+)\(")


class Import(NamedTuple):
    source: Path
    verb: str
    name: str
    target: Path

    def __str__(self) -> str:
        place = "" if self.name == str(self.target) else f" ({self.target})"
        return f"{self.source} {self.verb} {self.name}{place}"


# ---- Layers ----

@functools.cache
def layer_of(file: Path) -> int | None:
    """The index in LAYERS of a file's folder."""
    for index, layer in enumerate(LAYERS):
        if file.parent == Path(layer) or (layer.endswith("/**")
                                          and file.is_relative_to(Path(layer).parent)):
            return index
    return None


def broken_rule(source: Path, target: Path) -> str | None:
    """Why the one file may not import the other, or None if it may."""
    if source.is_relative_to("tools") and target.is_relative_to("broker"):
        return "tools/ never imports broker/"
    source_layer, target_layer = layer_of(source), layer_of(target)
    if source_layer is not None and target_layer is not None and target_layer < source_layer:
        return f"{source.parent}/ may not import {target.parent}/, which is above it"
    return None


# ---- Imports in C ----

def includes(file: Path) -> Iterator[Import]:
    code = COMMENT_OR_LITERAL.sub(lambda match: match[1] or " ", file.read_text("utf-8"))
    for quote, name in INCLUDE.findall(code):
        folders = (file.parent, *INCLUDE_PATH) if quote == '"' else INCLUDE_PATH
        found = [folder / name for folder in folders if (folder / name).is_file()]
        if found:
            yield Import(file, "includes", name, Path(os.path.relpath(found[0])))


def calls_in_header(header: Path) -> set[str]:
    """What inline functions and macros call. In an object, those calls seem to be the .c's own."""
    code = COMMENT_OR_LITERAL.sub(" ", header.read_text("utf-8"))
    return {name for body in FUNCTION_BODY_OR_MACRO.findall(code) for name in CALL.findall(body)}


def symbols(object_dir: Path, objects: list[Path]) -> Iterator[tuple[Path, str, bool]]:
    """Each external symbol of the objects: the C file, the name, and whether it is defined."""
    listing = subprocess.run(["nm", "--extern-only", "--portability", "--print-file-name",
                              *objects], stdout=subprocess.PIPE, encoding="utf-8", check=True)
    for file, name, kind in re.findall(r"^(.+): (\S+) (\w)", listing.stdout, re.MULTILINE):
        yield Path(file).relative_to(object_dir).with_suffix(".c"), name, kind not in "Uvw"


def likeliest_definer(user: Path, definers: list[Path]) -> Path:
    """Separate programs may define the same name. Prefer an allowed file, then the nearest."""
    return max(definers, key=lambda file: (not broken_rule(user, file),
                                           len(os.path.commonpath([user, file]))))


def symbol_uses(files: list[Path], object_dir: Path, objects: list[Path]) -> Iterator[Import]:
    definers = defaultdict(list)
    # The public headers are left out: their inline functions are compiled into the caller, and
    # wrap the library's calls.
    uses = [(file, name) for file in files
            if file.suffix == ".h" and file.parts[0] in ROOTS_WITHOUT_CIRCLES
            for name in sorted(calls_in_header(file))]
    for file, name, defined in symbols(object_dir, objects):
        if defined:
            definers[name].append(file)
        else:
            uses.append((file, name))
    for file, name in uses:
        if name in definers:
            yield Import(file, "uses", name, likeliest_definer(file, definers[name]))


# ---- Imports in Python ----

def nodes_that_run(node: ast.AST) -> Iterator[ast.AST]:
    """Like ast.walk, but without what stands under `if TYPE_CHECKING`."""
    yield node
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.If) and ast.unparse(node.test) in TYPE_CHECKING_TESTS:
        children = list(node.orelse)
    for child in children:
        yield from nodes_that_run(child)


def find_module(folders: tuple[Path, ...], name: str) -> Path | None:
    for folder in folders:
        stem = folder.joinpath(*name.split("."))
        for file in (stem / "__init__.py", Path(f"{stem}.py"), Path(f"{stem}.pyi")):
            if file.is_file():
                return file
    return None


def python_imports(file: Path) -> Iterator[Import]:
    for node in nodes_that_run(ast.parse(file.read_bytes(), file)):
        if isinstance(node, ast.Import):
            for alias in node.names:
                if target := find_module(PYTHON_PATH, alias.name):
                    yield Import(file, "imports", alias.name, target)
        elif isinstance(node, ast.ImportFrom):
            folders = (file.parents[node.level - 1],) if node.level else PYTHON_PATH
            module = node.module or ""
            for alias in node.names:
                # The name is either a submodule, or something that the module defines.
                target = (find_module(folders, f"{module}.{alias.name}")
                          or find_module(folders, module))
                if target:
                    yield Import(file, "imports", alias.name, target)


# ---- Circles ----

Graph = dict[Path, dict[Path, Import]]


def unit_of(file: Path) -> Path:
    return file.with_suffix(".c") if file.suffix == ".h" else file


def shortest_circle(graph: Graph, start: Path) -> list[Import]:
    """The fewest imports that lead from a file back to it; empty if none do."""
    routes: dict[Path, list[Import]] = {start: []}
    queue = deque([start])
    while queue:
        unit = queue.popleft()
        for target, step in graph.get(unit, {}).items():
            if target == start:
                return routes[unit] + [step]
            if target not in routes:
                routes[target] = routes[unit] + [step]
                queue.append(target)
    return []


def circles(imports: list[Import]) -> Iterator[list[Import]]:
    """The shortest circles that share no file, because one bad import can close dozens."""
    graph: Graph = {}
    for step in imports:
        source, target = unit_of(step.source), unit_of(step.target)
        if source != target and source.parts[0] in ROOTS_WITHOUT_CIRCLES:
            graph.setdefault(source, {}).setdefault(target, step)
    reported: set[Path] = set()
    for circle in sorted((shortest_circle(graph, unit) for unit in sorted(graph)), key=len):
        units = {unit_of(step.source) for step in circle}
        if units and units.isdisjoint(reported):
            reported |= units
            yield circle


# ---- The check ----

def source_files() -> list[Path]:
    return sorted(file for root in ROOTS for file in Path(root).rglob("*")
                  if file.suffix in (*C_SUFFIXES, ".py") and file.is_file())


def violations(object_dir: Path, objects: list[Path]) -> Iterator[str]:
    files = source_files()
    imports = [step for file in files
               for step in (includes if file.suffix in C_SUFFIXES else python_imports)(file)]
    imports += symbol_uses(files, object_dir, objects)

    reached = {*files, *(step.target for step in imports)}
    unlisted = {file.parent: file for file in sorted(reached) if layer_of(file) is None}
    for folder, file in unlisted.items():
        yield (f"{folder}/, which holds {file.name}, has no place among the layers: "
               "add it to LAYERS in tools/lint/layers.py")
    for step in imports:
        if rule := broken_rule(step.source, step.target):
            yield f"{rule}:\n    {step}"
    for circle in circles(imports):
        yield f"{len(circle)} files import each other in a circle:" + "".join(
            f"\n    {step}" for step in circle)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("object_dir", type=Path, help="where DIR/NAME.c is built as DIR/NAME.o")
    parser.add_argument("objects", type=Path, nargs="+", help="the objects to read symbols from")
    arguments = parser.parse_args()
    try:
        found = list(violations(arguments.object_dir, arguments.objects))
    except (OSError, SyntaxError, subprocess.CalledProcessError) as error:
        found = [str(error)]
    for violation in found:
        print(f"layers: {violation}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
