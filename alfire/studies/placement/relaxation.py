"""The convex problem whose controls hold every layout, and the lower bound that it gives."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh.elements import broken_space
from alfire.mesh.integrals import integrate
from alfire.result.solution import Solution
from alfire.statement.clock import varies
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies.execution import assemble, execute
from alfire.studies.listener import Listener, Quiet
from alfire.studies.run import Run
from alfire.studies.study import Study
from alfire.studies.time_steps import with_steps_of
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, total

SEARCH_STEPS = 60  # of a search along an interval, which then has ten digits


def unsized(problem: Problem) -> Problem:
    """With the price of sizing on the mean strengths, which are at most the greatest. In one slot they are the same."""
    if not problem.sizing:
        return problem
    return replace(problem, sizing=0.0, beta=problem.beta + problem.sizing / (problem.time.end if problem.time else 1))


def relaxed(problem: Problem, count: int, size: float, bounds: tuple[float, float]) -> Problem:
    """For balls of at least this `size`. The field may be as dense as one at full strength."""
    most, ends = count * max(map(abs, bounds)), (min(bounds[0], 0.0), max(bounds[1], 0.0))
    low, high = (end / size if size else end * np.inf if end else 0.0 for end in ends)

    def in_case(case: Problem) -> Problem:
        budget = case.budget
        if most < np.inf:
            budget = most if budget is None else (ufl.min_value if varies(budget) else min)(budget, most)
        return replace(case, control_bounds=(low, high), budget=budget)

    return replace(problem.in_each_case(in_case), alpha=problem.alpha * size, exact_control=None, exact_state=None)


def without_net(problem: Problem) -> Problem:
    return problem.in_each_case(lambda case: replace(case, net=None))


def leaks(run: Run) -> bool:
    """Whether a ball can spend a net total on a Dirichlet boundary, where the field's controls only rest."""
    data = run.model.data
    return run.model.problem.net is not None and anywhere(run.comm, data.coupling[data.fixed])


def solved(relaxed: Problem, settings: Settings, listener: Listener) -> tuple[Run, Solution]:
    run, convex = execute(Run(assemble(relaxed, settings), settings, listener))
    if convex.status == "infeasible" and leaks(run):  # that proves nothing of the balls
        return solved(without_net(relaxed), settings, listener)
    return run, convex


def bound_for(run: Run, convex: Solution, layout: Solution, settings: Settings, listener: Listener) -> float | None:
    """With an accuracy it is that of the part: the convex problem is refined too, as far as that goes."""
    problem = run.model.problem
    if layout.status != "converged" or convex.gap is None:
        return None
    if settings.accuracy is None or layout.estimate is None:
        if layout.mesh is not convex.mesh:
            return None
        if layout.step_times != convex.step_times:
            try:
                run, convex = solved(with_steps_of(problem, layout), run.settings, Quiet(listener))
            except InputError:  # a field may be too large for so many steps
                return None
        return lower_bound(run, convex, layout)
    problem = without_net(problem) if leaks(run) else problem
    estimate = Study.of(problem, settings, listener, None).run(resume=False).estimate
    if estimate is None:
        return None
    # The layout's objective has its mesh's error, and the bound has to hold against that too.
    error = max(layout.estimate.objective + layout.estimate.uncertainty - layout.objective, 0.0)
    return max(estimate.objective - estimate.uncertainty - error, -np.inf if run.discrete.linear_weight else 0.0)


