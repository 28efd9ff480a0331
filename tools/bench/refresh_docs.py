"""Copies the last run's figures, machine and chart into docs/performance.md.

The page has a pair of comments for each section, and only what lies between them is replaced.
Sections that the run left out keep their figures. The page gets what was measured for each target;
the bounds and verdicts stay in the benchmark's own report.
"""

import argparse
import json
import re
import shutil
import sys
from pathlib import Path

from driver.results import Findings, Table, Target, as_markdown, number

# Targets on a figure that the section's tables show already.
REPEATED = re.compile("Geometric mean over|Handoff over|Slowest marking|worst workload", re.I)


def measurement(target: Target) -> str:
    """A target named "X, against Y" has a second measurement, that of Y, for its bound."""
    compared = [target.bound] if ", against " in target.what else []
    return " against ".join(number(value) + target.unit for value in [target.measured, *compared])


def tables_for_page(found: Findings) -> list[Table]:
    rows = [[target.what, measurement(target)] for target in found.targets
            if not REPEATED.search(target.what)]
    return found.tables + ([[["Figure", "Measured"], *rows]] if rows else [])


def replace_block(page: str, name: str, contents: str) -> str:
    opening, closing = f"<!-- figures: {name} -->", "<!-- end of figures -->"
    block = re.search(f"{opening}.*?{closing}", page, re.DOTALL)
    if not block:
        sys.exit(f"the page has no place for {name}; add {opening} and {closing}")
    return f"{page[:block.start()]}{opening}\n{contents}\n{closing}{page[block.end():]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the directory that holds results.json")
    parser.add_argument("docs", type=Path, help="the directory that holds performance.md")
    arguments = parser.parse_args()
    results = arguments.results / "results.json"
    if not results.exists():
        sys.exit(f"{results} does not exist; run `make bench` first")
    saved = json.loads(results.read_text())
    if not saved["default_settings"]:
        sys.exit("the last run changed the settings; run `make bench` with no options")

    path = arguments.docs / "performance.md"
    page = replace_block(path.read_text(encoding="utf-8"), "machine", saved["machine"])
    for name, section in saved["sections"].items():
        found = Findings.from_json(section)
        if found.error:
            sys.exit(f"the section {name} was not measured: {found.error}")
        page = replace_block(page, name, "\n\n".join(map(as_markdown, tables_for_page(found))))
    path.write_text(page, encoding="utf-8")
    if "core" in saved["sections"]:
        shutil.copyfile(arguments.results / "chart.svg", arguments.docs / "performance.svg")
    print(f"Refreshed in {path}: {', '.join(saved['sections'])}.")


if __name__ == "__main__":
    main()
