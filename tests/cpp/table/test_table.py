"""The table of containers in docs/cpp.md is true, and the headers compile without warnings.

Boost is slow to compile, so its rows are tried in one build, and with SHM_SOAK=1 in all.
"""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import pytest

BUILD = Path(os.environ["BUILD"])
GCC = ["g++", "-std=c++17"]
CLANG = ["clang++", "-std=c++17", "-ferror-limit=0"]
CLANG_LIBCXX = ["clang++", "-std=c++20", "-ferror-limit=0", "-stdlib=libc++"]
SOAK = os.environ.get("SHM_SOAK") == "1"
FLAGS = ["-Iinclude", "-I.", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror",
         "-ftemplate-backtrace-limit=0", "-x", "c++", "-"]

# How to use each name of the table, by the end of the name. @ is the name, and T the element.
USES = {
    r"vector<bool>": "use_sequence<std::vector<bool, in_heap<bool>>>(now)",
    r"small_vector": "use_sequence<@<T, 8, in_heap<T>>>(now)",
    r"basic_string": "use_sequence<@<char, std::char_traits<char>, in_heap<char>>>(now)",
    r"circular_buffer": "use_sequence<@<T, in_heap<T>>>(now, std::size_t{2 * batch})",
    r"forward_list|slist": "use_forward_list<@<T, in_heap<T>>>(now)",
    r"vector|deque|list": "use_sequence<@<T, in_heap<T>>>(now)",
    r"unordered_\w*map": "use_map<@<T, T, std::hash<T>, std::equal_to<T>, pairs<T>>>(now)",
    r"unordered_\w*set": "use_set<@<T, std::hash<T>, std::equal_to<T>, in_heap<T>>>(now)",
    r"flat_\w*map": "use_map<@<T, T, std::less<T>, in_heap<std::pair<T, T>>>>(now)",
    r"map": "use_map<@<T, T, std::less<T>, pairs<T>>>(now)",
    r"set": "use_set<@<T, std::less<T>, in_heap<T>>>(now)",
    r"multi_index_container": "using namespace boost::multi_index; "
                              "use_set<@<T, indexed_by<ordered_unique<identity<T>>>, in_heap<T>>>"
                              "(now)",
    r"allocate_shared": "(void)@<T>(now.heap.get_allocator<T>())",
    r"interprocess::shared_ptr": "use_shared(now)",
    r"interprocess::weak_ptr": "use_weak(now)",
    r"intrusive_ptr": "use_pointer<@<pointee, shm::offset_ptr<void>>>(now)",
    r"unique_ptr|scoped_ptr": "use_pointer<@<pointee, shm::deleter<pointee>>>(now)",
}


def table(compiler):
    """Maps each name to its cell. A name with no namespace has that of the one before it."""
    section = Path("docs/cpp.md").read_text().partition("\n## Containers\n")[2].partition("\n#")[0]
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]]
                         for line in section.splitlines() if line.startswith("|"))
    library = "libc++" if compiler is CLANG_LIBCXX else "libstdc++"
    cells = {}
    for row in rows:
        for written in re.findall(r"`(.*?)`", row[0]):
            if "::" in written:
                namespace = written.rpartition("::")[0]
            cells[f"{namespace}::{written.rpartition('::')[2]}"] = row[heading.index(library)]
    assert set(cells.values()) == {"works", "refused"}
    return cells


def names(compiler, verdict):
    return [name for name, cell in table(compiler).items() if cell == verdict]


def use_of(name):
    use = next(use for ending, use in USES.items() if re.search(f"({ending})$", name))
    return use.replace("@", name)


@pytest.mark.parametrize("compiler", [CLANG, CLANG_LIBCXX] + [GCC] * SOAK, ids=" ".join)
def test_what_works_is_used_by_processes_at_other_addresses(compiler, tmp_path):
    boost = SOAK or compiler is CLANG
    uses = "".join(f'{{ const turn now = {{heap, round, "{name}"}}; {use_of(name)}; }}\n'
                   for name in names(compiler, "works") if boost or name.startswith("std::"))
    source = f"""#include "tests/cpp/table/{"use_boost" if boost else "use"}.hpp"
        int main(int, char **argv) {{
            using T = int;
            const int round = std::atoi(argv[1]);
            const shm::heap heap = attach_elsewhere(round);
            {uses}
            std::printf("%p %d %d\\n", heap.get(shm::ref<void>(1)),
                        int(heap.stats().live_objects), int(heap.stats().bad_frees));
        }}"""
    program = tmp_path / "use"
    subprocess.run([*compiler, *FLAGS, "-o", program, f"-L{BUILD}/lib",
                    f"-Wl,-rpath,{BUILD}/lib", "-lshm"], input=source, text=True, check=True)
    with tempfile.TemporaryDirectory(dir="/tmp") as runtime:
        output = subprocess.run(
            [BUILD / "bin/shmd", "--limit", "64M", "--", "sh", "-ec",
             'for round in 0 1 2 3; do "$0" $round; done', program],
            env={**os.environ, "SHM_RUNTIME_DIR": runtime}, stdout=subprocess.PIPE, text=True,
            check=True, timeout=60).stdout
    rounds = [line.split() for line in output.splitlines()]
    assert len({address for address, _, _ in rounds}) == 4
    assert rounds[-1][1:] == ["0", "0"]


@pytest.mark.parametrize("compiler", [GCC, CLANG_LIBCXX] + [CLANG] * SOAK, ids=" ".join)
def test_what_is_refused_names_a_container_that_works(compiler):
    uses = {name: use_of(name) for name in names(compiler, "refused")}
    for name, use in list(uses.items()):
        if name in ("std::unordered_map", "std::vector<bool>"):
            uses[f"{name} with an adaptor"] = re.sub(
                r"(pairs|in_heap)<\w+>", r"std::scoped_allocator_adaptor<\g<0>>", use)
    # A compiler reports each type once, so each use has an element type of its own.
    source = '#include "tests/cpp/table/use.hpp"\n' + "".join(
        f'#line 1 "<<{name}>>"\n'
        f"void use_{number}(const turn &now) {{ enum T : int {{}}; {use}; }}\n"
        for number, (name, use) in enumerate(uses.items()))
    errors = subprocess.run([*compiler, "-fsyntax-only", *FLAGS], input=source,
                            stderr=subprocess.PIPE, text=True).stderr

    # gcc says where a template was used before each error, and clang after it.
    lines = errors.splitlines()[::1 if compiler is GCC else -1]
    advice, name = {}, None
    for line in lines:
        if place := re.match(r"<<(.*)>>:\d", line):
            name = place[1]
        if message := re.search(r"error: static.assert.*: use (.*)", line):
            advice.setdefault(name, re.findall(r"boost[\w:]+", message[1]))
    assert set(advice) == set(uses)
    for named in advice.values():
        assert named and set(named) <= set(names(compiler, "works"))
