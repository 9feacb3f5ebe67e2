"""Measure designs that survive any one failure of 40 devices, and that hold in a thousand cases, against a plain solve.

The problems are those of `sweeps.py`. Each solve is a process of its own. The table goes into docs/performance.md.
"""

import argparse
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from scripts.benchmarks.sweeps import PROBLEMS, QUICK_RESOLUTION, RESOLUTION, timed, write_problem
from scripts.report import ROOT, publish, table

CASES, QUICK_CASES = 1000, 50
WARMING_RESOLUTION = 8  # a run on this mesh compiles the kernels


def variants(case_count: int) -> dict[str, str]:
    """Return the keys that each variant adds to a problem."""
    cases = ", ".join(f"{{ parameters.load = {load} }}" for load in np.linspace(-0.01, 0.01, case_count))
    return {
        "plain": "",
        "any one failure": "control.failures = 1\n",
        f"{case_count} cases": f'parameters.load = 0\nequation.source = "load * x"\ncase = [{cases}]\n',
    }


def solve_here(path: Path, bound: float) -> tuple[float, float, float]:
    """Return the CPU seconds of a solve, its objective, and this process's peak memory in MB."""
    seconds, objective = timed(path, [bound], runs=1)
    return seconds, objective, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(path: Path, bound: float) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(solve_here, path, bound).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="on a small mesh, with fewer cases")
    quick = parser.parse_args().quick
    folder, resolution = ROOT / "results" / ("benchmark" + "-quick" * quick), QUICK_RESOLUTION if quick else RESOLUTION
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    rows = []
    for name, (keys, bounds) in PROBLEMS.items():
        bound, plain = bounds[len(bounds) // 2], 0.0
        measure(write_problem(folder, WARMING_RESOLUTION, keys + list(variants(2).values())[-1]), bound)
        for variant, more_keys in variants(QUICK_CASES if quick else CASES).items():
            seconds, objective, memory = measure(write_problem(folder, resolution, keys + more_keys), bound)
            plain = plain or seconds
            rows.append(
                [name, variant, f"{objective:.6g}", f"{seconds:.1f}", f"{seconds / plain:.1f}", f"{memory:.0f}"]
            )
    text = table(["Problem", "Variant", "Objective", "Seconds", "Ratio", "Peak MB"], rows)
    publish("robust", text, folder, None if quick else ROOT / "docs" / "performance.md")


if __name__ == "__main__":
    main()
