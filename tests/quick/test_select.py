"""Which targets `make quick` chooses for a change."""

import os
import re
import subprocess
from pathlib import Path

import pytest

TREE = Path(__file__).resolve().parents[2]
EVERYTHING = {"check", "check-slow", "check-tools"}


def run(*command, cwd=TREE, check=True):
    return subprocess.run(command, cwd=cwd, check=check, capture_output=True, text=True,
                          env={"PATH": os.environ["PATH"]})


def select(*arguments, cwd=TREE):
    return set(run(TREE / "tests/quick/select", *arguments, cwd=cwd).stdout.split())


def tracked(*folders):
    return run("git", "ls-files", *folders).stdout.splitlines()


def test_every_tracked_file_selects_targets_that_exist():
    rules = run("make", "--print-data-base", "--dry-run", "clean").stdout
    targets = set(re.search(r"^\.PHONY:(.*)", rules, re.MULTILINE)[1].split())
    assert EVERYTHING < select(*tracked()) <= targets


def test_the_products_sources_are_all_known():
    sources = [file for file in tracked("broker", "libshm") if file.endswith((".c", ".h", ".py"))]
    assert sources and not select(*sources) & EVERYTHING


def test_a_source_of_the_map_selects_its_tests_and_its_kill_points():
    targets = select("libshm/map/get.c")
    assert {"check-map/", "check-random_map_kills", "check-kill_points-map"} <= targets
    assert not targets & {"check-kill_points", "check-api/", *EVERYTHING}
    assert select("./libshm/map/get.c", TREE / "libshm/map/get.c") == targets


def test_the_bindings_run_only_when_they_change():
    assert not select(*tracked("libshm/heap", "libshm/client/*.c")) & {"check-cpp", "check-python"}
    assert "check-cpp" in select("include/shm/map.hpp")
    assert "check-python" in select("libshm/python/native/map.c")


def test_a_test_selects_itself():
    assert select("tests/api/test_alloc.c") == {"check-alloc"}
    assert select("tests/crash/scenarios_sync.c") == {"check-kill_points-sync"}


@pytest.mark.parametrize("file", ["new/file.c", "libshm/new/file.c", "Makefile",
                                  "tests/map/rules.mk", "tests/api/test_deleted.c"])
def test_an_unknown_file_or_a_rule_selects_everything(file):
    assert select(file) == EVERYTHING


def test_changes_are_those_of_the_working_tree_since_a_commit(tmp_path):
    def git(*arguments):
        run("git", "-c", "user.name=a", "-c", "user.email=a@example.org", *arguments, cwd=tmp_path)

    def write(file, text):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(text)

    git("init")
    for file in ("tools/lint/edited", "tools/bench/committed"):
        write(file, "old")
        git("add", ".")
        git("commit", "--message", file)
    assert select("--since", "HEAD", cwd=tmp_path) == set()

    write("tools/lint/edited", "new")
    write("tools/sizeclasses/untracked", "new")
    assert select("--since", "HEAD", cwd=tmp_path) == {"check-lint", "check-sizeclasses"}
    assert "check-bench" in select("--since", "HEAD~", cwd=tmp_path)


@pytest.mark.parametrize("setting", ["FILES=", "BASE=no-such-commit"])
def test_make_fails_if_nothing_is_selected(setting):
    outcome = run("make", "--dry-run", "PACKAGES_READY=1", "quick", setting, check=False)
    assert outcome.returncode != 0 and "no change to test" in outcome.stderr
