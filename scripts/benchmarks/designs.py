"""Time the devices, the other quantities, `place` and problems in time, and write those tables of docs/performance.md.

Each measurement is kept in results/benchmark, and is not repeated until that folder is removed.
"""

import argparse
import cmath
import json
import math
import subprocess
from itertools import pairwise, product
from statistics import median
from typing import Any

from scripts.report import ROOT, launch, publish, table

SQUARE = """
mesh = {{ shape = "rectangle", resolution = {} }}
objective = {{ target = "x * sin(pi*x) * sin(pi*y) / 10", beta = 1e-4 }}
state.upper = 0.04
"""
FIELD = "control = { lower = 0, upper = 20 }\n"
QUANTITIES = {
    "nothing more": "",
    "a peak goal": 'goal = [{ minimise = "max", weight = 2e-3, region = "x < 0.5" }]\n',
    "a gradient limit": 'limit = [{ of = "gradient", upper = 0.2 }]\n',
}
CUBE = """
mesh = {{ shape = "box", resolution = {} }}
objective = {{ target = "x * sin(pi*x) * sin(pi*y) * sin(pi*z) / 10", beta = 1e-5 }}
control = {{ lower = 0, upper = 200 }}
"""
HOT_PLATE = """
mesh = {{ shape = "rectangle", extent = [[0, 0.3], [0, 0.2]], resolution = [{0}, {0}] }}
equation = {{ diffusion = 1.5, capacity = 2.4e4, reaction = "where(x < 0.06, 120, 25)" }}
boundary = [{{ on = "all", neumann = 0 }}]
time = {{ end = 120, steps = {1}, intervals = {2} }}
objective = {{ target = 130, region = "(x - 0.15)^2 + (y - 0.1)^2 < 0.085^2", beta = 1e-4 }}
state.upper = "where(x > 0.27, 110, 135)"
"""
PADS = "".join(
    f'[[device]]\nregion = "abs(x - {x}) < 0.015 and abs(y - {y}) < 0.02"\nlower = 0\nupper = 600\n'
    for x, y in product((0.045, 0.12, 0.18, 0.255), (0.04, 0.1, 0.16))
)
BLOCK = """
mesh = {{ shape = "box", extent = [[0, 0.1], [0, 0.1], [0, 0.1]], resolution = {0} }}
equation = {{ diffusion = 40, capacity = 3.6e6 }}
boundary = [{{ on = "all", robin = 200, neumann = 4000 }}]
time = {{ end = 600, steps = {1}, intervals = {2}, initial = 30 }}
objective = {{ target = 100, region = "z > 0.07", beta = 1e-7 }}
state.upper = 130
"""
CARTRIDGES = "".join(
    f"[[device]]\nat = [{x}, {y}, 0.05]\nradius = 0.008\nlower = 0\nupper = 200\n"
    for x, y in product((0.01, 0.03, 0.05, 0.07, 0.09), (0.02, 0.04, 0.06, 0.08))
)
FLOOR = """
mesh = {{ shape = "rectangle", extent = [[0, 2], [0, 0.2]], resolution = [{0}, {1}] }}
parameters.outside = {{ file = "weather.csv" }}
equation = {{ diffusion = 1.5, capacity = 2e6 }}
boundary = [{{ on = "top", robin = 8, neumann = "8 * outside" }}]
time = {{ end = {2}, initial = 12 }}
objective.beta = 1e-6
state.lower = 5
device = [{{ at = [0.5, 0.1], radius = 0.05, lower = 0 }}, {{ at = [1.5, 0.1], radius = 0.05, lower = 0 }}]
"""
ROD = """
mesh = {{ shape = "interval", resolution = {} }}
equation.capacity = 1
time = {{ end = 1, steps = {}, intervals = 10 }}
objective = {{ target = 1, beta = 0.01 }}
state.upper = 0.9
device = [{{ at = [0.3], lower = 0, upper = 10 }}, {{ at = [0.6], lower = 0, upper = 10 }}]
"""
SHEET = """
mesh = {{ shape = "rectangle", resolution = {cells} }}
equation = {{ diffusion = 1.5, capacity = 2, source = "{source}" }}
boundary = [{{ on = "left", robin = "{film}", neumann = "{flux}" }}, {{ on = "right", dirichlet = "{held}" }}]
time = {{ end = 120, steps = {steps} }}
probe = [{{ take = "mean" }}]
"""
CONSTANT = {"source": "exp(-9 * x^2)", "film": "8", "flux": "80", "held": "1"}
VARYING = {
    "nothing": {},
    "the source, the flux and the Dirichlet value": {
        "source": "exp(-9 * x^2) * cos(t / 20)",
        "flux": "80 * sin(t / 9)",
        "held": "t / 120",
    },
    "the source's position": {"source": "exp(-9 * (x - t / 120)^2)"},
    "the film coefficient": {"film": "8 + sin(t / 9)"},
}
HOURS = 8760
COLUMNS = ["Vertices", "Set-up seconds", "Solve seconds", "Peak MB", "Linear systems", "Objective", "Status"]


def discs(count: int) -> str:
    """On a sunflower's spiral."""
    turns = [0.5 + 0.5j + cmath.rect(0.45 * ((n + 0.5) / count) ** 0.5, 2.39996 * n) for n in range(count)]
    return "".join(f"[[device]]\nat = [{z.real}, {z.imag}]\nradius = 0.015\nlower = 0\nupper = 1\n" for z in turns)


