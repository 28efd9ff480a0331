"""tools/lint/layers.py, on a small clean tree to which each test adds some files."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "tools/lint/layers.py"
PACKAGE = "libshm/python/libshm"

# From the top layer to the bottom one.
FOLDERS = """tools/shmstat broker broker/keeper broker/server broker/heapfile broker/upkeep
    broker/gc broker/common libshm/python/native libshm/command libshm/channel libshm/client/api
    libshm/client/process libshm/client/cache libshm/client/handle libshm/inspect libshm/wire
    libshm/heap libshm/heap/span libshm/heap/base libshm/os include/shm""".split()


def function(name, calls=None, storage=""):
    """The C text of a function. It declares what it calls, and so needs no #include."""
    declaration, call = (f"void {calls}(void);\n", f"    {calls}();\n") if calls else ("", "")
    return f"{declaration}{storage}void {name}(void)\n{{\n{call}}}\n"


CLEAN = {
    "libshm/os/clock.h": "void now(void);\n",
    "libshm/os/clock.c": '#include "os/clock.h"\n' + function("now"),
    f"{PACKAGE}/__init__.py": "from ._heap import Heap\n",
    f"{PACKAGE}/_heap.py": "import os\nfrom . import _core, _roots\n",
    f"{PACKAGE}/_roots.py": "from . import _core\n",
    f"{PACKAGE}/_core.pyi": "",
}


