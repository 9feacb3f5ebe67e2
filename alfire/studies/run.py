"""One solve of an assembled problem, seen in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from alfire.core.discrete import Iterate
from alfire.core.units import Units
from alfire.discretisation.discretisation import FIELDS, Discretisation
from alfire.discretisation.stages.staged import Staged
from alfire.linalg.sparse import Defaults
from alfire.mesh.integrals import assemble
from alfire.result.solution import Level, Solution, Step
from alfire.solver.gradient import Gradient
from alfire.solver.optimality import completed, residuals
from alfire.solver.outer import OuterLoop, Report
from alfire.solver.schedules.rescaling import converted
from alfire.solver.schedules.routes import Misscaled
from alfire.solver.unbounded import endless_ray
from alfire.solver.verdict import Verdict, allowed_gap, judge, judge_dirichlet
from alfire.statement import refusals
from alfire.statement.equation import Boundary, coefficient
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.listener import Listener
from alfire.studies.reporting import stage_conflicts
from alfire.studies.reporting.description import described
from alfire.studies.reporting.messages import conclusion, unbounded
from alfire.studies.schemes import prepare_for_undershoots
from alfire.support.causes import Cause, Ending
from alfire.support.errors import InputError, Interrupted
from alfire.support.heartbeat import heard_by
from alfire.support.memory import release
from alfire.support.parallel import Array, largest, roots_share, total

COUNTS = ("newton_steps", "interior_steps", "gradient_steps", "linear_systems", "linear_iterations")
# A run that changes its units more often than this is chasing an iterate that diverges.
MOST_RESCALINGS = 4


@dataclass(frozen=True)
class Inside:
    """An interior iterate's `arrays`, in these `units` and with the state counted from `origin`."""

    units: Units
    origin: Array
    arrays: dict[str, Array]


def fields_of(solution: Solution) -> dict[str, Array]:
    """As `Discretisation.fields` gives them, as far as a Solution has them."""
    comm, strengths = solution.mesh.comm, np.array([device.strength for device in solution.devices])
    prices = {name: roots_share(comm, np.array([price])) for name, price in solution.prices.items()}
    return {name: getattr(solution, name).dat.data_ro for name in FIELDS} | prices | {"strengths": strengths}


def petsc_options(settings: Settings) -> Defaults:
    """A block within which PETSc sees `solver_parameters`. The command line overrides them."""
    return Defaults(settings.prefix, petsctools.flatten_parameters(dict(settings.solver_parameters)))