def lower_bound(run: Run, convex: Solution, layout: Solution) -> float | None:
    """Of every layout on the run's mesh. None for a nonlinear equation."""
    if convex.lower_bound is None:
        return None
    model, comm, fields = run.model, run.comm, run.fields()
    cases = model.stages.cases
    data, has_supg = cases[0].data, any(case.equation.stencil.has_supg for case in cases)
    outflows = [quantity for quantity in model.with_terms if anywhere(comm, quantity.first.functional.on_control)]
    direct = any(anywhere(comm, fields[quantity.key]) for quantity in outflows)
    if has_supg and direct:  # the field's share of an outflow says nothing of a ball's
        return None
    bound = _dual_bound(run, convex, 1.0) if leaks(run) or has_supg or direct else convex.lower_bound
    if bound > layout.objective:  # a ball's quadrature may load a vertex a little more densely than the ball does
        density = layout.control.dat.data_ro * data.mass / np.where(data.coupling > 0, data.coupling, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(density / np.where(density > 0, *data.control_bounds[::-1]), posinf=0.0)
        if (denser := largest(comm, shares)) > 1:
            bound = _dual_bound(run, convex, denser)
    # A layout that an undershoot takes past a bound gains this much at most.
    prices = [model.data.mass @ np.abs(fields["multiplier"])]
    prices += [np.abs(fields[quantity.key]).sum() for quantity in model.point_limits]
    bound -= layout.state_violation * total(comm, sum(prices))
    return bound if np.isfinite(bound) else None


def _dual_bound(run: Run, convex: Solution, denser: float) -> float:
    """The Lagrangian's minimum over the balls' own loads, for the best share of the field's multipliers.

    Those loads are not all the field's: they reach Dirichlet vertices, and a fast flow tilts them cell by cell.
    It is known for one steady state.
    """
    if run.model.problem.has_stages:
        return -np.inf
    model, comm, problem = run.model, run.comm, run.model.problem
    u, coupling, beta, alpha = convex.control.dat.data_ro, model.data.coupling, run.model.beta, problem.alpha
    surcharge, shift = max(convex.prices.get("budget", 0.0), 0.0), convex.prices.get("net", 0.0)
    whole = convex.adjoint.dat.data_ro + model.direct_switching(run.fields())
    weights, adjoint = _sites(run, model.space.function(whole, "adjoint"))
    dual_is_scalable = all(term.dual_is_scalable for term in run.discrete.others)
    if not (dual_is_scalable or alpha) and problem.budget is not None and np.isinf(problem.control_bounds).any():  # type: ignore[call-overload]
        surcharge = max(surcharge, largest(comm, np.abs(adjoint + shift)) * (1 + 1e-12) - beta)
    paid = total(comm, coupling @ (u * model.adjoint_at_controls(whole)))
    paid += surcharge * (problem.budget or 0.0) + shift * (problem.net or 0.0)
    paid -= sum(own.value for own, goal in zip(convex.goals, problem.goals) if not goal.is_squares)
    low, high = (denser * float(bound) for bound in problem.control_bounds)  # type: ignore[arg-type]

    def bound(share: float) -> float:
        switching, cost = share * (adjoint + shift), beta + share * surcharge
        excess = -np.sign(switching) * np.maximum(np.abs(switching) - cost, 0)
        best = np.clip(excess / alpha if alpha else np.where(excess == 0, 0.0, np.copysign(np.inf, excess)), low, high)
        if anywhere(comm, np.isinf(best)):
            return -np.inf
        saved = total(comm, weights @ (switching * best + cost * np.abs(best) + alpha / 2 * best**2))
        return (1 - (1 - share) ** 2) * convex.tracking_error**2 / 2 - share * paid + saved

    left, right = 0.0 if dual_is_scalable else 1.0, 1.0
    for _ in range(SEARCH_STEPS):  # the bound is concave in the share, and finite at 0
        first, second = (2 * left + right) / 3, (left + 2 * right) / 3
        left, right = (first, right) if bound(first) < bound(second) else (left, second)
    return max(
        bound(left) - abs(convex.gap or 0.0), -np.inf if run.discrete.linear_weight else beta * abs(problem.net or 0.0)
    )


def _sites(run: Run, adjoint: fd.Function) -> tuple[Array, Array]:
    """The sizes of the control region's pieces, and the adjoint that a load there meets."""
    forms, weights, values = run.model.first.forms, run.model.data.coupling, adjoint.dat.data_ro
    if forms.streamline is not None and run.model.equation.stencil.has_supg:
        corners = broken_space(forms.problem.mesh, 1, variant="equispaced")
        weights = integrate(forms.over_control(fd.TestFunction(corners)))
        values = fd.Function(corners).interpolate(adjoint + forms.streamline.supg_term(adjoint)).dat.data_ro
    return weights[weights > 0], values[weights > 0]
