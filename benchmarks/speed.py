"""Speed and memory, as ratios to a peer in the same run. It prints Markdown.

Run it on an idle machine. The whole of it needs 30 GB of disk for data, and as much again in
Dask's temporary directory.
"""

import argparse
import statistics
import tempfile
import warnings
from pathlib import Path

from benchmarks.cases import CASES, CLEANUPS
from benchmarks.measuring import count_tasks, in_turn, median_ratio, peak_of_new_process
from benchmarks.scale import CHECKS
from benchmarks.stores import MIB

# Their work happens in other processes, or their setup runs both sides to compare accuracy.
NO_PEAK = ("cluster", "start", "tall", "wide", "pixels", "pixels-whole")


def compare(name: str, options: argparse.Namespace) -> str:
    case = CASES[name]
    calls = case.make(options.data, options.size)
    tasks = [count_tasks(call) for call in calls[:2]]  # also compiles, and fills the page cache
    peer, ours, *floor = in_turn([call for call in calls[:3] if call], options.repeats)
    while CLEANUPS:
        CLEANUPS.pop()()
    peaks = "" if name in NO_PEAK or options.no_memory else _peaks(name, options)
    cells = [
        f"{case.work}; {calls.note}" if calls.note else case.work,
        case.peer,
        f"{statistics.median(peer):.3g}",
        f"**{median_ratio(ours, peer):.2g}×**",
        f"{case.target}×" if case.target else "",
        f"{median_ratio(floor[0], peer):.2g}×" if floor else "",
        f"{tasks[0]:,} / {tasks[1]:,}" if any(tasks) else "",
        peaks,
    ]
    return f"| {' | '.join(cells)} |"


def _peaks(name: str, options: argparse.Namespace) -> str:
    again = [
        "-m",
        "benchmarks.speed",
        name,
        "--data",
        str(options.data),
        "--size",
        str(options.size),
        "--once",
    ]
    return " / ".join(
        f"{peak_of_new_process([*again, side]) / MIB:,.0f}" for side in ("peer", "ours")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join([*CASES, *CHECKS])}")
    parser.add_argument("--data", type=Path, help="keep the data in this folder")
    parser.add_argument("--size", type=float, default=1.0, help="scale the data, for a quick try")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--no-memory", action="store_true", help="skip the runs that measure it")
    parser.add_argument("--once", choices=["peer", "ours"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    names = options.names or [*CASES, *CHECKS]
    if unknown := set(names) - {*CASES, *CHECKS}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    if options.once:
        getattr(CASES[names[0]].make(options.data, options.size), options.once)()
        return
    with tempfile.TemporaryDirectory() as folder:
        options.data = options.data or Path(folder)
        options.data.mkdir(parents=True, exist_ok=True)
        if compared := [name for name in names if name in CASES]:
            print("| work | peer | peer, s | ratio | target | floor | tasks | peak MiB |")
            print("|---|---|---|---|---|---|---|---|")
        for name in compared:
            print(compare(name, options), flush=True)
        if checked := [name for name in names if name in CHECKS]:
            print("\n| scale | target | measured |\n|---|---|---|")
        for name in checked:
            print(CHECKS[name](options.data, options.size, options.repeats), flush=True)


if __name__ == "__main__":
    main()
