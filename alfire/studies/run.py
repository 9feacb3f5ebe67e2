"""One optimisation of a Model, with its progress and its result converted to the user's units."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.discretisation.formulation import FIELDS, Formulation
from alfire.discretisation.model import Model
from alfire.linalg.sparse import Defaults
from alfire.result.solution import Level, Solution, Step
from alfire.solver.gradient import ProximalGradient
from alfire.solver.optimality import with_state_and_adjoint
from alfire.solver.optimiser import Optimiser, Unbounded
from alfire.solver.outer import Report
from alfire.solver.verdict import Verdict, allowed_gap, judge, judge_dirichlet
from alfire.statement import refusals
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.listener import Listener
from alfire.studies.reporting.description import solution_arguments
from alfire.studies.reporting.measures import ExactErrors, objective_of, state_violation, tracking_error
from alfire.studies.reporting.messages import conclusion, unbounded
from alfire.studies.schemes import prepare_for_undershoots
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError, Interrupted
from alfire.support.parallel import Array, anywhere, owned_by_root


def fields_of(solution: Solution) -> dict[str, Array]:
    """Return those fields that a steady Solution stores, in the format of `Formulation.fields`."""
    comm, strengths = solution.mesh.comm, np.array([device.strength for device in solution.devices])
    prices = {name: owned_by_root(comm, np.array([price])) for name, price in solution.prices.items()}
    return {name: getattr(solution, name).dat.data_ro for name in FIELDS} | prices | {"strengths": strengths}


def petsc_options(settings: Settings) -> Defaults:
    """Return a context in which PETSc sees `solver_parameters`. Options on PETSc's command line override them."""
    return Defaults(settings.prefix, petsctools.flatten_parameters(dict(settings.solver_parameters)))