class Run:
    """Each of `on_pulse` is called with this object between inner steps."""

    def __init__(
        self,
        assembled: Discretisation,
        settings: Settings,
        beta: float,
        listener: Listener,
        box: Array | None = None,
    ) -> None:
        self.assembled, self.settings, self.beta, self.comm = assembled, settings, beta, assembled.comm
        self.listener, self.interrupted = listener, False
        self.on_pulse: list[Callable[[Run], object]] = []
        self.history: list[Step] = []
        self.box = box  # the bounds of the chosen devices, and 0 for the others
        self.earlier = self.final_counts = dict.fromkeys(COUNTS, 0)
        with petsc_options(settings):
            prepare_for_undershoots(assembled, settings)
        self._open(None, None)
        self.ending: Ending | None = Ending(Cause.UNFINISHED, "the run had not finished")
        if not assembled.problem._simulated:
            self.loop.known = judge_dirichlet(self.discrete, assembled.fixed_excess, settings.tol)
        if assembled.conflict:
            self.loop.known = Verdict("infeasible", self.discrete.rest(), {})
        if assembled.failure and not self.loop.known:
            self.loop.known = Verdict("not_converged", self.discrete.rest(), {})
        if assembled.problem._simulated and not self.loop.known:
            with petsc_options(settings):
                self.loop.known = judge(self.discrete, completed(self.discrete, self.discrete.rest()), settings)
            self.ending = Ending(Cause.STALLED, "the equation was not solved closely enough")
        self.finished = self.loop.known is not None
        self.began = perf_counter()
        self.setup_seconds = self.began - listener.started

    def _open(self, units: Units | None, origin: Array | None) -> None:
        """Set up the outer loop in these units, by default those that the problem's data suggest."""
        with petsc_options(self.settings):
            self.discrete = self.assembled.discrete(self.beta, units, origin, self.box)
            self.loop = OuterLoop(self.discrete, self.settings, self.assembled.prefix, self._report, self._pulse)
        if self.settings.start == "gradient":
            refusals.check(
                self.assembled.problem, self.settings, *[refusals.INSULATED] * bool(self.assembled.insulated)
            )
            from alfire.solver.tape import Taped

            self.loop.inner.gradient = Gradient(Taped(self.assembled, self.discrete))
        system = self.discrete.system  # a sweep's earlier solves may have used it
        system.systems = system.iterations = 0

    def reopen(self, units: Units, origin: Array) -> None:
        """Start the outer loop anew in other units, with the state counted from `origin`. The counts go on."""
        self.earlier, steps = self.counts(), self.loop.steps
        self.loop.inner.close()
        del self.loop, self.discrete  # and with them the factors
        self._open(units, origin)
        self.loop.steps = steps

    def successor(self, settings: Settings | None = None, box: Array | None = None) -> "Run":
        """Another solve of the same assembly, which carries on this one's counts and times."""
        run = Run(self.assembled, settings or self.settings, self.beta, self.listener, box)
        run.earlier, run.on_pulse, run.interrupted = self.final_counts, self.on_pulse, self.interrupted
        run.began, run.setup_seconds = self.began, self.setup_seconds
        return run

    def counts(self) -> dict[str, Any]:
        inner, system = self.loop.inner, self.discrete.system
        now = (inner.newton_steps, inner.interior_steps, inner.gradient_steps, system.systems, system.iterations)
        return {name: self.earlier[name] + count for name, count in zip(COUNTS, now)}

    @PETSc.Log.EventDecorator("alfire solve")
    def solve(self) -> Solution:
        rescalings = 0
        while not self.finished:
            release()
            try:
                with (
                    petsc_options(self.settings),
                    np.errstate(over="ignore", invalid="ignore"),
                    heard_by(self.check_signals),
                ):
                    self.ending, self.finished = self.loop.run(), True
                break
            except Misscaled as wish:
                units, origin = wish.units, wish.origin
            self._require_floor(self.loop.latest())
            memory = converted(*self.loop.memory(), self.discrete.units, units, origin)
            self.reopen(units, self.discrete.equation.origin + origin * self.discrete.units.state)
            self.loop.recall(*memory)
            rescalings += 1
            self.loop.schedule.may_rescale = rescalings < MOST_RESCALINGS
        self.loop.inner.close()
        self.final_counts = self.counts()  # the next run on this assembly resets the linear solver's
        if self.discrete.sloped and self.loop.verdict().status == "not_converged":
            self._require_floor(self.loop.latest())
        return self.solution()

    def _require_floor(self, iterate: Iterate) -> None:
        with petsc_options(self.settings), np.errstate(over="ignore", invalid="ignore"):
            if (ray := endless_ray(self.discrete, iterate)) is not None:
                raise InputError(unbounded(self.assembled, ray))

    def fields(self) -> dict[str, Array]:
        """Of the best iterate."""
        return self.assembled.fields(self.discrete, self.loop.verdict().iterate)

    def allowed_error(self, objective: float, share: float) -> float:
        """That `share` of an objective, with the floor that the gap has near 0."""
        unit = self.discrete.units.objective
        return unit * allowed_gap(self.discrete, self.loop.verdict().iterate, share, objective / unit)

    def stop_on_signal(self) -> None:
        if name := signals.received(self.comm):
            self.interrupted = True
            raise Interrupted(f"interrupted by {name}")

    def continue_history(self, steps: list[Step]) -> None:
        """Number this run's steps on from those of earlier solves."""
        self.history = list(steps)

    def note_interruption(self) -> None:
        """Record that a signal has stopped a solve which served this run."""
        self.interrupted = True

    def check_signals(self) -> None:
        self.stop_on_signal()
        self.listener.pulse(self.counts())

    def _pulse(self) -> None:
        self.check_signals()
        for hook in self.on_pulse:
            hook(self)

    def _report(self, report: Report) -> None:
        units, iterate = self.discrete.units, report.iterate
        step = Step(
            step=len(self.history) + 1,
            kind=report.kind,
            alpha=report.alpha * units.alpha,
            rho=report.rho * units.rho,
            newton_steps=report.newton_steps,
            objective=self._objective(iterate),
            kkt_residual=report.residuals.total,
            state_violation=self._violation(iterate),
            control_l2_error=self._error("control", iterate),
        )
        self.history.append(step)
        self.listener(step)

    def _objective(self, iterate: Iterate) -> float:
        """Its constant term may round an exact fit to just below 0."""
        least = -np.inf if self.discrete.sloped else 0.0
        return max(self.discrete.objective(iterate.y, iterate.u), least) * self.discrete.units.objective

    def _violation(self, iterate: Iterate) -> float:
        """Of all limits on the state."""
        excesses = self.assembled.by_aim(self.discrete, self.discrete.excess(iterate.y, iterate.u))
        others = [
            own * self.discrete.units.state
            for aim, (own, *_) in excesses.items()
            if aim in self.assembled.others and aim.stated.of == "state"
        ]
        if (undershoots := self.assembled.undershoots) is not None and undershoots.points:
            others.append(np.array(undershoots.passed(self.assembled.fields(self.discrete, iterate))))
        return largest(self.comm, np.abs(np.concatenate([self._excess(iterate), *others])))

    def _excess(self, iterate: Iterate) -> Array:
        """How far the state is beyond its bounds at each own vertex, those with a Dirichlet value too."""
        assembled, discrete = self.assembled, self.discrete
        excess, free = assembled.fixed_excess.copy(), assembled.free
        excess[free] = np.maximum(excess[free], np.abs(discrete.bounds.excess(iterate.y)) * discrete.units.state)
        if assembled.undershoots is not None or assembled.problem._simulated:  # the solver's bounds have given way
            state = assembled.fields(discrete, iterate)["state"]
            excess = np.abs(state - np.clip(state, *assembled.kept_bounds))
        return excess

    @cached_property
    def _error_forms(self) -> dict[str, tuple[fd.Function, Any]]:
        problem, forms, found = self.assembled.problem, self.assembled.forms, {}
        for name, exact in [("control", problem.exact_control), ("state", problem.exact_state)]:
            if exact is not None:
                function = fd.Function(forms.space)
                square = (function - coefficient(problem.mesh, exact)) ** 2
                found[name] = function, forms.over_control(square) if name == "control" else square * forms.dx
        return found

    def _error(self, name: str, iterate: Iterate) -> float | None:
        if name not in self._error_forms:
            return None
        function, form = self._error_forms[name]
        function.dat.data_wo[:] = self.assembled.fields(self.discrete, iterate)[name]
        return float(assemble(form)) ** 0.5

    def solution(self, at: Iterate | None = None) -> Solution:
        """The result, or while the run goes on, its best iterate so far. With `at`, the fields are that iterate's."""
        assembled, discrete, units, schedule = self.assembled, self.discrete, self.discrete.units, self.loop.schedule
        with petsc_options(self.settings), np.errstate(over="ignore", invalid="ignore"):
            verdict = self.loop.verdict()
        data, iterate = assembled.data, verdict.iterate if at is None else at
        gap = verdict.gap if at is None and verdict.status != "infeasible" else np.inf
        objective, violation = self._objective(iterate), self._violation(iterate)
        residual = residuals(discrete, iterate, self.loop.units).total
        if isinstance(assembled, Staged) and verdict.status == "infeasible":
            ending, conflict = stage_conflicts.conflict(assembled, discrete, verdict)
        else:
            ending, conflict = conclusion(
                assembled, discrete, verdict, self._excess(verdict.iterate), self.ending, self.settings.tol
            )
        fields = assembled.fields(discrete, iterate)
        squares = total(self.comm, data.observed @ (fields["state"] - data.target) ** 2) / 2 + data.remainder
        terms = zip(discrete.terms, discrete.values(iterate.y, iterate.u))
        squares += units.objective * sum(term.cost(values) for term, values in terms if not term.slope)
        return Solution(
            **described(assembled, fields),
            conflict=conflict,
            **self.counts(),
            status=verdict.status,
            message=ending.message,
            cause=ending.cause,
            _ending=ending,
            objective=objective,
            lower_bound=objective - gap if np.isfinite(gap) else None,
            gap=gap if np.isfinite(gap) else None,
            kkt_residual=residual,
            state_violation=violation,
            tracking_error=max(2 * squares, 0.0) ** 0.5,
            beta=self.beta,
            schedule=self.settings.schedule,
            final_alpha=schedule.alpha * units.alpha,
            final_rho=schedule.rho * units.rho,
            history=list(self.history),
            linear_solver=discrete.system.backend.name,
            errors={f"{name}_l2": self._error(name, iterate) for name in ("control", "state")},
            seconds={"setup": self.setup_seconds, "solve": perf_counter() - self.began, "estimate": 0.0},
            levels=[Level(assembled.forms.space.dim(), objective, None, self.counts()["linear_systems"], None)],
            on_boundary=isinstance(assembled.problem.control_region, Boundary),
        )

    @property
    def starts_cold(self) -> bool:
        """Whether the interior iteration is about to begin from nothing."""
        return not self.finished and self.loop.inner.interior is None and self.loop.schedule.begins_inside

    def start_near(self, fields: dict[str, Array], distance: float) -> None:
        """Begin the interior iteration at fields whose objective is about `distance` from the optimum."""
        iterate = self.assembled.iterate(self.discrete, fields)
        self.loop.schedule.start_near(self.loop.inner, iterate, distance / self.discrete.units.objective)

    def inside(self) -> Inside:
        """Where the interior iteration stands."""
        assert self.loop.inner.interior is not None
        arrays = {name: values.copy() for name, values in self.loop.inner.interior.memory().items()}
        return Inside(self.discrete.units, self.discrete.equation.origin, arrays)

    def start_inside(self, inside: Inside) -> None:
        """Go on from where an earlier run of this assembly stood, whose bounds were a little different."""
        self.reopen(inside.units, inside.origin)
        self.loop.schedule.start_inside(self.loop.inner, inside.arrays)

    def warm_start(self, fields: dict[str, Array], last: Step) -> None:
        """Try Newton's method from the optimum of a nearby problem before anything else."""
        units, iterate = self.discrete.units, self.assembled.iterate(self.discrete, fields)
        if self.loop.schedule.warm_start(last.alpha / units.alpha, last.rho / units.rho, iterate.nu):
            self.loop.last = iterate
