"""Compares what a build exports with the committed record, one fact to a line.

`check` fails on any difference. `record` adds the new facts to the record. Neither accepts that a
recorded fact has stopped being true.
"""

import argparse
import ast
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cpp_facts import cpp_facts

INCLUDE = Path(__file__).resolve().parents[2] / "include"
HEADERS = "".join(f"#include <shm/{each.name}>\n" for each in sorted(INCLUDE.glob("shm/*.h")))
PACKAGE = Path(__file__).resolve().parents[2] / "libshm/python/libshm"
COMMANDS = ("shmd", "shmstat", "shmctl")
UNPROMISED_MACROS = re.compile(r"SHM_(\w+_H|VERSION|INLINE_FUNCTION|INLINE_TLS)")
PRIVATE = "shm_inline_"  # Programs depend on the layout of these structs, but not on these helpers.
JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array",
              dict: "object", type(None): "null"}


def output_of(*command: str | Path, text: str = "") -> str:
    return subprocess.run(command, input=text, stdout=subprocess.PIPE, encoding="utf-8",
                          check=True).stdout


def library_facts(build: Path) -> Iterator[str]:
    shared = build / "lib/libshm.so"
    for kind, name in re.findall(r" (\w) (\S+)", output_of("nm", "-D", "--defined-only", shared)):
        yield f"{'version' if kind == 'A' else 'symbol'} {name}"
    for soname in re.findall(r"SONAME +(\S+)", output_of("objdump", "-p", shared)):
        yield f"soname {soname}"
    archive = output_of("nm", "--extern-only", "--defined-only", build / "lib/libshm.a")
    for name in re.findall(r" \w (\S+)", archive):
        yield f"static-symbol {name}"


def evaluate(expressions: list[str]) -> Iterator[str]:
    """Has the compiler work out each constant expression."""
    lines = "".join(f'printf("%lld\\n", (long long)({each}));\n' for each in expressions)
    source = f"{HEADERS}#include <stdio.h>\nint main(void) {{\n{lines}}}\n"
    with tempfile.TemporaryDirectory() as directory:
        output_of("cc", "-I", INCLUDE, "-x", "c", "-", "-o", f"{directory}/probe", text=source)
        values = output_of(f"{directory}/probe").split()
    for expression, value in zip(expressions, values, strict=True):
        yield f"constant {expression} = {value}"


def header_facts() -> Iterator[str]:
    reading: list[str | Path] = ["-I", INCLUDE, "-x", "c", "-"]
    tree = json.loads(output_of("clang", "-fsyntax-only", "-Xclang", "-ast-dump=json", *reading,
                                text=HEADERS))
    macros = re.findall(r"#define (SHM_\w+) ", output_of("cc", "-dM", "-E", *reading, text=HEADERS))
    constants = sorted(name for name in macros if not UNPROMISED_MACROS.fullmatch(name))
    for node in tree["inner"]:
        kind, name = node["kind"], node.get("name", "")
        members = [member for member in node.get("inner", []) if "name" in member]
        if kind == "EnumDecl":
            constants += [member["name"] for member in members]
        elif not name.startswith("shm_") or kind == "FunctionDecl" and name.startswith(PRIVATE):
            continue
        elif kind == "RecordDecl":
            for member in members:
                yield f"field {name}.{member['name']}: {member['type']['qualType']}"
                constants.append(f"offsetof(struct {name}, {member['name']})")
        else:
            yield f"{kind.removesuffix('Decl').lower()} {name}: {node['type']['qualType']}"
    yield from evaluate(constants)


def definition_facts(owner: str, node: ast.stmt) -> Iterator[str]:
    """A fact for each parameter, so that a new optional one is only an addition."""
    if isinstance(node, ast.AnnAssign) and not ast.unparse(node.target).startswith("_"):
        yield f"python {owner}.{ast.unparse(node.target)}"
    if not isinstance(node, (ast.ClassDef, ast.FunctionDef)) or node.name.startswith("_"):
        return
    name = f"{owner}.{node.name}"
    if isinstance(node, ast.ClassDef):
        yield f"python {name}"
        for member in node.body:
            yield from definition_facts(name, member)
        return
    positional = node.args.posonlyargs + node.args.args
    yield f"python {name}: requires {len(positional) - len(node.args.defaults)}"
    for position, parameter in enumerate(positional):
        yield f"python {name}: parameter {position} is {parameter.arg}"
    for parameter in node.args.kwonlyargs:
        yield f"python {name}: keyword {parameter.arg}"


