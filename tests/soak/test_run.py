"""`make soak` leaves no long form out, and goes on after a failure."""

import os
import re
import subprocess
from pathlib import Path

TREE = Path(__file__).resolve().parents[2]


def run(*command, cwd=TREE):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True,
                          env={"PATH": os.environ["PATH"]})


def soak(folder, *areas):
    (folder / "Makefile").write_text("soak-bad:\n\t@echo the cause; false\nsoak-good soak-fine:\n")
    outcome = run(TREE / "tests/soak/run", "logs", *areas, cwd=folder)
    summary = outcome.stdout.splitlines()[-len(areas):]
    return outcome, [re.fullmatch(r"soak-(\w+) +(\w+) in \d+ s", line).groups() for line in summary]


def test_the_areas_after_a_failure_still_run(tmp_path):
    outcome, verdicts = soak(tmp_path, "bad", "good", "absent", "fine")
    assert verdicts == [
        ("bad", "FAILED"), ("good", "passed"), ("absent", "FAILED"), ("fine", "passed")]
    assert outcome.returncode == 1 and "the cause" in outcome.stdout


def test_the_soak_passes_if_every_area_does(tmp_path):
    outcome, verdicts = soak(tmp_path, "good", "fine")
    assert verdicts == [("good", "passed"), ("fine", "passed")] and outcome.returncode == 0


def test_every_scenario_and_every_long_form_in_c_is_in_an_area():
    rules = run("make", "--print-data-base", "--dry-run", "clean").stdout
    areas = re.search(r"^SOAK_AREAS := (.*)", rules, re.MULTILINE)[1].split()
    needed = {target for area in areas
              for line in re.findall(rf"^soak-{area}:(.*)", rules, re.MULTILINE)
              for target in line.split()}
    for source in TREE.glob("tests/crash/scenarios_*.c"):
        assert source.stem.replace("scenarios_", "check-kill_points-") in needed
    special = {"upgrade": "check-old-heaps", "test_kill_points": "check-kill_points-map"}
    for source in TREE.glob("tests/*/*.c"):
        if "soaking()" in source.read_text() and source.parent.name not in ("support", "victims"):
            assert special.get(source.stem, source.stem.replace("test_", "check-", 1)) in needed
