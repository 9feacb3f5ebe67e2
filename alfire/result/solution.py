"""The Solution that a solve returns, with the records of its outer steps, its meshes and its error estimate."""

from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np

from alfire.mesh.elements import function
from alfire.result import display
from alfire.result.actuators import Actuator, SolvedDevice, find_actuators
from alfire.result.reports import Comparison, Course, FittedParameter, Flow, Reading, SolvedGoal, SolvedLimit, Wording
from alfire.solver.optimality import subgradient
from alfire.statement.units import NO_UNITS, Units
from alfire.support.aliases import Mesh
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError, suggestion
from alfire.support.parallel import Array, largest, total

LIMITED = "limited "
STEP_KINDS = ("successful", "intermediate", "rejected")
# A time's fractional step index is rounded to this many decimals, so that a step's end selects exactly that step.
INDEX_DECIMALS = 9


@dataclass(frozen=True)
class Step:
    """One outer step, which is a row of `history.csv`.

    Attributes:
        step: the number of the step, from 1.
        kind: "successful", "intermediate" or "rejected": Karl and Pörner's terms (see `PaperParameters`).
        alpha: the Tikhonov parameter with which the step was solved.
        rho: the penalty parameter with which the step was solved.
        newton_steps: the number of Newton steps in this outer step.
        objective: the objective after the step.
        kkt_residual: the value of the stopping test after the step.
        state_violation: the largest violation of a state bound after the step.
        control_l2_error: the L2 distance from the problem's `exact_control`, or None without one.
    """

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
    """An estimate of the discretisation error, from a more accurate model of the equation.

    Attributes:
        objective: the estimated optimum without discretisation error.
        uncertainty: how far `objective` may be from the true optimum. This is a guide, not a bound.
        state_violation: by how much the computed control violates a state bound under the more accurate model.
        state_error: the largest change of the state at a node under that model, or None if it is not known.
    """

    objective: float
    uncertainty: float
    state_violation: float
    state_error: float | None = None


