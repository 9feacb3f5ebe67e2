"""The span of time of a problem, and its cases."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from alfire.statement import refusals
from alfire.statement.clock import TIME
from alfire.statement.equation import coefficient
from alfire.statement.settings import check_choice, check_count, check_range
from alfire.support.aliases import Expression, Field, Mesh
from alfire.support.errors import ErrorCollector, InputError, suggestion

# Each step holds a few copies of the state, and each case an assembly of its own.
MOST_STEPS, MOST_CASES = 10_000, 100
FIRST_STEPS = 20  # without a given number, a span has at least so many
# The arguments of a Problem in which its cases may differ.
CHANGEABLE = (
    *("operator", "source", "bcs", "capacity", "time", "devices", "control_bounds", "budget", "net"),
    *("target", "observation_region", "sensors", "state_bounds", "state_region", "goals", "limits", "probes"),
)


@dataclass(frozen=True, eq=False)
class Time:
    """From 0 to `end`, in `steps` of the equation. The control is constant on each of the `intervals`.

    The state at 0 is the field `initial`; or "steady", for the data at 0; or "periodic". With `shortest`, the end is
    the least, up to `end`, at which all limits can be kept. In an expression, `Time.t` is the time.
    """

    end: float
    _: KW_ONLY
    steps: int | None = None
    intervals: int | None = None
    initial: Field | str = 0.0
    shortest: bool = False
    t: ClassVar[Expression] = TIME
    # A study sets these, and `time_grid.py` makes the steps from them: the times at which steps must end, beside the
    # even ones; how often all steps are then halved; and the count at which the intervals stop following them.
    knots: tuple[float, ...] = field(default=(), repr=False)
    halvings: int = field(default=0, repr=False)
    most_intervals: int | None = field(default=None, repr=False)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of even steps, raised to a multiple of the intervals; and that of the intervals."""
        steps = self.steps or FIRST_STEPS
        intervals = self.intervals or steps
        return -(-steps // intervals) * intervals, intervals

    def starts(self, how: str) -> bool:
        return isinstance(self.initial, str) and self.initial == how

    def check(self, mesh: Mesh) -> None:
        mistakes = ErrorCollector()
        with mistakes.at("time.end"):
            check_range(self.end, 0)
        for name in ("steps", "intervals"):
            with mistakes.at(f"time.{name}"):
                if getattr(self, name) is not None and check_count(getattr(self, name), 1) > MOST_STEPS:
                    raise InputError(f"is above the limit of {MOST_STEPS}")
        with mistakes.at("time.initial"):
            if isinstance(self.initial, str):
                check_choice(self.initial, ("steady", "periodic"))
            else:
                coefficient(mesh, self.initial)
        if self.shortest and self.starts("periodic"):
            with mistakes.at(""):
                refusals.refuse(refusals.SHORTEST, refusals.PERIODIC_TIME)
        mistakes.raise_any()


@dataclass(frozen=True, eq=False)
class Case:
    """The problem with the arguments in `changes` replaced. Goals are averaged over the cases by their `weight`."""

    name: str | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)
    weight: float = 1.0

    def check(self, mesh: Mesh) -> None:
        mistakes = ErrorCollector()
        if not isinstance(self.name, str | None):
            mistakes.add("name", "must be a text")
        with mistakes.at("weight"):
            check_range(self.weight, 0)
        if not isinstance(self.changes, Mapping):
            raise InputError("changes: must be a dict of the Problem's arguments")
        for name in (name for name in self.changes if name not in CHANGEABLE):
            hint = suggestion(str(name), CHANGEABLE) or f"; they may differ in {', '.join(CHANGEABLE)}"
            mistakes.add("changes", f"the cases cannot differ in {name!r}{hint}")
        mistakes.raise_any()
