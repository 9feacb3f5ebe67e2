"""Assembles a problem, under its own scheme for fast flow or under the monotone one."""

from dataclasses import replace

import numpy as np

from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.stages.staged import Staged
from alfire.discretisation.undershoots import limits_at_points
from alfire.statement.equation import Operator
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.support.errors import InputError, NoRoom
from alfire.support.parallel import anywhere


def discretise(problem: Problem, settings: Settings) -> Discretisation:
    """Return the assembled problem, with its stages if it has any. Raises InputError if the memory is too small."""
    # The paper's parameters and the tape's gradient belong to the mesh's own masses.
    stretched = settings.schedule == "fast" and settings.start == "interior"
    try:
        if problem.has_stages:
            return Staged(problem, settings.linear_solver, settings.prefix, needs_matrix=settings.schedule != "fast")
        return Discretisation(problem, settings.linear_solver, settings.prefix, stretched=stretched)
    except NoRoom as error:
        raise InputError(f"the problem is too large for this machine: {error}") from None


def prepare_for_undershoots(assembled: Discretisation, settings: Settings) -> None:
    """Give a problem its monotone counterpart, once, if SUPG acts and the state's values are limited."""
    cases = assembled.firsts if isinstance(assembled, Staged) else [assembled]
    if assembled.undershoots is not None or not any(case.forms.tilts for case in cases):
        return
    if assembled.problem._simulated or assembled.failure or assembled.conflict:
        return
    bounded = any(anywhere(assembled.comm, np.isfinite(bound)) for bound in assembled.data.state_bounds)
    if bounded or limits_at_points(assembled):
        assembled.allow_undershoots(discretise(assembled.problem.in_each_case(_upwinded), settings))


def _upwinded(problem: Problem) -> Problem:
    """Return a problem without cases under the upwind scheme."""
    operator = problem.operator
    if not isinstance(operator, Operator) or operator.scheme != "streamline":
        return problem
    return replace(problem, operator=replace(operator, stabilise="upwind"))