def python_facts() -> Iterator[str]:
    exported = re.findall(r'"(\w+)"', (PACKAGE / "__init__.py").read_text().partition("__all__")[2])
    native = {f"_core.{node.name}": node.body
              for node in ast.parse((PACKAGE / "_core.pyi").read_text()).body
              if isinstance(node, ast.ClassDef)}
    for source in PACKAGE.glob("_[a-z]*.py*"):
        for node in ast.parse(source.read_text()).body:
            if isinstance(node, ast.ClassDef):  # A class has the calls of its native base too.
                for base in node.bases:
                    node.body += native.get(ast.unparse(base), [])
            if getattr(node, "name", None) in exported:
                yield from definition_facts("libshm", node)


def section_of(help_text: str, title: str) -> list[tuple[str, str]]:
    """The entries under one heading of --help, each with the name of its argument."""
    section = help_text.partition(f"\n{title}:\n")[2].partition("\n\n")[0]
    return re.findall(r"^ {2,6}([a-z-]+)(?: ([A-Z]+))?", section, re.MULTILINE)


def command_facts(build: Path) -> Iterator[str]:
    for command in COMMANDS:
        help_text = output_of(build / "bin" / command, "--help")
        for flag in re.findall(r"(?<= )(?:--[a-z][a-z-]*|-[a-zA-Z](?=,))", help_text):
            yield f"flag {command} {flag}"
        for word, _ in section_of(help_text, "Commands"):
            yield f"command {command} {word}"


@contextlib.contextmanager
def sample_heap(build: Path) -> Iterator[dict[str, str]]:
    """Serves a heap with something for every view, and gives an argument of each kind."""
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        os.environ.update(SHM_RUNTIME_DIR=directory, SHM_HEAP="sample", SHM_PROFILE="on")
        output_of(build / "bin/shmd", "--daemon", "--limit", "256M")
        try:
            with subprocess.Popen([build / "tests/interface-sample"], stdin=subprocess.PIPE,
                                  stdout=subprocess.PIPE, text=True) as client:
                assert client.stdout
                yield {"REF": client.stdout.readline().strip(), "FILE": f"{directory}/output"}
        finally:
            output_of(build / "bin/shmctl", "stop")


def json_keys(path: str, value: Any) -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from json_keys(f"{path}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key.isidentifier():  # Any other key is data.
                yield f"{path}.{key}: {JSON_TYPES[type(item)]}"
                yield from json_keys(f"{path}.{key}", item)


def shmstat_facts(build: Path) -> Iterator[str]:
    shmstat = build / "bin/shmstat"
    with sample_heap(build) as examples:
        for view, argument in section_of(output_of(shmstat, "--help"), "Views"):
            words = [view, examples[argument]] if argument else [view]
            yield from json_keys(f"json {view} ", json.loads(output_of(shmstat, "--json", *words)))
        for metric in re.findall(r"# TYPE (.*)", output_of(shmstat, "--prometheus")):
            yield f"metric {metric}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["check", "record"])
    parser.add_argument("build", type=Path)
    parser.add_argument("record", type=Path)
    arguments = parser.parse_args()
    build = arguments.build.resolve()

    facts = {*library_facts(build), *header_facts(), *cpp_facts(INCLUDE), *python_facts(),
             *command_facts(build), *shmstat_facts(build)}
    recorded = set(arguments.record.read_text().splitlines())
    if arguments.action == "record":
        recorded |= facts
        arguments.record.write_text("".join(f"{fact}\n" for fact in sorted(recorded)))
    for fact in sorted(recorded - facts):
        print(f"interface: removed or changed, which breaks its users: {fact}")
    for fact in sorted(facts - recorded):
        print(f"interface: new, so run `make record-interface`: {fact}")
    if facts != recorded:
        return 1
    print(f"interface: all {len(facts)} recorded facts hold")
    return 0


if __name__ == "__main__":
    sys.exit(main())
