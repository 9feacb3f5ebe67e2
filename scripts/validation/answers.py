"""Solve every problem with a published or exact answer, and rebuild the table of docs/validation.md."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
from firedrake import COMM_WORLD

import alfire
from alfire import examples
from alfire.inputs.problem_file import read_file
from scripts.report import ROOT, publish, table


def from_file(name: str, **changes: Any) -> Callable[[int], Any]:
    return lambda n: replace(
        read_file(ROOT / "examples" / "validation" / f"{name}.toml", COMM_WORLD, n, print)[0], **changes
    )


def casas_mateos(cells: int, degree: int = 1) -> Any:
    """The target holds the state of the exact control, which a plain Firedrake solve on the same mesh gives."""
    mesh = fd.IntervalMesh(cells, -1, 1)
    (x,), space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", degree)
    switch = 2**-9 / 3
    control, adjoint = fd.conditional(x < switch, -1, 1), (1 - x**2) * (switch - x)
    operator = alfire.Operator(nonlinearity=lambda y: y * abs(y) ** 3)
    state, test = fd.Function(space), fd.TestFunction(space)
    residual = operator(state, test) - control * test * fd.dx(degree=20)
    fd.solve(residual == 0, state, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    target = state + 6 * x - 2 * switch - 4 * abs(state) ** 3 * adjoint
    return alfire.Problem(mesh, target, operator=operator, control_bounds=(-1, 1), exact_control=control)


@dataclass(frozen=True)
class Case:
    """The objective must come within the share `within` of `reference`; with none, the control's error must fall."""

    name: str
    source: str
    build: Callable[[int], Any]
    resolutions: tuple[int, int]
    reference: float | None
    within: float = 0.0


def example(name: str, beta: float | None = None) -> Callable[[int], Any]:
    return lambda n: examples.build(name, n, beta)


KP, MM = "Karl and Pörner", "Maurer and Mittelmann"
CASES = [
    Case("`interval`", f"{KP}, Example 1; exact", example("interval"), (2000, 20000), 992.10164, 1e-7),
    Case("`disk`, beta 0", f"{KP}, Example 2; exact", example("disk", 0.0), (25, 100), None),
    Case("`square`", f"{KP}, Example 3; Clarabel and PIQP", example("square"), (50, 100), 0.0027722, 1e-3),
    Case("`cube`", "manufactured", example("cube"), (10, 30), None),
    Case(
        "wachsmuth",
        "Wachsmuth and Wachsmuth (2011), Example 7.1; exact",
        from_file("wachsmuth"),
        (120, 1200),
        10 + 4 * math.pi**4,
        1e-6,
    ),
    Case(
        "stadler",
        "Stadler (2009), Example 1; a separate prototype at 128",
        from_file("stadler"),
        (64, 128),
        0.025065,
        1e-4,
    ),
    Case("stadler, alpha 0", "the same", from_file("stadler", alpha=0.0), (64, 128), 0.015504, 1e-4),
    Case("mother", "dolfin-adjoint; exact", from_file("mother"), (16, 64), None),
    Case("dirac", "after Deckelnick and Hinze (2007); exact", from_file("dirac"), (16, 64), 0.096156, 2e-3),
    Case(
        "maurer_mittelmann_distributed",
        f"{MM}, Example 4; extrapolated",
        from_file("maurer_mittelmann_distributed"),
        (25, 100),
        0.07879,
        5e-3,
    ),
    Case(
        "maurer_mittelmann_boundary",
        f"{MM}, Example 1; extrapolated",
        from_file("maurer_mittelmann_boundary"),
        (25, 100),
        0.2050,
        5e-3,
    ),
    Case("casas_mateos", "Casas and Mateos (2021); exact", casas_mateos, (128, 2048), None),
]


def check(case: Case) -> tuple[bool, list[Any]]:
    solutions = [alfire.solve(case.build(n)) for n in case.resolutions]
    meshes = " / ".join(map(str, case.resolutions))
    if case.reference is None:
        coarse, fine = (solution.errors["control_l2"] for solution in solutions)
        # A control that jumps converges with the order 1/2.
        passed = fine < coarse * (case.resolutions[0] / case.resolutions[1]) ** 0.4
        return passed, ["control error", "0", f"{coarse:.3g} / {fine:.3g}", meshes]
    passed = abs(solutions[1].objective / case.reference - 1) <= case.within
    return passed, ["objective", f"{case.reference:.8g}", " / ".join(f"{s.objective:.8g}" for s in solutions), meshes]


def main() -> int:
    rows = []
    for case in CASES:
        passed, cells = check(case)
        rows.append([case.name, case.source, *cells, "yes" if passed else "NO"])
    header = ["Problem", "Source of the reference", "Quantity", "Reference", "alfire", "Resolution", "Passes"]
    publish("validation", table(header, rows), ROOT / "results", ROOT / "docs" / "validation.md")
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
