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

from alfire.discretisation.discrete import Iterate
from alfire.discretisation.discretisation import FIELDS, Discretisation
from alfire.linalg.sparse import Defaults
from alfire.model.equation import Boundary, coefficient
from alfire.model.settings import Settings
from alfire.result.solution import Solution, Step
from alfire.solver import certificate
from alfire.solver.gradient import Gradient
from alfire.solver.optimality import residuals
from alfire.solver.outer import Outcome, OuterLoop, Report
from alfire.studies import signals
from alfire.studies.listener import Listener
from alfire.support.errors import Breakdown
from alfire.support.memory import release
from alfire.support.parallel import Array, largest, peak_position, total

COUNTS = ("newton_steps", "interior_steps", "gradient_steps", "linear_systems", "linear_iterations")


@dataclass(frozen=True)
class Restart:
    """What the solver needs to go on, beyond its Solution. The arrays cover a rank's own vertices."""

    numbers: dict[str, Any]
    arrays: dict[str, Array]


def petsc_options(settings: Settings) -> Defaults:
    """A block within which PETSc sees `solver_parameters`. The command line overrides them."""
    return Defaults(settings.options_prefix or "", petsctools.flatten_parameters(dict(settings.solver_parameters)))


class Run:
    """Each of `on_pulse` is called with this object between inner steps."""

    def __init__(self, assembled: Discretisation, settings: Settings, beta: float, listener: Listener) -> None:
        self.assembled, self.settings, self.beta, self.comm = assembled, settings, beta, assembled.comm
        self.listener, self.interrupted = listener, False
        self.on_pulse: list[Callable[[Run], Any]] = []
        self.history: list[Step] = []
        self.outcome = Outcome("not_converged", assembled.failure or "the run had not finished")
        self.finished = bool(assembled.failure)
        with petsc_options(settings):
            self.discrete = assembled.discrete(beta)
            self.loop = OuterLoop(self.discrete, settings, assembled.prefix, self._report, self._pulse)
        excess = largest(self.comm, assembled.fixed_excess) / self.discrete.units.state
        if excess > settings.tol:
            self.outcome, self.finished = Outcome("infeasible", "a Dirichlet value", excess), True
        if settings.start == "gradient":
            from alfire.solver.tape import Reduced

            self.loop.inner.gradient = Gradient(Reduced(assembled, self.discrete))
        self.earlier = dict.fromkeys(COUNTS, 0)
        self.earlier = {name: -count for name, count in self.counts().items()}
        self.began = perf_counter()
        self.setup_seconds = self.began - listener.started

    def counts(self) -> dict[str, int]:
        inner, system = self.loop.inner, self.discrete.system
        now = (inner.newton.steps, inner.interior_steps, inner.gradient_steps, system.systems, system.iterations)
        return {name: self.earlier[name] + count for name, count in zip(COUNTS, now)}

    @PETSc.Log.EventDecorator("alfire solve")
    def solve(self) -> Solution:
        if not self.finished:
            release()
            with petsc_options(self.settings), np.errstate(over="ignore", invalid="ignore"):
                self.outcome = self.loop.run()
        self.loop.inner.newton.close()
        return self.solution()

    def _pulse(self) -> None:
        if name := signals.received(self.comm):
            self.interrupted = True
            raise Breakdown(f"interrupted by {name}")
        self.listener.pulse(self.counts())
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
        return self.discrete.objective(iterate.y, iterate.u) * self.discrete.units.objective

    def _violation(self, iterate: Iterate) -> float:
        return largest(self.comm, self._excess(iterate))

    def _excess(self, iterate: Iterate) -> Array:
        """How far the state is beyond its bounds at each own vertex, those with a Dirichlet value too."""
        excess = self.assembled.fixed_excess.copy()
        excess[self.assembled.free] = np.abs(self.discrete.excess(iterate.y)) * self.discrete.units.state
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
        return float(fd.assemble(form)) ** 0.5

    def _message(self, iterate: Iterate) -> str:
        outcome, linear = self.outcome, self.discrete.equation.linear
        if outcome.status == "infeasible":
            excess, points = outcome.excess * self.discrete.units.state, self.assembled.data.points
            if outcome.message:
                where = peak_position(self.comm, self.assembled.fixed_excess, points)
                return f"infeasible: {outcome.message} breaks a state bound by {excess:.4g}, at {where}"
            where = peak_position(self.comm, self._excess(iterate), points)
            scope = "every admissible control" if linear else "every admissible control near the best one found"
            return (
                f"infeasible: {scope} breaks a state bound by at least {excess:.4g}. "
                f"The best one found breaks it by {self._violation(iterate):.4g}, at {where}"
            )
        if outcome.status == "converged":
            return "converged" if linear else "converged to a stationary point, which need not be the global optimum"
        return f"not converged: {outcome.message}"

    def solution(self) -> Solution:
        """The result, or while the run goes on, its best iterate so far."""
        assembled, discrete, units, schedule = self.assembled, self.discrete, self.discrete.units, self.loop.schedule
        data, iterate = assembled.data, self.loop.best_iterate()
        objective = self._objective(iterate)
        gap = certificate.gap(discrete, iterate) * units.objective if discrete.equation.linear else np.inf
        fields = assembled.fields(discrete, iterate)
        square = total(self.comm, data.observed @ (fields["state"] - data.target) ** 2) + 2 * data.remainder
        control_data = dict(zip(("weight", "lower", "upper"), (data.coupling, *data.control_bounds)))
        return Solution(
            **{name: assembled.function(name, values) for name, values in fields.items()},
            **self.counts(),
            status=self.outcome.status,
            message=self._message(iterate),
            objective=objective,
            lower_bound=objective - gap if np.isfinite(gap) else None,
            gap=gap if np.isfinite(gap) else None,
            kkt_residual=residuals(discrete, iterate, schedule.units).total,
            state_violation=self._violation(iterate),
            tracking_error=max(square, 0.0) ** 0.5,
            beta=self.beta,
            schedule=self.settings.schedule,
            final_alpha=schedule.alpha * units.alpha,
            final_rho=schedule.rho * units.rho,
            history=list(self.history),
            linear_solver=discrete.system.backend.name,
            errors={f"{name}_l2": self._error(name, iterate) for name in ("control", "state")},
            seconds={"setup": self.setup_seconds, "solve": perf_counter() - self.began},
            on_boundary=isinstance(assembled.problem.control_region, Boundary),
            _control_data={name: assembled.function(name, values) for name, values in control_data.items()},
        )

    def restart(self) -> Restart:
        numbers, arrays = self.loop.memory()
        whole = {name: np.zeros(len(self.assembled.rest)) for name in arrays}
        for name, values in arrays.items():
            whole[name][self.assembled.free] = values
        return Restart(numbers | {"tol": self.settings.tol}, whole)

    def resume(self, saved: Solution, fields: dict[str, Array], restart: Restart) -> None:
        """Go on from a checkpoint, whose `fields` and arrays have been brought to this run's vertices."""
        self.history = list(saved.history)
        self.earlier = {name: count + getattr(saved, name) for name, count in self.earlier.items()}
        self.loop.recall(
            restart.numbers, {name: values[self.assembled.free] for name, values in restart.arrays.items()}
        )
        if self.history:
            self.loop.best, self.loop.least = self.assembled.iterate(self.discrete, fields), saved.kkt_residual
        if saved.status == "converged" and restart.numbers["tol"] <= self.settings.tol:
            self.outcome, self.finished = Outcome("converged", "converged"), True

    def warm_start(self, previous: Solution) -> None:
        """Try Newton's method from the optimum of a nearby problem before anything else."""
        units, last = self.discrete.units, previous.history[-1]
        iterate = self.assembled.iterate(self.discrete, {name: getattr(previous, name).dat.data_ro for name in FIELDS})
        if self.loop.schedule.warm_start(last.alpha / units.alpha, last.rho / units.rho, iterate.nu):
            self.loop.last = iterate
