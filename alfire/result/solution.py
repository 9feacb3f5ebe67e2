"""What a solve returns."""

from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from alfire.mesh.elements import function
from alfire.result.actuators import Actuator, SolvedDevice, find_actuators
from alfire.result.reports import Course, Flow, Reading, SolvedGoal, SolvedLimit
from alfire.solver.optimality import subgradient
from alfire.support.aliases import Mesh
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array, largest, total

KINDS = ("successful", "intermediate", "rejected")


@dataclass(frozen=True)
class Step:
    """An outer step: a row of `history.csv`. `alpha` and `rho` are those that it was solved with."""

    step: int
    kind: str
    alpha: float
    rho: float
    newton_steps: int
    objective: float
    kkt_residual: float
    state_violation: float
    control_l2_error: float | None


@dataclass(frozen=True)
class Estimate:
    """The optimum without mesh error, and how far it may be from the truth.

    Under a finer model of the equation, this control breaks a state bound by `state_violation`, and the state moves
    by at most `state_error` at a vertex.
    """

    objective: float
    uncertainty: float
    state_violation: float
    state_error: float | None = None


@dataclass(frozen=True)
class Level:
    """One mesh of a run."""

    vertices: int
    objective: float
    estimated_objective: float | None
    linear_systems: int
    uncertainty: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Internal:
    """What alfire's own modules need of a result, beyond its interface.

    Attributes:
        control_data: the control's lumped mass ("weight") and its bounds ("lower", "upper"). For pictures, the fraction
            of each vertex in the regions of the control ("acting"), the target ("observed") and the state bounds
            ("bounded"). Under SUPG, the "adjoint" that each vertex's control meets.
        frames: with cases or in time, the "state" and a field's "control" at the local vertices, with a row for each
            case and each of the `step_times`.
        ending: the parts of the result's `message`. It is not stored.
        estimate_text, estimate_warning: the two parts of its `estimate_message`. They are not stored.
    """

    control_data: dict[str, fd.Function]
    frames: dict[str, Array] = field(default_factory=dict)
    termination: Termination = Termination(Cause.UNFINISHED, "")
    estimate_text: str = ""
    estimate_warning: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The optimum if `status` is "converged", else the best iterate. All is in the problem's own units.

    With cases or in time, `control` has the value of the greatest modulus at each vertex, and the other fields are
    those of the first case at the end.

    Every rank must read `subgradient`, `sets`, `actuators`, `support_fraction` and the state's extremes together.
    """

    control: fd.Function
    state: fd.Function
    adjoint: fd.Function
    multiplier: fd.Function
    status: str
    message: str
    objective: float
    lower_bound: float | None
    gap: float | None
    kkt_residual: float
    state_violation: float
    tracking_error: float
    beta: float
    schedule: str
    final_alpha: float
    final_rho: float
    history: list[Step] = field(repr=False)
    newton_steps: int
    interior_steps: int
    gradient_steps: int
    linear_systems: int
    linear_iterations: int
    linear_solver: str
    errors: dict[str, float | None]
    seconds: dict[str, float]
    on_boundary: bool
    devices: list[SolvedDevice] = field(default_factory=list)
    prices: dict[str, float] = field(default_factory=dict)  # of the "budget" and the "net" total
    sensors: list[list[float]] = field(default_factory=list, repr=False)  # their places
    estimate: Estimate | None = None
    estimate_message: str = ""  # the estimate in words, or why there is none
    levels: list[Level] = field(default_factory=list)
    cause: Cause | None = None  # of the status; None in a result of an early release
    limits: list[SolvedLimit] = field(default_factory=list)
    state_limit: SolvedLimit | None = None  # that which the `state_bounds` are short for
    goals: list[SolvedGoal] = field(default_factory=list)
    probes: list[Reading] = field(default_factory=list)
    regions: list[Reading] = field(default_factory=list)
    balance: list[Flow] = field(default_factory=list)  # of a simulation, or of a command that writes a report
    conflict: list[str] = field(default_factory=list)  # the limits that make a problem infeasible
    cases: list[str] = field(default_factory=list)
    end: float | None = None
    times: list[float] = field(default_factory=list)  # the edges of the control's intervals
    step_times: list[float] = field(default_factory=list, repr=False)  # 0, and the end of each step
    courses: list[Course] = field(default_factory=list, repr=False)
    # The lines that begin with WARNING and end a command, beside that of the estimate.
    warnings: list[str] = field(default_factory=list)
    internal: Internal = field(repr=False)  # not part of the interface

    @property
    def mesh(self) -> Mesh:
        return self.state.function_space().mesh()

    @property
    def state_min(self) -> float:
        least = self.internal.frames.get("state", self.state.dat.data_ro).min(initial=np.inf)
        return -largest(self.mesh.comm, -least, -np.inf)

    @property
    def state_max(self) -> float:
        return largest(self.mesh.comm, self.internal.frames.get("state", self.state.dat.data_ro), -np.inf)

    def state_at(self, time: float | None = None, case: str | None = None) -> fd.Function:
        """Linear between the steps. By default at the end, and in the first case."""
        return self._frame("state", time, case)

    def control_at(self, time: float | None = None, case: str | None = None) -> fd.Function:
        """Of a control field. At the edge between two intervals it is that of the earlier."""
        if self.devices and self.internal.frames:
            raise InputError("control_at: is for a control field; each device has its `schedule`")
        return self._frame("control", time, case)

    def _frame(self, name: str, time: float | None, case: str | None) -> fd.Function:
        times = self.step_times or [0.0]
        if case is not None and case not in self.cases:
            raise InputError(f"case: none is named {case!r}{suggestion(case, self.cases)}")
        if time is not None and not 0 <= time <= times[-1]:
            raise InputError(f"time: must lie between 0 and {times[-1]:g}, not {time!r}")
        if not self.internal.frames:
            return getattr(self, name)
        frames = self.internal.frames[name][len(times) * (self.cases.index(case) if case else 0) :]
        place = round(float(np.interp(times[-1] if time is None else time, times, np.arange(len(times)))), 9)
        before, after = int(np.floor(place)), int(np.ceil(place))
        share = (after - place) * (name == "state")
        return self._function(name, frames[after] + share * (frames[before] - frames[after]))

    @property
    def steps(self) -> dict[str, int]:
        """The number of outer steps of each kind."""
        return {kind: sum(step.kind == kind for step in self.history) for kind in KINDS}

    @cached_property
    def subgradient(self) -> fd.Function:
        """The paper's `lambda`, in [-1, 1]: the control's sign, and `-adjoint / beta` where the control is 0."""
        adjoint = self.internal.control_data.get("adjoint", self.adjoint)
        p, beta = adjoint.dat.data_ro + self.prices.get("net", 0.0), self.beta + self.prices.get("budget", 0.0)
        return self._function("subgradient", subgradient(self.control.dat.data_ro, p, beta))

    @cached_property
    def sets(self) -> dict[str, fd.Function]:
        """Indicators of the paper's seven sets. The first five divide the vertices, and so do the last two."""
        u, active = self.control.dat.data_ro, self.multiplier.dat.data_ro != 0
        lower = (u == self.internal.control_data["lower"].dat.data_ro) & (u != 0)
        upper = (u == self.internal.control_data["upper"].dat.data_ro) & (u != 0) & ~lower
        free = ~lower & ~upper
        masks = {"lower": lower, "negative": free & (u < 0), "zero": u == 0, "positive": free & (u > 0), "upper": upper}
        masks |= {"state_active": active, "state_inactive": ~active}
        return {name: self._function(name, mask) for name, mask in masks.items()}

    @cached_property
    def actuators(self) -> list[Actuator]:
        """The connected pieces of the control's support, or the devices that are on, by falling effort."""
        if self.devices:
            return sorted((d.actuator() for d in self.devices if d.strength), key=lambda actuator: -actuator.effort)
        return find_actuators(self.control, self.internal.control_data["weight"])

    @cached_property
    def support_fraction(self) -> float:
        """The share of the control region where the control is not exactly 0, or of the devices that are on."""
        if self.devices:
            return len(self.actuators) / len(self.devices)
        weight, comm = self.internal.control_data["weight"].dat.data_ro, self.mesh.comm
        return total(comm, weight[self.control.dat.data_ro != 0]) / total(comm, weight)

    def _function(self, name: str, values: Array) -> fd.Function:
        return function(self.state.function_space(), np.asarray(values, float), name)
