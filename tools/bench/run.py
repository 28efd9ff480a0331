"""Runs the benchmark, prints each figure and target, and saves them in BUILD/bench.

Exit status: 0 if everything was measured, whether or not the targets were met; 1 if not.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
import time
from pathlib import Path

from driver import chart, machine
from driver.programs import ALLOCATORS, Bench, BenchError
from driver.results import Findings, as_text, target_table
from driver.sections import SECTIONS, WORKLOADS


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:14}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"sections:\n{listing}",
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all")
    parser.add_argument("--build", type=Path, default=Path("build"), help="the build directory")
    parser.add_argument("-a", "--allocator", action="append", choices=ALLOCATORS, metavar="NAME",
                        help=f"only this allocator; may be repeated: {', '.join(ALLOCATORS)}")
    parser.add_argument("-w", "--workload", action="append", choices=WORKLOADS, metavar="NAME",
                        help=f"only this workload; may be repeated: {', '.join(WORKLOADS)}")
    parser.add_argument("--rounds", type=positive, default=7, help="runs behind each median (7)")
    parser.add_argument("--ms", type=positive, default=120, help="length of a timed run (120)")
    parser.add_argument("--shrink", type=positive, default=1, metavar="N",
                        help="divide the big heaps by N; targets that name a size are left out")
    arguments = parser.parse_intermixed_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"no section is called {name!r}; choose from {', '.join(SECTIONS)}")
    arguments.default_settings = all(
        getattr(arguments, name) == parser.get_default(name)
        for name in ("allocator", "workload", "rounds", "ms", "shrink"))
    return arguments


class Report:
    """Prints as it goes, and keeps the text."""

    def __init__(self) -> None:
        self.text = ""

    def say(self, paragraph: str) -> None:
        print(paragraph, end="\n\n", flush=True)
        self.text += paragraph + "\n\n"


def run_section(name: str, bench: Bench, report: Report) -> Findings:
    report.say(f"== {name}: {SECTIONS[name].__doc__}")
    found = Findings()
    try:
        SECTIONS[name](bench, found)
    except BenchError as error:
        found.error = str(error)
    for table in found.all_tables():
        if len(table) > 1:
            report.say(as_text(table))
    if found.error:
        report.say(f"NOT MEASURED: {found.error}")
    return found


def summarise(results: dict[str, Findings], seconds: float, report: Report) -> None:
    targets = [target for found in results.values() for target in found.targets]
    missed = [target for target in targets if not target.met]
    failed = [name for name, found in results.items() if found.error]
    report.say(f"== {len(targets) - len(missed)} of {len(targets)} targets met, in {seconds:.0f} s"
               + (f"; not measured in full: {', '.join(failed)}" if failed else ""))
    if missed:
        report.say(as_text(target_table(missed)))


def save(arguments: argparse.Namespace, results: dict[str, Findings], report: Report) -> None:
    directory = arguments.build / "bench"
    saved = {"machine": machine.describe(), "default_settings": arguments.default_settings,
             "sections": {name: dataclasses.asdict(found) for name, found in results.items()}}
    (directory / "results.json").write_text(json.dumps(saved, indent=1) + "\n")
    (directory / "results.txt").write_text(report.text, encoding="utf-8")
    (directory / "chart.svg").unlink(missing_ok=True)
    drawing = chart.draw(results["core"]) if "core" in results and not results["core"].error else ""
    if drawing:
        (directory / "chart.svg").write_text(drawing, encoding="utf-8")
    print(f"The results are in {directory}.")


def main() -> int:
    arguments = parse_arguments()
    if not (arguments.build / "bench/bin").is_dir():
        sys.exit(f"{arguments.build} has no benchmark programs; run `make bench-programs`")
    report = Report()
    report.say(machine.describe())
    start = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="shm-bench-") as scratch:
        allocators = [name for name in ALLOCATORS if name in (arguments.allocator or ALLOCATORS)]
        bench = Bench(arguments.build.resolve(), Path(scratch), allocators,
                      arguments.workload or [], arguments.rounds, arguments.ms, arguments.shrink)
        results = {name: run_section(name, bench, report)
                   for name in arguments.sections or SECTIONS}
    summarise(results, time.monotonic() - start, report)
    save(arguments, results, report)
    return int(any(found.error for found in results.values()))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("interrupted")
