"""The README's program, exactly as it stands there."""

import os
import re
import shlex

from programs import BUILD, SOURCE, run, statistics


def test_the_program_is_short_compiles_cleanly_and_leaves_nothing_behind(tmp_path):
    program = re.search(r"```c\n(.*?)```", (SOURCE / "README.md").read_text(), re.DOTALL)[1]
    assert len(program.splitlines()) <= 20
    (tmp_path / "hello.c").write_text(program)
    run(*shlex.split(os.environ.get("CC", "cc")), "-Wall", "-Wextra", "-Werror", "hello.c",
        f"-I{SOURCE}/include", f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib", "-lshm", "-o", "hello",
        cwd=tmp_path)

    greetings = [run(tmp_path / "hello").stdout for _ in range(2)]
    assert all(re.fullmatch(r"hello from process \d+\n", greeting) for greeting in greetings)
    assert greetings[0] != greetings[1]
    assert statistics()["live_objects"] == 0
