"""The object of libshm.a is machine code with only its public names, however it was compiled."""

import subprocess

import pytest

SOURCES = {
    "inner.c": "int inner(int x) { return x + 1; }",
    "outer.c": """int inner(int);
        __attribute__((visibility("default"))) int outer(int x) { return inner(x); }""",
    "main.c": """int outer(int);
        int inner(int x) { return -x; }
        int main(void) { return outer(41) != 42 || inner(1) != -1; }""",
}


@pytest.mark.parametrize("compiler", [
    "gcc",
    "gcc -flto",
    "gcc -flto=auto -ffat-lto-objects -Wl,--gc-sections",
    "clang -flto",
    "clang -flto=thin -Werror",
])
def test_a_program_may_use_the_names_of_the_internals(compiler, tmp_path, request):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    for name, text in SOURCES.items():
        (tmp_path / name).write_text(text)
    command = [*compiler.split(), "-O2", "-g", "-fPIC", "-fvisibility=hidden"]
    run(*command, "-c", "inner.c", "outer.c")
    merge = request.path.parents[2] / "tools/packaging/merge-objects"
    run(merge, "merged.o", "objcopy", *command, "inner.o", "outer.o")

    assert run("nm", "--extern-only", "--defined-only", "merged.o").split()[2::3] == ["outer"]
    sections = run("readelf", "--sections", "--wide", "merged.o")
    assert ".debug_info" in sections and ".gnu.lto_" not in sections
    run("gcc", "-O2", "-g", "-flto", "main.c", "merged.o", "-o", "main")
    run("./main")
