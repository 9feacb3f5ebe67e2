"""The solver's settings, and validators for numbers and choices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from alfire.support.errors import ErrorCollector, InputError, suggestion

# The allowed values of each string option. The first is the default.
CHOICES = {
    "schedule": ("fast", "paper"),
    "start": ("interior", "gradient"),
    "linear_solver": ("auto", "direct", "multigrid"),
}


def check_range(value: Any, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """Return `value` as a float if `low < value < high`, else raise an InputError. `closed` also allows `low`."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and (low < value < high or (closed and value == low)):
        return float(value)
    wanted = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
    raise InputError(f"must be a finite number {wanted}, not {value!r}")


def check_count(value: Any, least: int) -> int:
    """Return `value` as an int if it is an integer of at least `least`, else raise an InputError."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"must be a whole number, at least {least}, not {value!r}")


def check_degree(value: Any) -> int:
    """Return `value` as an int if it is a degree that the elements can have, else raise an InputError."""
    if isinstance(value, Integral) and not isinstance(value, bool) and value in (1, 2):
        return int(value)
    raise InputError(f"must be 1 or 2, not {value!r}")


def check_choice(value: Any, choices: tuple[str, ...]) -> None:
    """Raise an InputError, with a spelling suggestion, unless `value` is one of the `choices`."""
    if value not in choices:
        raise InputError(f"must be one of {', '.join(choices)}, not {value!r}{suggestion(str(value), choices)}")


@dataclass(frozen=True, kw_only=True)
class PaperParameters:
    """The parameters of Karl and Pörner's Algorithm 2 (`schedule="paper"`), in the problem's own units.

    Attributes:
        alpha0: the initial Tikhonov parameter, above 0.
        rho0: the initial penalty parameter, above 0.
        omega: the factor in (0, 1) on the Tikhonov parameter after a successful or intermediate step.
        theta: the factor above 1 on the penalty parameter after a rejected step.
        tau: a step is successful if its residual is at most `tau` times that of the last successful step. In (0, 1).
        eps_i: any other step is intermediate if its infeasibility is below this positive threshold, and is rejected if
            not. The default is half the tolerance.

    Raises:
        InputError: if a parameter is out of range.
    """

    alpha0: float = 0.1
    rho0: float = 100.0
    omega: float = 0.75
    theta: float = 5.0
    tau: float = 0.8
    eps_i: float | None = None

    def __post_init__(self) -> None:
        mistakes = ErrorCollector()
        ranges = {
            "alpha0": (0, math.inf),
            "rho0": (0, math.inf),
            "omega": (0, 1),
            "theta": (1, math.inf),
            "tau": (0, 1),
        }
        if self.eps_i is not None:
            ranges["eps_i"] = (0, math.inf)
        for name, (low, high) in ranges.items():
            with mistakes.at(name):
                check_range(getattr(self, name), low, high)
        mistakes.raise_any()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The validated options of `alfire.solve`.

    Attributes:
        schedule: the outer loop's rule for updating the Tikhonov and penalty parameters: "fast", or "paper" for
            Karl and Pörner's.
        start: the method that gives Newton's method its starting values, "interior" (point) or (proximal) "gradient".
        linear_solver: "auto", "direct" or "multigrid".
        tol: the relative tolerance of the convergence test, in (0, 1).
        max_steps: the maximum number of outer steps.
        paper: the parameters of the "paper" schedule.
        solver_parameters: PETSc options.
        options_prefix: the prefix of the PETSc options.
        estimate: whether to estimate the discretisation error.
        accuracy: the relative discretisation error at which adaptive refinement stops, or None for no refinement.
        max_vertices: the limit on the number of vertices in adaptive refinement.
        max_nodes: the limit on the number of nodes in the branch and bound over devices.

    Raises:
        InputError: if an option is not valid.
    """

    schedule: str = "fast"
    start: str = "interior"
    linear_solver: str = "auto"
    tol: float = 1e-6
    max_steps: int = 200
    paper: PaperParameters = field(default_factory=PaperParameters)
    solver_parameters: Mapping[str, Any] = field(default_factory=dict)
    options_prefix: str | None = None
    estimate: bool = False
    accuracy: float | None = None
    max_vertices: int = 2_000_000
    max_nodes: int = 200_000

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Return the settings for keyword arguments of `solve`, in which None stands for the default."""
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        mistakes = ErrorCollector()
        for name, choices in CHOICES.items():
            with mistakes.at(name):
                check_choice(getattr(self, name), choices)
        with mistakes.at("tol"):
            check_range(self.tol, 0, 1)
        if self.accuracy is not None:
            with mistakes.at("accuracy"):
                check_range(self.accuracy, 0, 1)
        for name in ("max_steps", "max_vertices", "max_nodes"):
            with mistakes.at(name):
                check_count(getattr(self, name), 1)
        if not isinstance(self.options_prefix, str | None) or (self.options_prefix or "").startswith("-"):
            mistakes.add(
                "options_prefix", f"must be a text that does not begin with a dash, not {self.options_prefix!r}"
            )
        mistakes.raise_any()

    @property
    def prefix(self) -> str:
        """The PETSc options prefix with its trailing underscore, which the user may omit as in Firedrake, or ""."""
        return self.options_prefix.removesuffix("_") + "_" if self.options_prefix else ""
