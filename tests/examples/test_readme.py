"""The README's programs, exactly as they stand there."""

import json
import os
import re
import shlex

from programs import BUILD, SOURCE, run, statistics

PROGRAM, CACHE = re.findall(r"```c\n(.*?)```", (SOURCE / "README.md").read_text(), re.DOTALL)

WORKER = """
#include <shm/map.h>
#include <stdio.h>
#include <string.h>

static char **requests;
static const char *next_request(void) { return *++requests; }
static void reply(const char *page, size_t size) { fwrite(page, 1, size, stdout); }
static ssize_t render(const char *url, char *page, size_t room)
{
    fprintf(stderr, "%%s ", url);
    return snprintf(page, room, "<%%s>", url);
}

int main(int argc, char **argv)
{
    shm_heap *heap = shm_attach(NULL, SHM_ATTACH_CREATE);
    requests = argv;
    %s
    return !argc;
}
"""


def compile_program(text, directory, name):
    (directory / f"{name}.c").write_text(text)
    run(*shlex.split(os.environ.get("CC", "cc")), "-Wall", "-Wextra", "-Werror", f"{name}.c",
        f"-I{SOURCE}/include", f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib", "-lshm", "-o", name,
        cwd=directory)


def test_the_cache_is_short_and_one_worker_finds_what_another_rendered(tmp_path):
    assert len(CACHE.splitlines()) <= 10
    compile_program(WORKER % CACHE, tmp_path, "worker")
    first, second = (run(tmp_path / "worker", *urls) for urls in ("aba", "bc"))
    assert (first.stdout, first.stderr) == ("<a><b><a>", "a b ")
    assert (second.stdout, second.stderr) == ("<b><c>", "c ")
    cache, = json.loads(run("shmstat", "--json", "--hashmaps").stdout)["hashmaps"]
    assert [cache[key] for key in ("name", "entries", "hits", "misses")] == ["pages", 3, 2, 3]


def test_the_program_is_short_compiles_cleanly_and_leaves_nothing_behind(tmp_path):
    assert len(PROGRAM.splitlines()) <= 20
    compile_program(PROGRAM, tmp_path, "hello")
    greetings = [run(tmp_path / "hello").stdout for _ in range(2)]
    assert all(re.fullmatch(r"hello from process \d+\n", greeting) for greeting in greetings)
    assert greetings[0] != greetings[1]
    assert statistics()["live_objects"] == 0
