"""Set the estimate beside the true optimum where that is known, and rebuild the table of docs/accuracy.md."""

import math
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients

import alfire
from alfire.examples import paper
from alfire.mesh.geometry import true_coordinates
from scripts.report import ROOT, publish, table
from scripts.validation.answers import casas_mateos, example, from_file


def refined(path: Path, times: int) -> alfire.Problem:
    """A problem file with another `refine`."""
    text = re.sub(r"refine = \d", f"refine = {times}", path.read_text()).replace('file = "', f'file = "{path.parent}/')
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / path.name).write_text(text)
        return alfire.read_problem(Path(folder) / path.name)


def integrated(problem: alfire.Problem) -> float:
    """The objective of the exact solution, by quadrature."""
    exact: Any = problem
    density = (exact.exact_state - exact.target) ** 2 / 2 + exact.beta * abs(exact.exact_control)
    return fd.assemble(density * fd.dx(domain=problem.mesh, degree=12))


def cube_optimum(cells: int = 240) -> float:
    """The tracking term has a closed form. The control's support is counted on a lattice."""
    x, y, z = np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 3, sparse=True)
    r = np.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2)
    wave = 0.02 * np.sin(2 * np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)
    support = np.mean(np.abs(wave + np.maximum(1 - 2 * r, 0) ** 3 * 0.01 / (np.pi * r)) > 0.01)
    return (0.12 * math.pi**2) ** 2 / 16 + 1.5 * 0.04**2 / (math.pi * 0.5**3) + 0.1 * float(support)


def casas_mateos_optimum() -> float:
    problem: Any = casas_mateos(3 * 2**10, 3)  # the control switches at a vertex
    (state,) = extract_coefficients(problem.target)
    return fd.assemble((problem.target - state) ** 2 / 2 * fd.dx(degree=12))


L_SHAPE, PLATE = ROOT / "examples" / "validation" / "l_shape.toml", ROOT / "examples" / "plate.toml"
# Each problem, the meshes to try, and its true optimum.
CASES: dict[str, tuple[Callable[[int], alfire.Problem], tuple[int, ...], Callable[[], float]]] = {
    "`interval`": (example("interval"), (200, 2000), lambda: 992.10164),
    "`disk`, beta 0": (
        example("disk", 0.0),
        (8, 60),
        lambda: integrated(paper.disk(fd.Mesh(true_coordinates(example("disk")(60).mesh)))),
    ),
    "`cube`": (example("cube"), (10, 30), cube_optimum),
    "wachsmuth": (from_file("wachsmuth"), (37, 1200), lambda: 10 + 4 * math.pi**4),
    "mother": (from_file("mother"), (32, 128), lambda: 1e-6 / 8 / (1 + 4e-6 * math.pi**4)),
    "dirac": (from_file("dirac"), (8, 64), lambda: 0.096156),
    "casas_mateos": (lambda n: casas_mateos(n, 3), (32, 512), casas_mateos_optimum),
    "l_shape": (lambda n: refined(L_SHAPE, n), (3, 6), lambda: 15.3461),
    "plate": (lambda n: refined(PLATE, n), (0, 2), lambda: 19.3503),
}


def main() -> int:
    rows = []
    for name, (build, sizes, optimum) in CASES.items():
        truth = optimum()
        for solution in (alfire.solve(build(size), estimate=True) for size in sizes):
            assert solution.estimate is not None, solution.estimate_message
            errors = [solution.objective - truth, solution.estimate.objective - truth, solution.estimate.uncertainty]
            within = "yes" if abs(errors[1]) <= errors[2] else "NO"
            rows.append([name, f"{truth:.8g}", solution.levels[0].vertices, *(f"{e:.1e}" for e in errors), within])
    header = [
        "Problem",
        "Optimum",
        "Vertices",
        "Error of the objective",
        "Error of the estimate",
        "Uncertainty",
        "Within",
    ]
    publish("estimates", table(header, rows), ROOT / "results", ROOT / "docs" / "accuracy.md")
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
