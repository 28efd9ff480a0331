"""The manual's whole programs in C and C++, and that no example in those languages is left out."""

import os
import re
import shlex
from pathlib import Path

import pytest

from manual import EXAMPLES, find_examples
from programs import BUILD, SOURCE, run, statistics


def build(name, directory, compiler, *flags):
    (directory / "source").write_text(EXAMPLES[name], encoding="utf-8")
    run(*shlex.split(os.environ[compiler]), *flags, "source", "-Wall", "-Wextra", "-Werror",
        f"-I{SOURCE}/include", f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib", "-lshm", "-o",
        "program", cwd=directory)
    return directory / "program"


def test_the_first_program_is_short_greets_and_leaves_nothing_behind(tmp_path):
    name = "README.md/libshm.inc"
    assert len(EXAMPLES[name].splitlines()[1:]) <= 20
    hello = build(name, tmp_path, "CC", "-xc")
    greetings = [run(hello).stdout for _ in range(2)]
    assert all(re.fullmatch(r"hello from process \d+\n", greeting) for greeting in greetings)
    assert greetings[0] != greetings[1]
    assert statistics()["live_objects"] == 0


def test_each_run_of_the_scores_extends_the_same_map(broker, tmp_path):
    scores = build("cpp.md/c.inc", tmp_path, "CXX", "-xc++", "-std=c++17")
    long_name = "a-name-too-long-to-be-stored-inside-its-string"
    run(scores, long_name, "1")
    run(scores, "bo", "2")
    assert run(scores, long_name, "3").stdout == f"{long_name}: 1 3\nbo: 2\n"
    assert "usage:" in run(scores, status=1).stderr


def test_every_example_in_c_or_cpp_is_run():
    """A fragment that is included is run too: -Werror refuses a function or test that is unused."""
    here = Path(__file__)
    programs = re.findall(r'(?:name = |build\()"(\S+\.inc)"', here.read_text())
    fragments = [name for file in ("test_manual.c", "test_manual_cpp.cpp") for name in
                 re.findall(r'^#include "(\S+\.inc)"$', here.with_name(file).read_text(), re.M)]
    assert {name for name in EXAMPLES if name.endswith(".inc")} == {*programs, *fragments}


def test_examples_are_found_in_every_kind_of_document(tmp_path):
    documents = {
        "docs/a.md": "# A b\n```sh\n# no heading\n```\n- Item\n  ```c\n  f();\n  ```\n"
                     "```python\ng()\n```\n",
        "docs/guide/e.md": "# E\n~~~cpp\nh();\n~~~\n",
        "docs/man/b.3": ".Sh SYNOPSIS\n.Dl cc\n.Sh NOTES\n.Dl f(\\-1);\n"
                        ".Bd -literal\n'\\en'\n.Ed\n",
        "include/shm/c.h": "/* Text:\n *\n *     if (f())\n *         g(); */\n",
        "libshm/python/libshm/d.py": 'def f():\n    """Text:\n\n        f()\n    """\n',
    }
    for name, text in documents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert find_examples(tmp_path) == {
        "a.md/a-b.inc": '#line 7 "docs/a.md"\nf();\n',
        "a.md/a-b-2.py": "g()\n",
        "e.md/e.inc": '#line 3 "docs/guide/e.md"\nh();\n',
        "b.3/notes.inc": '#line 4 "docs/man/b.3"\nf(-1);\n',
        "b.3/notes-2.inc": '#line 6 "docs/man/b.3"\n\'\\n\'\n',
        "c.h/comment.inc": '#line 3 "include/shm/c.h"\nif (f())\n    g();\n',
        "d.py/comment.py": "f()\n",
    }


@pytest.mark.parametrize("language", ["", "c++"])
def test_a_block_of_no_known_language_is_refused(language, tmp_path):
    (tmp_path / "README.md").write_text(f"```{language}\nf();\n```\n")
    with pytest.raises(ValueError, match="README.md:1"):
        find_examples(tmp_path)
