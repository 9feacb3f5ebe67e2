"""How a problem is to be solved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from alfire.support.errors import ErrorCollector, InputError, suggestion

CHOICES = {
    "schedule": ("fast", "paper"),
    "start": ("interior", "gradient"),
    "linear_solver": ("auto", "direct", "multigrid"),
}


def check_range(value: Any, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """`value` as a float between `low` (included if `closed`) and `high`."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if number and (low < value < high or (closed and value == low)):
        return float(value)
    wanted = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < math.inf else "")
    raise InputError(f"must be a finite number {wanted}, not {value!r}")


def check_count(value: Any, least: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"must be a whole number, at least {least}, not {value!r}")


def check_choice(value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"must be one of {', '.join(choices)}, not {value!r}{suggestion(str(value), choices)}")


@dataclass(frozen=True, kw_only=True)
class PaperParameters:
    """The parameters of Karl and Pörner's Algorithm 2, in the problem's own units.

    `alpha0` and `rho0` start the Tikhonov and penalty parameters; `omega` shrinks the first and `theta`
    raises the second. A step is successful when its residual falls by the factor `tau`, and intermediate
    when its infeasibility is under `eps_i`, by default half the tolerance.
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
    """The options of `alfire.solve`, checked."""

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
        """As in Firedrake, its underscore may be left out."""
        return self.options_prefix.removesuffix("_") + "_" if self.options_prefix else ""
