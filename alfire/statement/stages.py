"""`Time` and `Case`: the time span and the load cases of a problem."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from alfire.statement import refusals
from alfire.statement.clock import TIME
from alfire.statement.equation import coefficient
from alfire.statement.settings import check_choice, check_count, check_range
from alfire.support.aliases import Expression, Field, Mesh
from alfire.support.errors import ErrorCollector, InputError, suggestion

# Upper limits, because each time step stores a few copies of the state, and each load case is assembled separately.
MAX_TIME_STEPS, MAX_CASES = 10_000, 1000
DEFAULT_STEPS = 20  # the initial number of time steps, if the user gives none
# The arguments of a Problem that a load case may replace.
CHANGEABLE = (
    *("operator", "source", "bcs", "contacts", "capacity", "time", "devices", "control_bounds", "budget", "net"),
    *("target", "observation_region", "sensors", "state_bounds", "state_region", "goals", "limits", "probes"),
    "latent",
)


@dataclass(frozen=True, eq=False)
class Time:
    """The time span from 0 to `end`, its discretisation, and the initial state.

    The arguments are validated by `Problem`, which raises `InputError`.

    Attributes:
        end: the final time, above 0.
        steps: the number of time steps, at most 10,000, which is rounded up to a multiple of `intervals`. By default
            the steps are chosen to resolve the data and the solution.
        intervals: the number of equal intervals on which the control is constant. The default is one per step.
        initial: the state at t = 0: a field; "steady", for the steady state of the data at t = 0; or "periodic".
        shortest: whether to search for the earliest final time, up to `end`, at which all limits can be satisfied.
        t: a class attribute, the time for use in UFL expressions.
        knots: internal. Times at which a step must end, in addition to the uniform grid (see `time_grid.py`).
        halvings: internal. The number of times that all steps are then halved.
        most_intervals: internal. The control intervals are halved with the steps only up to this number of intervals.
    """

    end: float
    _: KW_ONLY
    steps: int | None = None
    intervals: int | None = None
    initial: Field | str = 0.0
    shortest: bool = False
    t: ClassVar[Expression] = TIME
    # The automatic choice and the refinement of the time steps set the remaining fields.
    knots: tuple[float, ...] = field(default=(), repr=False)
    halvings: int = field(default=0, repr=False)
    most_intervals: int | None = field(default=None, repr=False)

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of uniform steps and of control intervals, the first rounded up to a multiple of the second."""
        steps = self.steps or DEFAULT_STEPS
        intervals = self.intervals or steps
        return -(-steps // intervals) * intervals, intervals

    def starts(self, kind: str) -> bool:
        """Return True if the initial state is of the given `kind`, "steady" or "periodic"."""
        return isinstance(self.initial, str) and self.initial == kind

    def check(self, mesh: Mesh) -> None:
        """Validate the arguments against `mesh`, and raise an InputError that lists every mistake."""
        mistakes = ErrorCollector()
        with mistakes.at("time.end"):
            check_range(self.end, 0)
        for name in ("steps", "intervals"):
            with mistakes.at(f"time.{name}"):
                if getattr(self, name) is not None and check_count(getattr(self, name), 1) > MAX_TIME_STEPS:
                    raise InputError(f"is above the limit of {MAX_TIME_STEPS}")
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
    """A load case: the problem with some of its data replaced. Each case has its own state.

    The arguments are validated by `Problem`, which raises `InputError`.

    Attributes:
        name: the name in results and in the `cases` of a goal, limit or probe. The default is "case N".
        changes: the arguments of `Problem` that differ, such as `{"source": 2.0}`. `CHANGEABLE` lists those allowed.
        weight: the case's positive weight when goals are averaged over the cases.
    """

    name: str | None = None
    changes: Mapping[str, Any] = field(default_factory=dict)
    weight: float = 1.0

    def check(self, mesh: Mesh) -> None:
        """Validate the name, the weight and the keys of `changes`, and raise an InputError that lists the mistakes."""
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