@dataclass(frozen=True)
class Level:
    """The result on one mesh of a run.

    Attributes:
        vertices: the number of vertices of the mesh.
        objective: the objective on this mesh.
        estimated_objective: the estimated optimum without discretisation error, or None without an estimate.
        linear_systems: the number of linear systems that were factorised or preconditioned on this mesh.
        uncertainty: the uncertainty of `estimated_objective`, or None without an estimate.
    """

    vertices: int
    objective: float
    estimated_objective: float | None
    linear_systems: int
    uncertainty: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Internal:
    """The data of a result that alfire's modules need, but that are not part of the public interface.

    Attributes:
        control_data: the control's lumped mass ("weight") and its bounds ("lower", "upper"). For plots, the fraction of
            each vertex in the regions of the control ("acting"), the target ("observed") and the state bounds
            ("bounded"). Under SUPG, the "adjoint" `T^T p` that acts on each vertex's control, where `p` is the
            adjoint state and the matrix `T` maps the control to its stabilised load. In 3D, under `LIMITED` and
            its name, each limited quantity other than the state, which is NaN where it is not limited.
        frames: with cases or in time, the "state" and a control field's "control" at the local vertices, with a row for
            each case and each of the `step_times`.
        termination: the parts of the result's `message`. A checkpoint does not store them.
        estimate_text, estimate_warning: the two parts of `estimate_message`. A checkpoint does not store them.
    """

    control_data: dict[str, fd.Function]
    frames: dict[str, Array] = field(default_factory=dict)
    termination: Termination = Termination(Cause.UNFINISHED, "")
    estimate_text: str = ""
    estimate_warning: str = ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """The result of a solve: the optimum if `status` is "converged", and otherwise the best iterate.

    Values are in the problem's units. With cases or in time, `control` has the value of the largest magnitude at each
    vertex, and the other fields belong to the first case at the final time. `state_at` and `control_at` give the rest.

    Reading `subgradient`, `sets`, `actuators`, `support_fraction`, `state_min` or `state_max` is collective.

    Attributes:
        control: the control `u`.
        state: the state `y`.
        adjoint: the adjoint state `p`.
        multiplier: the multiplier of the state bounds, as a density. It is negative at a lower bound.
        status: "converged", "infeasible" or "not_converged".
        message: the outcome in words.
        objective: the objective, without the algorithm's Tikhonov and penalty terms.
        lower_bound: a certified lower bound on the discrete optimum. None if there is no such bound, as for a nonlinear
            equation or an infeasible problem.
        gap: the duality gap `objective - lower_bound`, or None. It can be slightly negative, since the state may
            violate a bound by the tolerance.
        kkt_residual: the value of the stopping test: nondimensional for the fast schedule, and in the problem's units
            for the paper schedule.
        state_violation: the largest violation of a state bound.
        tracking_error: the L2 distance of the state from the target.
        beta: the weight of the L1 cost.
        schedule: the parameter schedule that was used: "fast", or "paper" for Karl and Pörner's.
        final_alpha: the algorithm's Tikhonov parameter after its last update.
        final_rho: the algorithm's penalty parameter after its last update.
        history: the outer steps.
        newton_steps: the number of Newton steps, including failed attempts.
        interior_steps: the number of interior-point steps, including failed attempts.
        gradient_steps: the number of proximal gradient steps, including failed attempts.
        linear_systems: the number of condensed systems that were factorised or preconditioned on the last mesh.
        linear_iterations: the number of applications of a linear solver's back end.
        linear_solver: the name of the last back end that was used.
        errors: the L2 errors "control_l2" and "state_l2". Each is None unless the problem gives the exact field.
        seconds: the wall-clock time of each phase, such as "setup", "solve" and "estimate", summed over the meshes.
        on_boundary: whether the control region is a `Boundary`.
        devices: the devices with their strengths, in the order given.
        prices: the multipliers of the "budget", the "net" total and the "energy", as far as the problem has them.
        sensors: the coordinates of the sensors.
        estimate: the estimate of the discretisation error, or None if none was made.
        estimate_message: the estimate in words, or why there is none.
        levels: the result on each mesh of the run.
        cause: the reason for `status`. None in a result that an early release saved.
        limits: the result for each limit, or for each of its points.
        state_limit: the result for the `state_bounds`, reported as a limit, or None without such bounds.
        goals: the result for each goal.
        probes: the values of each probe.
        regions: the values of the state on each named region.
        balance: the inflows and outflows. Only a simulation, or a command that writes a report, computes them.
        conflict: the names of the limits that make the problem infeasible.
        cases: the names of the cases.
        end: the final time, or None for a steady problem.
        times: the boundaries of the control intervals.
        step_times: 0, followed by the end of each time step.
        courses: the time series of each limit, goal and probe in each case.
        parameters: after a fit, the values that it found.
        comparisons: after a fit, the readings of each sensor beside the model's values.
        warnings: the WARNING lines with which a command ends, except the warning in `estimate_message`.
        notices: what else was said while the problem was read and solved.
        units: the problem's `Units`.
        total_yield: the sum of the devices' values times their strengths, integrated over time. None without values.
        effort: the integral of `|u|`, or the sum of the absolute strengths. In time it is integrated, and over cases
            averaged. None in a result that an early release saved.
        wording: internal. The question, the outcome and some units, for the reports.
        state_range: for elements of degree 2, the least and the greatest state, which may lie between the nodes.
            Otherwise empty. Use `state_min` and `state_max`, which serve for either degree.
        internal: data for alfire's modules, which are not part of the interface.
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
    history: list[Step]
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
    prices: dict[str, float] = field(default_factory=dict)
    sensors: list[list[float]] = field(default_factory=list)
    estimate: Estimate | None = None
    estimate_message: str = ""
    levels: list[Level] = field(default_factory=list)
    cause: Cause | None = None
    limits: list[SolvedLimit] = field(default_factory=list)
    state_limit: SolvedLimit | None = None
    goals: list[SolvedGoal] = field(default_factory=list)
    probes: list[Reading] = field(default_factory=list)
    regions: list[Reading] = field(default_factory=list)
    balance: list[Flow] = field(default_factory=list)
    conflict: list[str] = field(default_factory=list)
    cases: list[str] = field(default_factory=list)
    end: float | None = None
    times: list[float] = field(default_factory=list)
    step_times: list[float] = field(default_factory=list)
    courses: list[Course] = field(default_factory=list)
    parameters: list[FittedParameter] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    units: Units = NO_UNITS
    effort: float | None = None
    total_yield: float | None = None
    wording: Wording = Wording()
    state_range: list[float] = field(default_factory=list)
    internal: Internal

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @property
    def has_given_design(self) -> bool:
        """Whether the strengths were given, as in a simulation or a fit, and not optimised."""
        return self.cause == Cause.SIMULATED or bool(self.parameters)

    @property
    def all_limits(self) -> list[SolvedLimit]:
        """The `limits`, preceded by the `state_limit` if there is one."""
        return self.limits if self.state_limit is None else [self.state_limit, *self.limits]

    @property
    def all_warnings(self) -> list[str]:
        """The warning in `estimate_message`, if it has one, followed by the `warnings`."""
        return [*(f"WARNING: {text}" for text in self.estimate_message.split("; WARNING: ")[1:]), *self.warnings]

    @property
    def mesh(self) -> Mesh:
        """The mesh on which the fields are defined. For degree 2, it may be a curved version of the problem's."""
        return self.state.function_space().mesh()

    @property
    def degree(self) -> int:
        """The degree of the fields' elements."""
        return self.state.ufl_element().degree()

    @property
    def state_min(self) -> float:
        """The minimum of the state over the mesh, all cases and all time steps. Collective."""
        least = self.internal.frames.get("state", self.state.dat.data_ro).min(
            initial=min(self.state_range, default=np.inf)
        )
        return -largest(self.mesh.comm, -least, -np.inf)

    @property
    def state_max(self) -> float:
        """The maximum of the state over the mesh, all cases and all time steps. Collective."""
        at_nodes = self.internal.frames.get("state", self.state.dat.data_ro)
        return largest(self.mesh.comm, at_nodes, max(self.state_range, default=-np.inf))

    def state_at(self, time: float | None = None, case: str | None = None) -> fd.Function:
        """Return the state at one time in one case, interpolated linearly between the time steps.

        Args:
            time: a time between 0 and `end`. The default is the final time.
            case: one of the names in `cases`. The default is the first case.

        Returns:
            A Function on `mesh`. Without cases and time, `state` itself.

        Raises:
            InputError: the case is unknown, or the time is out of range.
        """
        return self._frame("state", time, case)

    def control_at(self, time: float | None = None, case: str | None = None) -> fd.Function:
        """Return the control field at one time in one case.

        Args:
            time: a time between 0 and `end`. The default is the final time. The boundary between two control intervals
                belongs to the earlier one.
            case: one of the names in `cases`. The default is the first case.

        Returns:
            A Function on `mesh`. Without cases and time, `control` itself.

        Raises:
            InputError: the case is unknown, the time is out of range, or the problem has devices with cases or in time.
                Each such device has its `schedule` instead.
        """
        if self.devices and self.internal.frames:
            raise InputError("control_at: is for a control field; each device has its `schedule`")
        return self._frame("control", time, case)

    def _frame(self, name: str, time: float | None, case: str | None) -> fd.Function:
        """Return the "state" or the "control" at a time in a case. Only the state is interpolated between steps."""
        times = self.step_times or [0.0]
        if case is not None and case not in self.cases:
            raise InputError(f"case: none is named {case!r}{suggestion(case, self.cases)}")
        if time is not None and not 0 <= time <= times[-1]:
            raise InputError(f"time: must lie between 0 and {times[-1]:g}, not {time!r}")
        if not self.internal.frames:
            return getattr(self, name)
        frames = self.internal.frames[name][len(times) * (self.cases.index(case) if case else 0) :]
        position = round(
            float(np.interp(times[-1] if time is None else time, times, np.arange(len(times)))), INDEX_DECIMALS
        )
        before, after = int(np.floor(position)), int(np.ceil(position))
        earlier_weight = (after - position) * (name == "state")
        return self._function(name, frames[after] + earlier_weight * (frames[before] - frames[after]))

    @property
    def steps(self) -> dict[str, int]:
        """The number of outer steps of each kind."""
        return {kind: sum(step.kind == kind for step in self.history) for kind in STEP_KINDS}

    @cached_property
    def subgradient(self) -> fd.Function:
        """The subgradient of `|u|`: the control's sign, or, where that is 0, `-adjoint / beta` clipped to [-1, 1].

        The price of the "net" total is added to the adjoint, and the price of the "budget" to `beta`.
        """
        adjoint = self.internal.control_data.get("adjoint", self.adjoint)
        p, beta = adjoint.dat.data_ro + self.prices.get("net", 0.0), self.beta + self.prices.get("budget", 0.0)
        return self._function("subgradient", subgradient(self.control.dat.data_ro, p, beta))

    @cached_property
    def sets(self) -> dict[str, fd.Function]:
        """The indicator Functions of the active and inactive sets, by name.

        "lower", "negative", "zero", "positive" and "upper" partition the vertices by the value of the control. A
        control of 0 counts as "zero" even on a bound. "state_active" and "state_inactive" partition the vertices by
        whether the multiplier is nonzero.
        """
        u, active = self.control.dat.data_ro, self.multiplier.dat.data_ro != 0
        lower = (u == self.internal.control_data["lower"].dat.data_ro) & (u != 0)
        upper = (u == self.internal.control_data["upper"].dat.data_ro) & (u != 0) & ~lower
        free = ~lower & ~upper
        masks = {"lower": lower, "negative": free & (u < 0), "zero": u == 0, "positive": free & (u > 0), "upper": upper}
        masks |= {"state_active": active, "state_inactive": ~active}
        return {name: self._function(name, mask) for name, mask in masks.items()}

    @cached_property
    def actuators(self) -> list[Actuator]:
        """The connected sets on which the control has one sign, or the devices that are on, by decreasing effort."""
        if self.devices:
            return sorted((d.actuator() for d in self.devices if d.strength), key=lambda actuator: -actuator.effort)
        if self.degree > 1:  # a simulation without a control
            return []
        return find_actuators(self.control, self.internal.control_data["weight"])

    @cached_property
    def support_fraction(self) -> float:
        """The fraction of the control region where the control is not exactly 0, or of the devices that are on."""
        if self.devices:
            return len(self.actuators) / len(self.devices)
        weight, comm = self.internal.control_data["weight"].dat.data_ro, self.mesh.comm
        return total(comm, weight[self.control.dat.data_ro != 0]) / total(comm, weight)

    def _function(self, name: str, values: Array) -> fd.Function:
        """Return a Function in the state's space with these local nodal `values`."""
        return function(self.state.function_space(), np.asarray(values, float), name)
