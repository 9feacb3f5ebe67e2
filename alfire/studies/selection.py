"""A problem that chooses among its devices: that choice, and then the usual solve with those."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from alfire.core.controls import Rules
from alfire.discretisation.device_controls import DeviceControls
from alfire.result.amendments import ended
from alfire.result.solution import Solution
from alfire.studies.listener import SearchProgress
from alfire.studies.run import Run, petsc_options
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError
from alfire.support.parallel import Array, gathered, largest

# The search and the last solve share the allowed gap.
SEARCH_SHARE = 0.3
# The search and the last solve round differently, by up to this share of the objective's unit. That shows where the
# optimum is exactly 0 and allows no gap. It is the ten digits that the verdict asks of a state at most.
SEARCH_ROUNDING = 1e-10
# All the devices together may move the state by so many times what the problem asks for. A choice that is counted
# from their optimum would then be lost in its rounding, and is counted from rest instead.
FAR_FROM_REST = 100.0


def select(run: Run) -> tuple[Run, Callable[[Solution], Solution]]:
    """Solve `run`, which has all the devices. Returns the run with the chosen ones, and what its Solution must add.

    That can only take a verdict of "converged" away.
    """
    from alfire.solver.devices.program import DeviceProgram, is_linear
    from alfire.solver.devices.search import Search

    controls, tol = cast(DeviceControls, run.model.controls), run.settings.tol
    _check(controls, controls.rules(run.discrete.scaling))
    relaxed = run.solve()
    discrete, iterate, unit = run.discrete, run.verdict().iterate, run.discrete.scaling.objective
    rules = controls.rules(discrete.scaling)
    amounts = rules.amounts(gathered(run.comm, discrete.control.weights * iterate.u))
    if relaxed.status != "converged" or (
        rules.are_kept(amounts) and not (rules.fixed_costs * amounts)[~controls.always_on].any()
    ):
        return run, lambda solution: solution
    moved = largest(run.comm, np.abs(iterate.y - discrete.uncontrolled_state))
    far = is_linear(discrete) and moved > FAR_FROM_REST * discrete.demanded_change
    with petsc_options(run.settings):
        program = DeviceProgram(discrete, iterate, tol, SEARCH_SHARE, discrete.baseline() if far else None)
    least = -np.inf if relaxed.lower_bound is None else relaxed.lower_bound

    def report_progress() -> None:
        run.stop_on_signal()
        best = np.inf if search.best is None else unit * search.best.value
        run.listener.searching(SearchProgress(best, max(unit * search.bound, least), program.solves, "nodes"))

    search = Search(program, rules, run.settings.max_nodes, report_progress)
    search.run()
    chosen = (
        _strongest(amounts, controls.always_on, rules) if search.best is None else rules.amounts(search.best.unknowns)
    )
    last = Run(
        run.model, replace(run.settings, tol=(1 - 2 * SEARCH_SHARE) * tol), run.listener, controls.box_of(chosen), run
    )
    subject, bound = (
        f"{rules.count} of the {len(amounts)} devices" if rules.only_count else "devices",
        max(unit * search.bound, least),
    )

    def conclude(solution: Solution) -> Solution:
        termination = solution.internal.termination
        if solution.status == "infeasible":
            proved = search.bound == np.inf and discrete.equation.linear
            which = subject if rules.only_count else "devices that may be on together"
            text = f"no {which} {'were found that ' * (not proved)}keep the bounds"
            text += (
                f". If only the strongest ones may be on, which need not be those that come closest, {termination.text}"
            )
            return ended(
                solution, Termination(Cause.TOO_FEW if proved else Cause.NO_DESIGN, text), lower_bound=None, gap=None
            )
        if not discrete.equation.linear:
            remark = f"the {subject} were chosen on the linearised equation"
            return ended(solution, replace(termination, remarks=(*termination.remarks, remark)))
        gap = solution.objective - bound
        solution = replace(solution, lower_bound=bound, gap=gap)
        if solution.status != "converged":
            return solution
        allowed = last.allowed_error(solution.objective, tol)
        if abs(gap) <= max(allowed, SEARCH_ROUNDING * unit * search.proved):
            return solution
        termination = search.termination or Termination(Cause.STALLED, "some choices could not be solved")
        text = (
            f"{termination.reason}. These {subject} are the best found, and another choice may be better by {gap:.3g}"
        )
        return ended(solution, replace(termination, reason=text))

    return last, conclude


def _check(controls: DeviceControls, rules: Rules) -> None:
    always = np.flatnonzero(controls.always_on)
    if len(always) > rules.count:
        raise InputError(f"count: is {rules.count}, but the bounds of {len(always)} devices keep them on")
    if rules.clashes[np.ix_(always, always)].any():
        raise InputError("spacing: two devices whose bounds keep them on lie closer than that")


def _strongest(amounts: Array, always_on: Array, rules: Rules) -> Array:
    """The signs of a choice that keeps the rules, for want of one that keeps the limits."""
    chosen = np.zeros(len(amounts))
    for device in np.argsort(-np.abs(amounts) - 1e300 * always_on):
        if np.count_nonzero(chosen) < rules.count and not chosen[rules.clashes[device]].any():
            chosen[device] = np.sign(amounts[device]) or 1.0 * rules.only_count
    return chosen