@pytest.fixture
def run(tmp_path):
    def run_script(*objects):
        result = subprocess.run([sys.executable, "-B", SCRIPT, "obj", *objects], cwd=tmp_path,
                                text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        assert result.returncode == (1 if result.stdout else 0)
        return result.stdout.splitlines()

    return run_script


@pytest.fixture
def check(tmp_path, run):
    """Builds the clean tree with more files, and returns the lines that the script prints."""
    def build_and_run(more):
        files = CLEAN | more
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        objects = {name: Path("obj", name).with_suffix(".o")
                   for name in files if name.endswith(".c")}
        for source, target in objects.items():
            (tmp_path / target).parent.mkdir(parents=True, exist_ok=True)
            subprocess.run([*shlex.split(os.environ.get("CC", "cc")), "-Iinclude", "-Ilibshm",
                            "-I.", "-c", source, "-o", target], cwd=tmp_path, check=True)
        return run(*objects.values())

    return build_and_run


def test_a_clean_tree_passes(check):
    assert check({"broker/main.c": '#include "os/clock.h"\n' + function("start", "now")}) == []


# ---- Direction ----

def test_each_folder_may_include_those_below_it(check):
    files = {f"{folder}/part.h": "".join(
        f'#include "{lower}/part.h"\n' for lower in FOLDERS[index + 1:]
        if not (folder.startswith("tools") and lower.startswith("broker")))
        for index, folder in enumerate(FOLDERS)}
    assert check(files) == []


def test_no_folder_may_include_the_one_above_it(check):
    files, expected = {}, []
    for upper, lower in zip(FOLDERS, FOLDERS[1:]):
        files |= {f"{upper}/used.h": "", f"{lower}/user.h": f'#include "{upper}/used.h"\n'}
        expected += [f"layers: {lower}/ may not import {upper}/, which is above it:",
                     f"    {lower}/user.h includes {upper}/used.h"]
    assert sorted(check(files)) == sorted(expected)


@pytest.mark.parametrize("name", ['"heap/span.h"', "<heap/span.h>", '"../heap/span.h"'])
def test_an_upward_include_fails_however_it_is_spelt(check, name):
    assert check({"libshm/heap/span.h": "", "libshm/os/mem.c": f"#  include {name}\n"}) == [
        "layers: libshm/os/ may not import libshm/heap/, which is above it:",
        f"    libshm/os/mem.c includes {name[1:-1]} (libshm/heap/span.h)"]


@pytest.mark.parametrize("user, text, symbol", [
    ("mem.c", function("map", "sweep"), "sweep"),
    ("mem.c", "extern int spans;\nint *counter = &spans;\n", "spans"),
    ("mem.c", "__attribute__((weak)) " + function("map", "sweep"), "sweep"),
    ("mem.h", function("map", "sweep", "static inline "), "sweep"),
    ("mem.h", "#define MAP() \\\n    sweep()\n", "sweep"),
], ids=["call", "variable", "weak", "inline", "macro"])
def test_an_upward_symbol_fails_with_no_include(check, user, text, symbol):
    assert check({"libshm/heap/span.c": "int spans = 1;\n" + function("sweep"),
                  f"libshm/os/{user}": text}) == [
        "layers: libshm/os/ may not import libshm/heap/, which is above it:",
        f"    libshm/os/{user} uses {symbol} (libshm/heap/span.c)"]


def test_comments_strings_members_and_declarations_are_not_imports(check):
    header = ('/*\n#include "heap/span.h"\n*/\nvoid sweep(void);\n'
              "static inline void map(struct calls *calls)\n{\n"
              '    calls->sweep("sweep()"); // sweep()\n    (*calls).sweep("");\n}\n')
    assert check({"libshm/heap/span.h": "", "libshm/heap/span.c": function("sweep"),
                  "libshm/os/mem.h": header}) == []


def test_tools_may_not_import_the_broker(check):
    assert check({"broker/gc/mark.h": "", "broker/gc/mark.c": function("mark"),
                  "tools/shmctl/main.c": '#include "broker/gc/mark.h"\n',
                  "tools/shmstat/main.c": function("show", "mark")}) == [
        "layers: tools/ never imports broker/:",
        "    tools/shmctl/main.c includes broker/gc/mark.h",
        "layers: tools/ never imports broker/:",
        "    tools/shmstat/main.c uses mark (broker/gc/mark.c)"]


def test_two_programs_may_define_the_same_name(check):
    assert check({"broker/main.c": function("serve", "report"),
                  "broker/common/report.c": function("report"),
                  "tools/shmstat/main.c": function("show", "report"),
                  "tools/shmstat/report.c": function("report")}) == []


def test_a_public_header_may_wrap_a_call_of_the_library(check):
    assert check({"include/shm/shm.h": function("shm_wrapper", "now", "static inline ")}) == []


def test_the_python_package_may_not_import_tools(check):
    assert check({"tools/bench/run.py": "", f"{PACKAGE}/_wait.py": "import tools.bench.run\n"}) == [
        f"layers: {PACKAGE}/ may not import tools/bench/, which is above it:",
        f"    {PACKAGE}/_wait.py imports tools.bench.run (tools/bench/run.py)"]


@pytest.mark.parametrize("folder", ["broker/new", "libshm", "libshm/client", "libshm/heap/new"])
def test_an_unlisted_folder_fails_and_says_where_to_list_it(check, folder):
    assert check({f"{folder}/part.h": ""}) == [
        f"layers: {folder}/, which holds part.h, has no place among the layers: "
        "add it to LAYERS in tools/lint/layers.py"]


def test_an_include_from_outside_the_layers_fails(check):
    [line] = check({"tests/mock.h": "", "libshm/os/mem.h": '#include "tests/mock.h"\n'})
    assert line.startswith("layers: tests/, which holds mock.h, has no place")


# ---- Circles ----

@pytest.mark.parametrize("folder", ["libshm/heap", "broker/gc", "libshm/python/native"])
def test_a_circle_of_calls_fails(check, folder):
    assert check({f"{folder}/a.c": function("first", "second"),
                  f"{folder}/b.c": function("second", "third"),
                  f"{folder}/c.c": function("third", "first"),
                  f"{folder}/outside.c": function("fourth", "first")}) == [
        "layers: 3 files import each other in a circle:",
        f"    {folder}/a.c uses second ({folder}/b.c)",
        f"    {folder}/b.c uses third ({folder}/c.c)",
        f"    {folder}/c.c uses first ({folder}/a.c)"]


def test_a_c_file_and_its_header_are_one_file_in_a_circle(check):
    assert check({"libshm/os/clock.c": '#include "mem.h"\n',
                  "libshm/os/mem.h": '#include "clock.h"\n'}) == [
        "layers: 2 files import each other in a circle:",
        "    libshm/os/clock.c includes mem.h (libshm/os/mem.h)",
        "    libshm/os/mem.h includes clock.h (libshm/os/clock.h)"]


def test_separate_circles_are_all_reported_and_overlapping_ones_once(check):
    graph = {"a": "b", "b": "c", "c": "ab", "x": "y", "y": "x"}
    assert check({f"broker/{name}.h": "".join(f'#include "broker/{other}.h"\n' for other in others)
                  for name, others in graph.items()}) == [
        "layers: 2 files import each other in a circle:",
        "    broker/b.h includes broker/c.h",
        "    broker/c.h includes broker/b.h",
        "layers: 2 files import each other in a circle:",
        "    broker/x.h includes broker/y.h",
        "    broker/y.h includes broker/x.h"]


def test_a_circle_through_an_inline_function_fails(check):
    assert check({"libshm/heap/gc.h": function("barrier", "shade", "static inline "),
                  "libshm/heap/shade.c": '#include "heap/gc.h"\n' + function("shade")}) == [
        "layers: 2 files import each other in a circle:",
        "    libshm/heap/gc.h uses shade (libshm/heap/shade.c)",
        "    libshm/heap/shade.c includes heap/gc.h (libshm/heap/gc.h)"]


@pytest.mark.parametrize("text, name", [
    ("from ._heap import Heap", "Heap"),
    ("from . import _heap", "_heap"),
    ("from libshm._heap import Heap", "Heap"),
    ("import libshm._heap", "libshm._heap"),
    ("def later():\n    from . import _heap", "_heap"),
    ("if TYPE_CHECKING:\n    pass\nelse:\n    from . import _heap", "_heap"),
    ("if not typing.TYPE_CHECKING:\n    from . import _heap", "_heap"),
])
def test_a_circle_of_python_modules_fails(check, text, name):
    assert check({f"{PACKAGE}/_roots.py": text}) == [
        "layers: 2 files import each other in a circle:",
        f"    {PACKAGE}/_heap.py imports _roots ({PACKAGE}/_roots.py)",
        f"    {PACKAGE}/_roots.py imports {name} ({PACKAGE}/_heap.py)"]


def test_a_circle_through_the_package_itself_fails(check):
    lines = check({f"{PACKAGE}/_roots.py": "from . import Heap"})
    assert f"    {PACKAGE}/_roots.py imports Heap ({PACKAGE}/__init__.py)" in lines


@pytest.mark.parametrize("flag", ["TYPE_CHECKING", "typing.TYPE_CHECKING"])
def test_imports_for_type_checking_do_not_count(check, flag):
    assert check({f"{PACKAGE}/_roots.py": f"if {flag}:\n    from ._heap import Heap"}) == []


# ---- Input that cannot be read ----

def test_a_missing_object_fails(run):
    assert any("obj/absent.o" in line for line in run("obj/absent.o"))


def test_a_module_that_does_not_parse_fails(check):
    [line] = check({f"{PACKAGE}/_roots.py": "from import"})
    assert "_roots.py, line 1" in line
