"""Measure ten values of a limit's bound against one solve, on a plate with 40 heaters.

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
from scripts.report import ROOT, publish, table

RESOLUTION, QUICK_RESOLUTION = 223, 30  # the first gives 50,176 vertices
REPEATS = 3
BOUNDS = np.linspace(50, 68, 10).tolist()
TARGET = 2.0  # the sweep may take this multiple of one solve
AGREEMENT = 2e-6  # each of two objectives is within the default tolerance of the optimum
PLATE = """
parameters = {{ least = 60 }}
mesh = {{ shape = "rectangle", resolution = {resolution} }}
equation = {{ diffusion = 1, reaction = 10 }}
boundary = [{{ on = "all", robin = 2 }}]
limit = [{{ name = "warm", {limit} lower = "least" }}]
"""
GOALS = {
    "the least power that keeps the whole plate above the bound": ("", ""),
    "the least spread, with the mean above the bound": ('take = "mean",', 'goal = [{ minimise = "spread" }]\n'),
}


def write_problem(folder: Path, resolution: int, limit: str, goal: str) -> Path:
    heaters = [
        f"[[device]]\nat = [{(i + 0.5) / 8}, {(j + 0.5) / 5}]\nradius = 0.03\nlower = 0\nupper = 200\n"
        for i in range(8)
        for j in range(5)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "sweep.toml"
    path.write_text(PLATE.format(resolution=resolution, limit=limit) + goal + "".join(heaters))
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


def measure(path: Path) -> list[str]:
    """Return the times of one solve and of the sweep, and their ratio."""
    one, alone = timed(lambda: [alfire.solve(alfire.read_problem(path, parameters={"least": BOUNDS[-1]}))])
    ten, swept = timed(lambda: alfire.sweep_parameter(path, "least", BOUNDS))
    assert abs(swept[-1] / alone[0] - 1) < AGREEMENT
    return [f"{one:.2f}", f"{ten:.2f}", f"{ten / one:.1f}" + ", above the target" * (ten > TARGET * one)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small mesh")
    quick = parser.parse_args().quick
    folder, resolution = ROOT / "results" / ("benchmark" + "-quick" * quick), QUICK_RESOLUTION if quick else RESOLUTION
    rows = [[name, *measure(write_problem(folder, resolution, *keys))] for name, keys in GOALS.items()]
    text = table(["Problem", "One solve, s", "Ten values, s", "Ratio"], rows)
    publish("sweeps", text, folder, None if quick else ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
