"""The convex relaxation of the placement problem, and the lower bound that it gives.

The relaxation has a control field whose admissible set contains the load of every layout of balls.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh.elements import broken_space
from alfire.mesh.integrals import integrate
from alfire.result.solution import Solution
from alfire.statement.clock import depends_on_time
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies.execution import assemble, execute
from alfire.studies.listener import AuxiliaryListener, Listener
from alfire.studies.run import Run
from alfire.studies.study import Study
from alfire.studies.time_steps import with_steps_of
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, total

SEARCH_STEPS = 60  # a ternary search with this many steps gives ten digits
# Rounds the budget's multiplier upwards, so that no switching function exceeds the raised L1 cost.
ROUND_UP = 1 + 1e-12


def with_sizing_on_means(problem: Problem) -> Problem:
    """Return the problem with its `sizing` cost moved from the peak strengths to the mean strengths.

    A mean is at most the peak, so this is a relaxation. With one control interval the two are equal.
    """
    if not problem.sizing:
        return problem
    return replace(problem, sizing=0.0, beta=problem.beta + problem.sizing / (problem.time.end if problem.time else 1))


def relaxed(problem: Problem, count: int, size: float, bounds: tuple[float, float]) -> Problem:
    """Return the relaxation for `count` balls of measure at least `size`, with strengths within `bounds`.

    The field may be as dense as one ball at full strength, and its effort is at most that of all balls.
    """
    max_effort, extremes = count * max(map(abs, bounds)), (min(bounds[0], 0.0), max(bounds[1], 0.0))
    low, high = (end / size if size else end * np.inf if end else 0.0 for end in extremes)

    def in_case(case: Problem) -> Problem:
        budget = case.budget
        if max_effort < np.inf:
            budget = (
                max_effort
                if budget is None
                else (ufl.min_value if depends_on_time(budget) else min)(budget, max_effort)
            )
        return replace(case, control_bounds=(low, high), budget=budget)

    return replace(problem.map_cases(in_case), alpha=problem.alpha * size, exact_control=None, exact_state=None)


def without_net(problem: Problem) -> Problem:
    """Return the problem without its constraint on the net total of the control."""
    return problem.map_cases(lambda case: replace(case, net=None))


def net_can_enter_dirichlet(run: Run) -> bool:
    """Return whether a ball can meet a net total by loading Dirichlet vertices, where a field's control is fixed."""
    data = run.model.data
    return run.model.problem.net is not None and anywhere(run.comm, data.coupling[data.fixed])


def solved(relaxed: Problem, settings: Settings, listener: Listener) -> tuple[Run, Solution]:
    """Solve the relaxation. If it is infeasible and balls can load Dirichlet vertices, solve it without its net."""
    run, convex = execute(Run(assemble(relaxed, settings), settings, listener))
    if convex.status == "infeasible" and net_can_enter_dirichlet(run):  # balls may still be feasible
        return solved(without_net(relaxed), settings, listener)
    return run, convex


def bound_for(run: Run, convex: Solution, layout: Solution, settings: Settings, listener: Listener) -> float | None:
    """Return a lower bound on the objective of every layout, or None if none is known.

    Under `settings.accuracy` the bound is for the continuous problem, so the relaxation is refined too, as far as
    possible.

    Args:
        run, convex: the run that solved the relaxation, and its solution.
        layout: the solution for the best layout.
        settings: the user's settings.
        listener: receives the progress of any further solve.
    """
    problem = run.model.problem
    if layout.status != "converged" or convex.gap is None:
        return None
    if settings.accuracy is None or layout.estimate is None:
        if layout.mesh is not convex.mesh:
            return None
        if layout.step_times != convex.step_times:
            try:
                run, convex = solved(with_steps_of(problem, layout), run.settings, AuxiliaryListener(listener))
            except InputError:  # a field may be too large for so many steps
                return None
        return lower_bound(run, convex, layout)
    problem = without_net(problem) if net_can_enter_dirichlet(run) else problem
    estimate = Study.of(problem, settings, listener, None).run(resume=False).estimate
    if estimate is None:
        return None
    # The layout's objective includes its discretisation error, and the bound must stay below that objective too.
    error = max(layout.estimate.objective + layout.estimate.uncertainty - layout.objective, 0.0)
    return max(estimate.objective - estimate.uncertainty - error, run.discrete.objective_floor)


