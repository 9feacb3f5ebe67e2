"""Measure ten values of a limit's bound against one solve, with 40 devices.

The times are CPU seconds for reading, set-up and solve, without output, with the kernels compiled. Each is the least
of some repeats. The table goes into docs/performance.md.
"""

import argparse
import gc
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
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


def timed(path: Path, bounds: list[float], runs: int = 2) -> tuple[float, ...]:
    """Return the CPU time of each of some runs in this process, and the middle value's objective."""
    read, solve, sweep, times = alfire.read_problem, alfire.solve, alfire.sweep_parameter, []  # this imports them
    gc.freeze()  # as the command does
    for _ in range(runs):
        gc.collect()
        began = process_time()
        if len(bounds) == 1:
            solutions = [solve(read(path, parameters={"bound": bounds[0]}))]
        else:
            solutions = sweep(path, "bound", bounds)
        times.append(process_time() - began)
    assert all(solution.status == "converged" for solution in solutions)
    return *times, solutions[len(bounds) // 2].objective


def least_times(path: Path, bounds: list[float]) -> np.ndarray:
    """Return the least results of `timed` in some new processes, one at a time. The first may compile kernels."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return np.min([pool.submit(timed, path, bounds).result() for _ in range(REPEATS)], axis=0)


def measure(name: str, path: Path, bounds: list[float]) -> list[list[str]]:
    """Return the rows of a problem: the times of one solve and of the sweep, and their ratio."""
    (*ones, alone), (*tens, swept) = least_times(path, [bounds[len(bounds) // 2]]), least_times(path, bounds)
    assert abs(swept / alone - 1) < AGREEMENT
    return [
        [name, run, f"{one:.2f}", f"{ten:.2f}", f"{ten / one:.1f}" + ", above the target" * int(ten > TARGET * one)]
        for run, one, ten in zip(("first", "second"), ones, tens)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small mesh")
    quick = parser.parse_args().quick
    folder, resolution = ROOT / "results" / ("benchmark" + "-quick" * quick), QUICK_RESOLUTION if quick else RESOLUTION
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    rows = []
    for name, (keys, bounds) in PROBLEMS.items():
        rows += measure(name, write_problem(folder, resolution, keys), bounds)
    text = table(["Problem", "Run in its process", "One solve, s", "Ten values, s", "Ratio"], rows)
    publish("sweeps", text, folder, None if quick else ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
