"""Every Python example in the manual. Those that need PyTorch or pandas have "stack" in their ids.

An example is a whole program unless it has surroundings here, which run it and check its effect.
"""

import os
import re
import shlex
from pathlib import Path

import pytest

from manual import EXAMPLES
from programs import run, statistics

SURROUNDINGS = {
    "__init__.py/comment.py": "around_package.py",
    "python.md/pickling-and-saving.py": "around_pickling.py",
}
PROGRAMS = [name for name in EXAMPLES if name.endswith(".py") and name not in SURROUNDINGS]
STACK = re.compile(r"^(import|from) (torch|pandas|joblib|diskcache)\b", re.M)

# The roots that examples leave on purpose. Nothing else may outlive one.
ROOTS = {"python.md/cache-and-count-across-workers.py": ["pages", "visits"]}


def run_python(*arguments):
    return run(*shlex.split(os.environ["PYTHON"]), *arguments)


@pytest.fixture
def example(name, tmp_path):
    (tmp_path / "example.py").write_text(EXAMPLES[name], encoding="utf-8")
    return tmp_path / "example.py"


@pytest.mark.parametrize("name", PROGRAMS,
                         ids=lambda name: "stack-" * bool(STACK.search(EXAMPLES[name])) + name)
def test_a_program_prints_what_its_comments_say_and_leaves_nothing(broker, name, example):
    promised = re.findall(r"print\(.*\)  # (.*)", EXAMPLES[name])
    assert promised, "the example must print something, and say what in a comment"
    assert run_python(example).stdout.splitlines() == promised
    for root in ROOTS.get(name, []):
        run_python("-c", f"import libshm; del libshm.attach().roots[{root!r}]")
    run("shmctl", "gc")
    assert statistics()["live_objects"] == 0


@pytest.mark.parametrize("name", SURROUNDINGS)
def test_a_fragment_satisfies_its_surroundings(broker, name, example):
    run_python(Path(__file__).with_name(SURROUNDINGS[name]), example)