class Designs:
    def __init__(self, quick: bool) -> None:
        self.quick, self.folder = quick, ROOT / "results" / ("benchmark-quick" if quick else "benchmark")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.page = None if quick else ROOT / "docs" / "performance.md"

    def run(self, name: str, text: str, *words: object) -> dict[str, Any]:
        """Of the command and its options in `words`, by default `solve`."""
        folder, (command, *options) = self.folder / name.replace(" ", "-").replace(",", ""), words or ["solve"]
        if not (folder / "summary.json").exists():
            (path := folder.with_name(folder.name + ".toml")).write_text(text)
            bare = ["--no-plots", "--no-fields", "--no-estimate", "--no-checkpoint", "--output", folder, *options]
            subprocess.run([*launch(1), "-m", "alfire", *map(str, [command, path, *bare])], stdout=subprocess.DEVNULL)
        return json.loads((folder / "summary.json").read_text())

    def row(self, name: str, small: str, full: str, *words: object) -> list[object]:
        """The `small` problem compiles the kernels."""
        run = self.run(f"small {name}", small, *words)
        run = run if self.quick else self.run(name, full, *words)
        seconds = [f"{run['seconds'][part]:.1f}" for part in ("setup", "solve")]
        figures = [f"{run['peak_memory_mb']:.0f}", run["linear_systems"], f"{run['objective']:.6g}", run["status"]]
        print(name, *seconds, *figures, flush=True)
        return [name, run["vertices"], *seconds, *figures]

    def publish(self, name: str, rows: list[list[object]]) -> None:
        publish(name, table(["Problem", *COLUMNS], rows), self.folder, self.page)

    def devices(self) -> None:
        texts = {f"a field, {name}": FIELD + text for name, text in QUANTITIES.items()}
        texts |= {f"40 devices, {name}": text + discs(40) for name, text in QUANTITIES.items()}
        texts |= {"the best 5 of 40": "control.count = 5\n" + discs(40), "200 devices": discs(200)}
        self.publish(
            "devices", [self.row(name, *(SQUARE.format(n) + own for n in (30, 316))) for name, own in texts.items()]
        )

    def layouts(self) -> None:
        cubes, squares = [CUBE.format(n) for n in (6, 20)], [SQUARE.format(n) + FIELD for n in (20, 100)]
        rows = [self.row("a field in 3D", *cubes), self.row("6 balls", *cubes, "place", "--count", 6, "--radius", 0.08)]
        discs = self.row("100 discs", *squares, "place", "--count", 10 if self.quick else 100, "--radius", 0.015)
        self.publish("layouts", [*rows, discs])

    def time(self) -> None:
        def row(name: str, *sizes: int, command: str = "solve") -> list[object]:
            return self.row(name, HOT_PLATE.format(10, 4, 4) + PADS, HOT_PLATE.format(*sizes) + PADS, command)

        rows = [row("100 steps", 140, 100, 100)]
        rows.append(row("100 steps, simulated", 140, 100, 100, command="simulate"))
        rows += [row(f"{steps} steps in 20 intervals", 60, steps, 20) for steps in (100, 1000)]
        for resolution, steps in [(30, 100), (58, 200)]:
            blocks = [BLOCK.format(*sizes) + CARTRIDGES for sizes in [(6, 4, 4), (resolution, steps, 20)]]
            rows.append(self.row(f"a block in 3D, {steps} steps", *blocks))
        # A yearly and a daily wave, and one of 37 hours that stands for the weather.
        waves = [(8, HOURS), (5, 24), (3, 37)]
        outside = [
            10 + sum(size * math.sin(math.tau * hour / period) for size, period in waves) for hour in range(HOURS + 1)
        ]
        (self.folder / "weather.csv").write_text(
            "t,T\n" + "".join(f"{3600 * n},{T:.1f}\n" for n, T in enumerate(outside))
        )
        floors = FLOOR.format(10, 2, 24 * 3600), FLOOR.format(80, 8, HOURS * 3600)
        rows.append(self.row("a floor under a year of hourly weather", *floors))
        rows.append(self.row("that floor, simulated", *floors, "simulate"))
        self.publish("time", rows)

    def median_seconds(self, name: str, text: str, command: str) -> float:
        """Of three runs, with their set-up. The first also compiles the kernels."""
        runs = [self.run(f"{name} {number}", text, command) for number in range(1 if self.quick else 3)]
        return median(sum(run["seconds"].values()) for run in runs)

    def steps(self) -> None:
        counts, rows = (10, 100) if self.quick else (100, 1000, 10_000), []
        for cells in (16, 290, 1000):
            times = [self.median_seconds(f"rod {cells} {n}", ROD.format(cells, n), "solve") for n in counts]
            growth = max(later / earlier for earlier, later in pairwise(times))
            rows.append([cells + 1, *(f"{seconds:.1f}" for seconds in times), f"{growth:.1f}"])
        header = ["Vertices", *(f"Seconds for {n:,} steps" for n in counts), "Greatest factor"]
        publish("steps", table(header, rows), self.folder, self.page)

    def varying(self) -> None:
        size = {"cells": 6, "steps": 20} if self.quick else {"cells": 60, "steps": 200}
        times = {
            name: self.median_seconds(f"sheet {number}", SHEET.format(**size, **CONSTANT | data), "simulate")
            for number, (name, data) in enumerate(VARYING.items())
        }
        rows = [[name, f"{seconds:.1f}", f"{seconds / times['nothing']:.2f}"] for name, seconds in times.items()]
        publish(
            "varying", table(["What varies in time", "Seconds", "Over constant data"], rows), self.folder, self.page
        )


def main() -> None:
    parts = ["devices", "layouts", "time", "steps", "varying"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="use small meshes")
    arguments = parser.parse_args()
    for part in arguments.only:
        getattr(Designs(arguments.quick), part)()


if __name__ == "__main__":
    main()
