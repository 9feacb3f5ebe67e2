"""Selects the best subset of a problem's devices by branch and bound, and prepares the final solve with that subset."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from alfire.core.controls import SelectionRules
from alfire.discretisation.device_controls import DeviceControls
from alfire.result.amendments import with_termination
from alfire.result.solution import Solution
from alfire.studies.listener import SearchProgress
from alfire.studies.run import Run, petsc_options
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError
from alfire.support.parallel import Array, gathered, largest

# The search gets this fraction of the allowed gap. The final solve gets 1 minus twice this fraction.
SEARCH_SHARE = 0.3
# The search and the final solve round differently, by up to this fraction of the objective's scale. This matters where
# the optimum is exactly 0 and allows no gap. It matches the ten digits that the verdict demands of a state at most.
SEARCH_ROUNDING = 1e-10
# If the relaxed optimum moves the state by more than this multiple of the change that the goals and limits call for, a
# subset's objective would be lost to rounding in an expansion about that optimum. The search then expands about the
# baseline control instead.
FAR_FROM_BASELINE = 100.0


def select(run: Run) -> tuple[Run, Callable[[Solution], Solution]]:
    """Solve the relaxation with all devices, and search for the best subset that satisfies the selection rules.

    Returns:
        The run to solve next, which has only the selected devices, and a function that adds the search's lower bound
        and outcome to that run's Solution. The function can withdraw the status "converged", but never grants it.
        If the relaxation needs no search, or ends the study, the results are the given run and the identity.
    """
    from alfire.solver.devices.program import DeviceProgram, is_linear
    from alfire.solver.devices.search import Search
    from alfire.studies.rivals import Rivals

    controls, tol = cast(DeviceControls, run.model.controls), run.settings.tol
    _check_always_on(controls, controls.rules(run.discrete.scaling))
    relaxed = run.solve()
    discrete, iterate, unit = run.discrete, run.verdict().iterate, run.discrete.scaling.objective
    rules = controls.rules(discrete.scaling)
    amounts = rules.amounts(gathered(run.comm, discrete.control.weights * iterate.u))
    needs_search = not rules.are_satisfied(amounts) or (rules.fixed_costs * amounts)[~controls.always_on].any()
    # Nearly equal devices without bounds can cancel at huge strengths. A few of them are then easier than all.
    has_stalled = relaxed.cause == Cause.STALLED and is_linear(discrete)
    if not (needs_search and (relaxed.status == "converged" or has_stalled)):
        return run, lambda solution: solution
    if has_stalled:
        iterate = discrete.baseline()
    state_change = largest(run.comm, np.abs(iterate.y - discrete.uncontrolled_state))
    is_far = is_linear(discrete) and state_change > FAR_FROM_BASELINE * discrete.demanded_change
    with petsc_options(run.settings):
        program = DeviceProgram(discrete, iterate, tol, SEARCH_SHARE, discrete.baseline() if is_far else None)
    relaxed_bound = -np.inf if relaxed.lower_bound is None else relaxed.lower_bound

    def report_progress() -> None:
        run.stop_on_signal()
        best = np.inf if search.best is None else unit * search.best.value
        run.listener.searching(SearchProgress(best, max(unit * search.bound, relaxed_bound), program.solves, "nodes"))

    search = Search(program, rules, run.settings.max_nodes, report_progress)
    search.run()
    chosen = (
        _greedy_selection(amounts, controls.always_on, rules)
        if search.best is None
        else rules.amounts(search.best.unknowns)
    )
    rivals, fields = None, {} if discrete.equation.linear else run.fields()
    if not discrete.equation.linear:
        rivals = Rivals(run)
        best = rivals.best(chosen, fields)
        chosen, fields = best.signs, best.fields
    final_run = Run(
        run.model, replace(run.settings, tol=(1 - 2 * SEARCH_SHARE) * tol), run.listener, controls.box_of(chosen), run
    )
    final_run.start_from_design(fields)
    subject = f"{rules.count} of the {len(amounts)} devices" if rules.only_count else "devices"
    bound = max(unit * search.bound, relaxed_bound)

    def conclude(solution: Solution) -> Solution:
        """Return the final run's Solution with the bound, gap and termination that hold over all subsets."""
        termination = solution.internal.termination
        if solution.status == "infeasible":
            proved = search.bound == np.inf and discrete.equation.linear
            which = subject if rules.only_count else "devices that may be on together"
            text = f"no {which} {'were found that ' * (not proved)}keep the bounds"
            tried = "With the best of those that were tried" if rivals else "If only the strongest ones may be on"
            text += f". {tried}, which need not be those that come closest, {termination.text}"
            return with_termination(
                solution, Termination(Cause.TOO_FEW if proved else Cause.NO_DESIGN, text), lower_bound=None, gap=None
            )
        if rivals is not None:
            remark = (
                f"these {subject} are the best of {len(rivals.solved)} choices that were solved on the true equation"
            )
            if run.interrupted:
                termination = Termination(Cause.INTERRUPTED, "the search among the devices was interrupted")
            return with_termination(solution, replace(termination, remarks=(*termination.remarks, remark)))
        gap = solution.objective - bound
        solution = replace(solution, lower_bound=bound, gap=gap)
        if solution.status != "converged":
            return solution
        allowed = final_run.allowed_error(solution.objective, tol)
        if abs(gap) <= max(allowed, SEARCH_ROUNDING * unit * search.proved):
            return solution
        termination = search.termination or Termination(Cause.STALLED, "some choices could not be solved")
        text = (
            f"{termination.reason}. These {subject} are the best found, and another choice may be better by {gap:.3g}"
        )
        return with_termination(solution, replace(termination, reason=text))

    return final_run, conclude


def _check_always_on(controls: DeviceControls, rules: SelectionRules) -> None:
    """Raise an InputError if the devices whose bounds keep them on already violate the count or the spacing."""
    always = np.flatnonzero(controls.always_on)
    if len(always) > rules.count:
        raise InputError(f"count: is {rules.count}, but the bounds of {len(always)} devices keep them on")
    if rules.clashes[np.ix_(always, always)].any():
        raise InputError("spacing: two devices whose bounds keep them on lie closer than that")


def _greedy_selection(amounts: Array, always_on: Array, rules: SelectionRules) -> Array:
    """Greedily select the strongest devices that the rules allow, and return their signs, with 0 for off.

    This is the fallback when the search has found no subset that satisfies the limits.
    """
    chosen = np.zeros(len(amounts))
    for device in np.argsort(-np.abs(amounts) - 1e300 * always_on):  # the devices that must be on come first
        if np.count_nonzero(chosen) < rules.count and not chosen[rules.clashes[device]].any():
            chosen[device] = np.sign(amounts[device]) or 1.0 * rules.only_count
    return chosen
