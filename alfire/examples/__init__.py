"""The built-in example problems. Listing them does not import Firedrake."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from alfire.statement.settings import PaperParameters
from alfire.support.errors import InputError, suggestion

if TYPE_CHECKING:
    from alfire.statement.problem import Problem


@dataclass(frozen=True)
class Example:
    """The default parameters of a built-in example.

    Attributes:
        module: the module of this package that has a function with the example's name, which builds the problem.
        extent: the coordinate ranges of a box, or the radius of a disk.
        resolution: the number of cells along the longest side, or along the radius.
        beta: the weight of the L1 cost.
        paper: the parameters of the "paper" schedule. For Karl and Pörner's examples, theirs, with misprints corrected.
    """

    module: str
    extent: Any
    resolution: int
    beta: float
    paper: PaperParameters = field(default_factory=PaperParameters)


EXAMPLES = {
    "interval": Example("paper", [[-1, 1]], 1_000_000, 1.0, PaperParameters(alpha0=1.0)),
    "disk": Example("paper", 2.0, 245, 0.1, PaperParameters(theta=10.0)),
    "square": Example("paper", [[0, 1]] * 2, 400, 1e-3),
    "cube": Example("cube", [[0, 1]] * 3, 40, 0.01),
    "contact_volume": Example("paper", [[0, 1]] * 3, 24, 4e-4),
}


def find(name: str) -> Example:
    """Return the example with this name, or raise an InputError that lists the examples."""
    if name not in EXAMPLES:
        raise InputError(
            f"unknown example {name!r}{suggestion(name, EXAMPLES)}; the examples are {', '.join(EXAMPLES)}"
        )
    return EXAMPLES[name]


def build(name: str, resolution: int | None = None, beta: float | None = None, comm: Any = None) -> Problem:
    """Return an example's problem on a new mesh. Collective on `comm`, by default `COMM_WORLD`.

    A `resolution` or `beta` of None takes the example's default.
    """
    from mpi4py import MPI

    from alfire.mesh import shapes

    example = find(name)
    shape = shapes.disk if name == "disk" else shapes.box
    mesh = shape(example.extent, resolution or example.resolution, comm or MPI.COMM_WORLD)
    problem = getattr(import_module(f"alfire.examples.{example.module}"), name)(mesh)
    return with_costs(problem, beta=example.beta if beta is None else beta)


def with_costs(problem: Problem, *, beta: float | None = None, alpha: float | None = None) -> Problem:
    """Return the problem with new cost weights. If they differ, the exact solution no longer holds, and is dropped."""
    costs: dict[str, Any]
    costs = {"beta": problem.beta if beta is None else beta, "alpha": problem.alpha if alpha is None else alpha}
    if costs == {"beta": problem.beta, "alpha": problem.alpha}:
        return problem
    return replace(problem, **costs, exact_control=None, exact_state=None)