def lower_bound(run: Run, convex: Solution, layout: Solution) -> float | None:
    """Return a lower bound for every layout on the run's mesh, or None, as for a nonlinear equation.

    The arguments are those of `bound_for`.
    """
    if convex.lower_bound is None:
        return None
    model, comm, fields = run.model, run.comm, run.fields()
    cases = model.stages.cases
    data, has_supg = cases[0].data, any(case.equation.stencil.has_supg for case in cases)
    outflows = [quantity for quantity in model.with_terms if anywhere(comm, quantity.first.functional.on_control)]
    direct = any(anywhere(comm, fields[quantity.key]) for quantity in outflows)
    if has_supg and direct:  # a field's direct contribution to an outflow says nothing about a ball's
        return None
    bound = _dual_bound(run, convex, 1.0) if net_can_enter_dirichlet(run) or has_supg or direct else convex.lower_bound
    if bound > layout.objective:  # a ball's quadrature may load a vertex a little more densely than the ball does
        density = layout.control.dat.data_ro * data.mass / np.where(data.coupling > 0, data.coupling, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            bound_ratios = np.nan_to_num(density / np.where(density > 0, *data.control_bounds[::-1]), posinf=0.0)
        if (density_factor := largest(comm, bound_ratios)) > 1:
            bound = _dual_bound(run, convex, density_factor)
    # A layout whose undershoot violates a bound gains at most the violation times the multipliers.
    prices = [model.data.mass @ np.abs(fields["multiplier"])]
    prices += [np.abs(fields[quantity.key]).sum() for quantity in model.point_limits]
    bound -= layout.state_violation * total(comm, sum(prices))
    return bound if np.isfinite(bound) else None


def _dual_bound(run: Run, convex: Solution, density_factor: float) -> float:
    """Return the Lagrangian's minimum over the loads of balls, for the best multiple of the relaxation's multipliers.

    A field cannot represent all those loads: they reach Dirichlet vertices, and SUPG weights them cell by cell. The
    control bounds are multiplied by `density_factor`. With several cases or time steps no bound is known, and the
    result is minus infinity.
    """
    if run.model.problem.has_stages:
        return -np.inf
    model, comm, problem = run.model, run.comm, run.model.problem
    u, coupling, beta, alpha = convex.control.dat.data_ro, model.data.coupling, run.model.beta, problem.alpha
    budget_price, net_price = max(convex.prices.get("budget", 0.0), 0.0), convex.prices.get("net", 0.0)
    full_adjoint = convex.adjoint.dat.data_ro + model.direct_switching(run.fields())
    weights, adjoint = _switching_samples(run, model.space.function(full_adjoint, "adjoint"))
    dual_is_scalable = all(term.dual_is_scalable for term in run.discrete.other_terms)
    if not (dual_is_scalable or alpha) and problem.budget is not None and np.isinf(problem.control_bounds).any():  # type: ignore[call-overload]
        budget_price = max(budget_price, largest(comm, np.abs(adjoint + net_price)) * ROUND_UP - beta)
    linear_part = total(comm, coupling @ (u * model.adjoint_at_controls(full_adjoint)))
    linear_part += budget_price * (problem.budget or 0.0) + net_price * (problem.net or 0.0)
    linear_part -= sum(report.value for report, goal in zip(convex.goals, problem.goals) if not goal.is_squares)
    low, high = (density_factor * float(bound) for bound in problem.control_bounds)  # type: ignore[arg-type]

    def bound(factor: float) -> float:
        switching, cost = factor * (adjoint + net_price), beta + factor * budget_price
        excess = -np.sign(switching) * np.maximum(np.abs(switching) - cost, 0)
        best = np.clip(excess / alpha if alpha else np.where(excess == 0, 0.0, np.copysign(np.inf, excess)), low, high)
        if anywhere(comm, np.isinf(best)):
            return -np.inf
        control_minimum = total(comm, weights @ (switching * best + cost * np.abs(best) + alpha / 2 * best**2))
        return (1 - (1 - factor) ** 2) * convex.tracking_error**2 / 2 - factor * linear_part + control_minimum

    left, right = 0.0 if dual_is_scalable else 1.0, 1.0
    for _ in range(SEARCH_STEPS):  # the bound is concave in the factor, and finite at 0
        first, second = (2 * left + right) / 3, (left + 2 * right) / 3
        left, right = (first, right) if bound(first) < bound(second) else (left, second)
    return max(
        bound(left) - abs(convex.gap or 0.0), -np.inf if run.discrete.linear_weight else beta * abs(problem.net or 0.0)
    )


def _switching_samples(run: Run, adjoint: fd.Function) -> tuple[Array, Array]:
    """Return quadrature weights on the control region, and the switching function at their points.

    The points are the vertices or, under SUPG, the corners of each cell.
    """
    forms, weights, values = run.model.first.forms, run.model.data.coupling, adjoint.dat.data_ro
    if forms.streamline is not None and run.model.equation.stencil.has_supg:
        corners = broken_space(forms.problem.mesh, 1, variant="equispaced")
        weights = integrate(forms.over_control(fd.TestFunction(corners)))
        values = fd.Function(corners).interpolate(adjoint + forms.streamline.supg_term(adjoint)).dat.data_ro
    return weights[weights > 0], values[weights > 0]
