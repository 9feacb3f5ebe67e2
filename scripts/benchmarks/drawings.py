"""Measure what a contact adds to a solve, and the time from the platen's file to its design. See docs/performance.md.

Each figure is the median of paired runs, since the host's speed drifts.
"""

import argparse
import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter

from scripts.benchmarks.designs import FIELD, discs
from scripts.report import ROOT, launch, publish, solve, table

PAIRS = 3
CONTACT = 'contact = [{{ between = ["x < 0.5", "x > 0.5"], conductance = {} }}]\n'
CONDUCTANCES = {"a contact": 10, "a tie": '"inf"'}
AIM = 'objective = { target = "x * sin(pi*x) * sin(pi*y) / 10", beta = 1e-4 }\nstate.upper = 0.04\n'
BALLS = "".join(
    f"[[device]]\nat = [{x}, {y}, 0.5]\nradius = 0.08\nlower = 0\n" for x in (0.2, 0.4, 0.6, 0.8) for y in (0.3, 0.7)
)


def halves(dimension: int, cells: int) -> str:
    """The unit square or cube as two bodies, with so many cells along a side."""
    others = ", [0, 1]" * (dimension - 1)
    return f"mesh.size = {1 / cells}\nbody = [{{ box = [[0, 0.5]{others}] }}, {{ box = [[0.5, 1]{others}] }}]\n"


def square(cells: int) -> str:
    return f'mesh = {{ shape = "rectangle", resolution = {cells} }}\n'


# By name: the mesh for some cells along a side; those for about 100,000 unknowns, and for a quick run; and the control.
PROBLEMS: dict[str, tuple[Callable[[int], str], int, int, str]] = {
    "a field on a 2D drawing": (partial(halves, 2), 294, 20, FIELD),
    "8 devices on a 3D drawing, degree 2": (partial(halves, 3), 24, 4, BALLS),
    "40 devices on the built-in rectangle": (square, 316, 20, discs(40)),
}


def seconds_of(text: str) -> tuple[float, float, int]:
    """Return the seconds of a problem's solve alone, and with its set-up, and its vertices."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "problem.toml").write_text(text)
        run = solve(Path(folder) / "results", path, "--no-checkpoint")
    return run["seconds"]["solve"], run["seconds"]["solve"] + run["seconds"]["setup"], run["vertices"]


def contact_rows(quick: bool) -> list[list[object]]:
    rows = []
    for name, (mesh, full, small, control) in PROBLEMS.items():
        entries = ["", *map(CONTACT.format, CONDUCTANCES.values())]
        texts = [mesh(small if quick else full) + entry + AIM + control for entry in entries]
        seconds_of(mesh(small) + entries[1] + AIM + control), seconds_of(texts[0])  # compile, and keep the mesh
        rounds = [list(map(seconds_of, texts)) for _ in range(1 if quick else PAIRS)]
        ratios = [median(runs[kind][part] / runs[0][part] for runs in rounds) for kind in (1, 2) for part in (0, 1)]
        plain = [f"{median(runs[0][part] for runs in rounds):.1f}" for part in (0, 1)]
        pairs = [plain, *([f"{ratio:.2f}" for ratio in ratios[start : start + 2]] for start in (0, 2))]
        rows.append([name, rounds[0][0][2], *(f"{alone} ({whole})" for alone, whole in pairs)])
    return rows


def platen_rows() -> list[list[object]]:
    """The whole command, with its estimate, pictures and report, against the import of Firedrake."""

    def timed(*words: object, cache: str) -> float:
        began, environment = perf_counter(), os.environ | {"ALFIRE_CACHE": cache}
        subprocess.run([*launch(1), *map(str, words)], check=True, capture_output=True, env=environment)
        return perf_counter() - began

    rounds = []
    for _ in range(1 + PAIRS):  # the first round compiles the kernels
        with tempfile.TemporaryDirectory() as folder:
            command = ["-m", "alfire", "solve", ROOT / "examples" / "platen.toml", "--output", folder]
            rounds.append([timed(*words, cache=folder) for words in (["-c", "import firedrake"], command, command)])
            objective = json.loads((Path(folder) / "summary.json").read_text())["objective"]
    names = ["`import firedrake`", f"the platen, meshed anew; its spread is {objective:.4f}", "with its mesh kept"]
    return [
        [name, f"{median(times[n] for times in rounds[1:]):.1f}", f"{median(t[n] / t[0] for t in rounds[1:]):.1f}"]
        for n, name in enumerate(names)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["contacts", "platen"], default=["contacts", "platen"])
    parser.add_argument("--quick", action="store_true", help="use small meshes")
    arguments = parser.parse_args()
    folder = ROOT / "results" / ("benchmark-quick" if arguments.quick else "benchmark")
    page = None if arguments.quick else ROOT / "docs" / "performance.md"
    if "contacts" in arguments.only:
        header = ["Problem", "Vertices", "Seconds when joined", *(f"With {name}, over that" for name in CONDUCTANCES)]
        publish("contacts", table(header, contact_rows(arguments.quick)), folder, page)
    if "platen" in arguments.only:
        publish("platen", table(["Whole process", "Seconds", "Over the import"], platen_rows()), folder, page)


if __name__ == "__main__":
    main()