class Run:
    """Connects a Model with an `Optimiser`, reports the steps to a listener, and builds the Solution.

    Args:
        model: the assembled problem.
        settings: the options of this solve, which may differ from the model's.
        listener: receives the progress reports.
        box: lower and upper bounds that replace the devices' bounds, to switch off devices that were not selected.
        after: an earlier run of the same model, whose counts, timings and monitors this run continues.

    Attributes:
        formulation: the model in the optimiser's current scaling.
        history: the outer steps so far.
        interrupted: whether a signal has stopped the run.
    """

    def __init__(
        self, model: Model, settings: Settings, listener: Listener, box: Array | None = None, after: "Run | None" = None
    ) -> None:
        self.model, self.settings, self.listener, self.box, self.comm = model, settings, listener, box, model.comm
        self.interrupted: bool = after is not None and after.interrupted
        self.monitors: list[Callable[[Run], object]] = after.monitors if after else []
        self.history: list[Step] = []
        self._errors = ExactErrors(model)
        if settings.start == "gradient" and model.insulated:
            refusals.refuse(refusals.GRADIENT, refusals.INSULATED)
        with petsc_options(settings):
            prepare_for_undershoots(model)
            self.optimiser = Optimiser(self._formulate, settings, self)
            self._judge_without_iterating()
        self.began: float = after.began if after else perf_counter()
        self.setup_seconds: float = self.began - listener.started
        if after is not None:
            self.optimiser.add_counts(after.optimiser.counts())

    def _formulate(
        self, scaling: Scaling | None, origin: Array | None
    ) -> tuple[DiscreteProblem, ProximalGradient | None]:
        """Build the scaled problem for the optimiser, and the proximal gradient method if the start needs it.

        `scaling` and `origin` are as in `SolverState`.
        """
        vars(self).pop("formulation", None)  # this frees the old factors first
        with petsc_options(self.settings):
            self.formulation = Formulation(self.model, scaling, origin, self.box)
        if self.settings.start != "gradient":
            return self.discrete, None
        from alfire.solver.tape import Taped  # pyadjoint's blocks are slow to import

        return self.discrete, ProximalGradient(Taped(self.formulation))

    def _judge_without_iterating(self) -> None:
        """Set the verdict at once if the problem is infeasible by inspection, has no state, or is a simulation."""
        model, discrete, tol = self.model, self.discrete, self.settings.tol
        if model.conflict:
            self.optimiser.accept(Verdict("infeasible", discrete.baseline(), {}))
        elif not model.problem.is_simulation and (verdict := judge_dirichlet(discrete, model.fixed_excess, tol)):
            self.optimiser.accept(verdict)
        elif model.failure:
            self.optimiser.accept(Verdict("not_converged", discrete.baseline(), {}))
        elif model.problem.is_simulation:
            verdict = judge(
                discrete, with_state_and_adjoint(discrete, discrete.baseline()), self.settings, given_control=True
            )
            self.optimiser.accept(verdict, Termination(Cause.STALLED, "the equation was not solved closely enough"))

    @property
    def discrete(self) -> DiscreteProblem:
        """The nondimensional discrete problem that the optimiser solves."""
        return self.formulation.discrete

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Return a context with the run's PETSc options, in which NumPy ignores a diverging iterate's overflows."""
        with petsc_options(self.settings), np.errstate(over="ignore", invalid="ignore"):
            yield

    def add_monitor(self, monitor: Callable[["Run"], object]) -> None:
        """Register a function to be called with the current run between inner steps, in this run and its successors."""
        self.monitors.append(monitor)

    def start_near(self, fields: dict[str, Array], distance: float) -> None:
        """Start the interior-point iteration at fields whose objective is about `distance` from the optimum."""
        self.optimiser.start_near(self.formulation.iterate(fields), distance)

    def start_from_design(self, fields: dict[str, Array]) -> None:
        """Let devices under a nonlinear equation start from the design of a similar problem, if its fields fit."""
        model = self.model
        if model.problem.devices and not (model.equation.linear or self.optimiser.finished):
            sizes = len(model.data.mass), model.grid.interval_count * len(model.problem.devices)
            if not anywhere(self.comm, sizes != (len(fields["state"]), len(fields["strengths"]))):
                self.optimiser.start_from_design(self.formulation.iterate(fields))

    def continue_history(self, steps: list[Step]) -> None:
        """Begin the history with the steps of earlier solves, so that this run's steps are numbered after them."""
        self.history = list(steps)

    @PETSc.Log.EventDecorator("alfire solve")
    def optimise(self) -> None:
        """Iterate until there is a verdict. Raise an InputError if the problem is unbounded."""
        try:
            with self.computing():
                self.optimiser.optimise()
        except Unbounded as error:
            raise InputError(unbounded(self.model, error.ray)) from None

    def solve(self) -> Solution:
        """Optimise, and return the result whatever its status."""
        self.optimise()
        return self.solution()

    def verdict(self) -> Verdict:
        """Return the verdict on the best iterate so far."""
        with self.computing():
            return self.optimiser.verdict()

    def fields(self) -> dict[str, Array]:
        """Return the best iterate in the user's units."""
        return self.formulation.fields(self.verdict().iterate)

    def state_scale(self) -> float:
        """Return the size against which errors of the state are measured, in the user's units."""
        return self.discrete.scaling.state * self.discrete.state_scale(self.verdict().iterate.y)

    def allowed_error(self, objective: float, share: float) -> float:
        """Return the fraction `share` of an objective in the user's units, but at least the gap allowed near 0."""
        unit = self.discrete.scaling.objective
        return unit * allowed_gap(self.discrete, self.verdict().iterate, share, objective / unit)

    def stop_on_signal(self) -> None:
        """Raise Interrupted on all ranks if any rank has received a signal. Collective."""
        if name := signals.received(self.comm):
            self.interrupted = True
            raise Interrupted(f"interrupted by {name}")

    def note_interruption(self) -> None:
        """Record that a signal has stopped an auxiliary solve of this run."""
        self.interrupted = True

    def check_signals(self) -> None:
        """Raise Interrupted after a signal, and otherwise report progress to the listener. Collective."""
        self.stop_on_signal()
        self.listener.report_progress(self.optimiser.counts())

    def between_inner_steps(self) -> None:
        """Check for signals, and call the monitors."""
        self.check_signals()
        for monitor in self.monitors:
            monitor(self)

    def after_outer_step(self, report: Report) -> None:
        """Append an outer step to the history, and report the step to the listener."""
        scaling, iterate = self.discrete.scaling, report.iterate
        step = Step(
            step=len(self.history) + 1,
            kind=report.kind,
            alpha=report.alpha * scaling.alpha,
            rho=report.rho * scaling.rho,
            newton_steps=report.newton_steps,
            objective=objective_of(self.discrete, iterate),
            kkt_residual=report.residuals.total,
            state_violation=state_violation(self.formulation, iterate),
            control_l2_error=self._errors.of("control", self.formulation, iterate),
        )
        self.history.append(step)
        self.listener(step)

    def solution(self, at: Iterate | None = None) -> Solution:
        """Return the Solution for the best iterate so far, or for the iterate `at`, which then has no gap."""
        formulation, optimiser, verdict = self.formulation, self.optimiser, self.verdict()
        iterate = verdict.iterate if at is None else at
        gap = verdict.gap if at is None and verdict.status != "infeasible" else np.inf
        objective, fields, counts = (
            objective_of(self.discrete, iterate),
            formulation.fields(iterate),
            optimiser.counts(),
        )
        termination, conflict = conclusion(formulation, verdict, optimiser.termination, self.settings.tol)
        alpha, rho = optimiser.parameters()
        return Solution(
            **solution_arguments(self.model, fields, termination),
            **counts,
            conflict=conflict,
            status=verdict.status,
            objective=objective,
            lower_bound=objective - gap if np.isfinite(gap) else None,
            gap=gap if np.isfinite(gap) else None,
            kkt_residual=optimiser.kkt_residual(iterate),
            state_violation=state_violation(formulation, iterate),
            tracking_error=tracking_error(formulation, iterate, fields["state"]),
            beta=self.model.beta,
            schedule=self.settings.schedule,
            final_alpha=alpha,
            final_rho=rho,
            history=list(self.history),
            linear_solver=self.discrete.system.backend.name,
            errors={f"{name}_l2": self._errors.of(name, formulation, iterate) for name in ("control", "state")},
            seconds={"setup": self.setup_seconds, "solve": perf_counter() - self.began, "estimate": 0.0},
            levels=[Level(self.model.space.vertex_count, objective, None, counts["linear_systems"], None)],
        )
