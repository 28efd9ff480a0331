"""The facts of the C++ headers: public names and signatures, and the layout of what heaps store.

They all come from one syntax tree, so nothing is linked or run.
"""

import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Node = dict[str, Any]

STORED_TYPES = ("offset_ptr<int>", "allocator<int>", "deleter<int>", "ref<int>", "link<int>",
                "link_array<int>", "array<char>", "array<long double>", "mutex",
                "condition_variable")
# What a stored object means also depends on these private values, whatever they are called.
STORED_VALUES = {
    "the null of offset_ptr": "shm::offset_ptr<int>::null_distance",
    "an allocator's anchor": "shm::allocator<int>::anchor_ref",
    "an array's tag": "shm::detail::array_header::live",
    "the offset of an array's tag": "offsetof(shm::array<char>, header_.tag)",
    "the offset of an array's element size": "offsetof(shm::array<char>, header_.element_size)",
    "the offset of an array's length": "offsetof(shm::array<char>, header_.length)",
    **{f"{measure}(shm::{name})": f"{measure}(shm::{name})"
       for name in STORED_TYPES for measure in ("sizeof", "alignof")},
}
FUNCTIONS = ("FunctionDecl", "CXXMethodDecl", "CXXConstructorDecl", "CXXDestructorDecl",
             "CXXConversionDecl")
TEMPLATES = ("ClassTemplateDecl", "FunctionTemplateDecl", "TypeAliasTemplateDecl")


def top_level_nodes(include: Path) -> Iterator[Node]:
    source = "".join(f"#include <shm/{each.name}>\n" for each in sorted(include.glob("shm/*.hpp")))
    source += "template <unsigned long long> struct number;\n"
    for index, expression in enumerate(STORED_VALUES.values()):
        source += f"using shm_stored_{index} = number<{expression}>;\n"
    text = subprocess.run(
        ["clang++", "-std=c++17", "-fsyntax-only", "-fno-access-control", "-w", f"-I{include}",
         "-Xclang", "-ast-dump=json", "-Xclang", "-ast-dump-filter=shm", "-x", "c++", "-"],
        input=source, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    for start in re.finditer(r"^\{", text, re.MULTILINE):
        yield json.JSONDecoder().raw_decode(text, start.start())[0]


def spelled(type_node: Node) -> str:
    """Versions of clang differ in which namespaces they print."""
    return re.sub(r"\b(shm|detail|std|chrono)::|\b(struct|enum) ", "", type_node["qualType"])


def template_head(template: Node) -> str:
    parameters = [(spelled(each["type"]) if "type" in each else "class")
                  + ("..." if each.get("isParameterPack") else "")
                  + (" = default" if "defaultArg" in each else "")
                  for each in template["inner"] if each["kind"].endswith("ParmDecl")]
    return f"template <{', '.join(parameters)}> "


def class_facts(name: str, node: Node, head: str) -> Iterator[str]:
    yield f"{name}: {head}class"
    for base in node.get("bases", []):
        if base["access"] == "public":
            yield f"{name}: derives from {spelled(base['type'])}"
    public = node["tagUsed"] != "class"
    for member in node.get("inner", []):
        if member["kind"] == "AccessSpecDecl":
            public = member["access"] == "public"
        elif member["kind"] == "FriendDecl":  # Access does not apply to a friend function.
            for friend in member.get("inner", []):
                yield from declaration_facts(name, friend, "friend ")
        elif public:
            yield from declaration_facts(name, member)


def function_facts(name: str, node: Node, head: str) -> Iterator[str]:
    """A fact for each way to call it, so that a new default argument is only an addition."""
    parameters = [each for each in node.get("inner", []) if each["kind"] == "ParmVarDecl"]
    static = "static " if node.get("storageClass") == "static" else ""
    for count in range(sum("init" not in each for each in parameters), len(parameters) + 1):
        yield f"{name}: {head}{static}{spelled(node['type'])}, takes {count}"


def declaration_facts(scope: str, node: Node, head: str = "") -> Iterator[str]:
    kind, own_name = node["kind"], node.get("name", "")
    name = f"{scope}::{own_name}"
    if not own_name or own_name == "detail" or node.get("isImplicit"):
        return
    if kind in TEMPLATES:
        pattern = next(each for each in node["inner"] if not each["kind"].endswith("ParmDecl"))
        yield from declaration_facts(scope, pattern, head + template_head(node))
    elif kind in ("NamespaceDecl", "EnumDecl"):
        for member in node.get("inner", []):
            yield from declaration_facts(name, member)
    elif kind == "CXXRecordDecl":
        if node.get("completeDefinition"):
            yield from class_facts(name, node, head)
    elif kind in FUNCTIONS:
        if not node.get("explicitlyDeleted"):
            yield from function_facts(name, node, head)
    elif "type" in node:
        yield f"{name}: {head}{spelled(node['type'])}"


def cpp_facts(include: Path) -> Iterator[str]:
    labels = {f"shm_stored_{index}": label for index, label in enumerate(STORED_VALUES)}
    for node in top_level_nodes(include):
        name = node.get("name")
        if name == "shm":
            for member in node.get("inner", []):
                yield from (f"c++ {fact}" for fact in declaration_facts("shm", member))
        elif name in labels:
            value = re.findall(r"\d+", node["type"]["desugaredQualType"])[0]
            yield f"c++ stored: {labels[name]} = {value}"
