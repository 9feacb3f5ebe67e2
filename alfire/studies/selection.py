"""A problem with a `count`: the choice of its devices, and then the usual solve with those."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alfire.result.solution import Solution
from alfire.solver.verdict import allowed_gap
from alfire.studies.listener import Standing
from alfire.studies.run import Run, petsc_options
from alfire.support.errors import InputError

# The search and the last solve share the allowed gap.
SEARCH_SHARE = 0.3


def select(run: Run) -> tuple[Run, Callable[[Solution], Solution]]:
    """Solve `run`, which has all the devices. Returns the run with the chosen ones, and what its Solution must add.

    That can only take a verdict of "converged" away.
    """
    from alfire.solver.choice.program import Program
    from alfire.solver.choice.search import Search

    assembled, count, tol = run.assembled, run.assembled.problem.count, run.settings.tol
    assert count is not None
    if (always := np.count_nonzero(assembled.extras.rest)) > count:
        raise InputError(f"count: is {count}, but the bounds of {always} devices keep them on")
    relaxed = run.solve()
    if relaxed.status != "converged" or len(relaxed.actuators) <= count:
        return run, lambda solution: solution
    discrete, iterate, unit = run.discrete, run.loop.verdict().iterate, run.discrete.units.objective
    tolerance, gap = (
        SEARCH_SHARE * tol * discrete.state_scale(iterate.y),
        SEARCH_SHARE * allowed_gap(discrete, iterate, tol),
    )
    with petsc_options(run.settings):
        program = Program(discrete, assembled.responses, iterate, tolerance, gap)
    least = -np.inf if relaxed.lower_bound is None else relaxed.lower_bound

    def pulse() -> None:
        run.stop_on_signal()
        best = np.inf if search.best is None else unit * search.best.value
        run.listener.searching(Standing(best, max(unit * search.bound, least), program.solves, "nodes"))

    search = Search(program, count, gap, run.settings.max_nodes, pulse)
    search.run()
    strengths = np.array([device.strength for device in relaxed.devices])
    kept = np.argsort(-np.abs(strengths) - 1e300 * (assembled.extras.rest != 0))[:count]
    chosen = np.isin(np.arange(len(strengths)), kept) if search.best is None else search.best.strengths != 0
    last = run.successor(replace(run.settings, tol=(1 - 2 * SEARCH_SHARE) * tol), ~chosen)

    def conclude(solution: Solution) -> Solution:
        subject, bound = (
            f"{count} of the {len(chosen)} devices",
            max(unit * search.bound, least),
        )
        if solution.status == "infeasible":
            proved = search.bound == np.inf and discrete.equation.linear
            lead = (
                f"infeasible: no {subject} keep the bounds"
                if proved
                else f"not converged: no {subject} were found that keep the bounds"
            )
            detail = f"{lead}. With the strongest ones, {solution.message.removeprefix('infeasible: ')}"
            return replace(
                solution, status="infeasible" if proved else "not_converged", message=detail, lower_bound=None, gap=None
            )
        if not discrete.equation.linear:
            return replace(
                solution, message=f"{solution.message}; the {subject} were chosen on the linearised equation"
            )
        gap = solution.objective - bound
        solution = replace(solution, lower_bound=bound, gap=gap)
        if solution.status != "converged" or abs(gap) <= last.allowed_error(solution.objective, tol):
            return solution
        cause = search.cause or "some choices could not be solved"
        text = (
            f"not converged: {cause}. These {subject} are the best found, and another choice may be better by {gap:.3g}"
        )
        return replace(solution, status="not_converged", message=text)

    return last, conclude
