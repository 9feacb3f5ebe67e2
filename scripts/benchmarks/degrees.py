"""Measure the time and the peak memory in which the platen reaches an accuracy with elements of each degree.

Each run is a process of its own. It is kept in results/benchmark, and is not repeated until that folder is removed.
The table goes into docs/performance.md once it has both degrees.
"""

import argparse
from pathlib import Path
from typing import Any

from scripts.report import ROOT, publish, solve, table

PLATEN = ROOT / "examples" / "platen.toml"
SPREAD = 3.2252  # the true optimum in K, on which independent solves with curved elements of degree 2 and 3 agree
ACCURACY = 2e-3
ROUGH_ACCURACY = 0.1  # enough to compile the kernels of the solve and the estimate, at a fraction of the cost
DEGREES = [1, 2]
COLUMNS = ["Degree", "Levels", "Last vertices", "Seconds", "Of those, estimating", "Peak MB", "Error of the spread"]


def measure(folder: Path, degree: int, accuracy: float) -> dict[str, Any]:
    """Return the summary of a run to `accuracy`."""
    options = ["--degree", degree, "--accuracy", accuracy, "--estimate", "--no-checkpoint"]
    return solve(folder / f"platen-degree-{degree}-{accuracy:g}", PLATEN, *options)


def seconds(run: dict[str, Any]) -> float:
    """Return the time of a run, without the start of Python and the output."""
    return sum(run["seconds"][part] for part in ("setup", "solve", "estimate"))


def row(degree: int, run: dict[str, Any]) -> list[object]:
    """Return a run's entries in COLUMNS. The error is relative, and that of the last mesh's own optimum."""
    times = [f"{seconds(run):.1f}", f"{run['seconds']['estimate']:.1f}"]
    memory, error = f"{run['peak_memory_mb']:.0f}", f"{abs(run['objective'] / SPREAD - 1):.1e}"
    return [degree, len(run["levels"]), run["levels"][-1]["vertices"], *times, memory, error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--degrees", nargs="+", type=int, choices=DEGREES, default=DEGREES)
    parser.add_argument("--quick", action="store_true", help=f"stop at the accuracy {ROUGH_ACCURACY}")
    arguments = parser.parse_args()
    folder = ROOT / "results" / ("benchmark-quick" if arguments.quick else "benchmark")
    runs = {}
    for degree in arguments.degrees:
        rough = measure(folder, degree, ROUGH_ACCURACY)
        runs[degree] = rough if arguments.quick else measure(folder, degree, ACCURACY)
    text, has_both = table(COLUMNS, [row(*item) for item in runs.items()]), len(runs) == len(DEGREES)
    if has_both:
        text += f"\nDegree 1 takes {seconds(runs[1]) / seconds(runs[2]):.1f} times as long as degree 2.\n"
    publish("degrees", text, folder, ROOT / "docs" / "performance.md" if has_both and not arguments.quick else None)


if __name__ == "__main__":
    main()
