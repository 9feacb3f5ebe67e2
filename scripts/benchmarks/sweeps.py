"""Measure ten values of a limit's bound against one solve, with 40 devices.

The times are CPU seconds for reading, set-up and solve, without output, with the kernels compiled. Each is the least
of some repeats. The table goes into docs/performance.md.
"""

import argparse
import gc
from collections.abc import Callable
from pathlib import Path
from time import process_time

import numpy as np

import alfire
from scripts.benchmarks.designs import discs
from scripts.report import ROOT, publish, table

RESOLUTION, QUICK_RESOLUTION = 223, 30  # the first gives 50,176 vertices
REPEATS = 3
TARGET = 2.0  # the sweep may take this multiple of one solve
AGREEMENT = 2e-6  # each of two objectives is within the default tolerance of the optimum
# Each problem's keys, and the values of its bound. The first problem is that of the devices' benchmark.
PROBLEMS = {
    "nearest to a target, below the bound": (
        'objective = { target = "x * sin(pi*x) * sin(pi*y) / 10", beta = 1e-4 }\nlimit = [{ upper = "bound" }]\n',
        np.linspace(0.031, 0.049, 10).tolist(),
    ),
    "least effort, above the bound everywhere": (
        'boundary = [{ on = "all", robin = 2 }]\nlimit = [{ lower = "bound" }]\n',
        np.linspace(0.1, 1, 10).tolist(),
    ),
}


def write_problem(folder: Path, resolution: int, keys: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "sweep.toml"
    mesh = f'mesh = {{ shape = "rectangle", resolution = {resolution} }}\n'
    path.write_text("parameters.bound = 0\n" + mesh + keys + discs(40))
    return path


def timed(work: Callable[[], list[alfire.Solution]]) -> tuple[float, list[float]]:
    """Return the least CPU time of some repeats, and the objectives."""
    times = []
    for _ in range(REPEATS):
        gc.collect()
        began = process_time()
        solutions = work()
        times.append(process_time() - began)
    assert all(solution.status == "converged" for solution in solutions)
    return min(times), [solution.objective for solution in solutions]


def measure(path: Path, bounds: list[float]) -> list[str]:
    """Return the times of one solve, for a value in the middle, and of the sweep, and their ratio."""
    middle = len(bounds) // 2
    one, alone = timed(lambda: [alfire.solve(alfire.read_problem(path, parameters={"bound": bounds[middle]}))])
    ten, swept = timed(lambda: alfire.sweep_parameter(path, "bound", bounds))
    assert abs(swept[middle] / alone[0] - 1) < AGREEMENT
    return [f"{one:.2f}", f"{ten:.2f}", f"{ten / one:.1f}" + ", above the target" * (ten > TARGET * one)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small mesh")
    quick = parser.parse_args().quick
    folder, resolution = ROOT / "results" / ("benchmark" + "-quick" * quick), QUICK_RESOLUTION if quick else RESOLUTION
    rows = [
        [name, *measure(write_problem(folder, resolution, keys), bounds)] for name, (keys, bounds) in PROBLEMS.items()
    ]
    text = table(["Problem", "One solve, s", "Ten values, s", "Ratio"], rows)
    publish("sweeps", text, folder, None if quick else ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
