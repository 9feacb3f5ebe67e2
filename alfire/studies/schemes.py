"""Assembles a problem under its stated convection scheme, and under the upwind scheme to measure SUPG's undershoots."""

from dataclasses import replace

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.reuse import Reuse
from alfire.statement import refusals
from alfire.statement.equation import Operator
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.support.errors import InputError, NoRoom
from alfire.support.parallel import anywhere


def discretise(problem: Problem, settings: Settings, reuse: Reuse | None = None) -> Model:
    """Return the assembled problem. Raise an InputError if the memory is too small."""
    try:
        return Model(problem, settings, reuse)
    except NoRoom as error:
        raise InputError(f"the problem is too large for this machine: {error}") from None


def prepare_for_undershoots(model: Model) -> None:
    """Give a model its upwind counterpart, if SUPG is active and the state's values are limited.

    The call is collective, and does nothing if the model has a counterpart already, is a simulation, or has a
    `failure` or a `conflict`. `discretisation/undershoots.py` explains the undershoots.
    """
    if model.undershoots is not None or not any(case.forms.has_supg for case in model.stages.cases):
        return
    if model.problem.is_simulation or model.failure or model.conflict:
        return
    bounded = any(anywhere(model.comm, np.isfinite(bound)) for bound in model.data.state_bounds)
    if bounded or model.point_limits:
        if model.space.degree > 1:
            refusals.refuse(refusals.DEGREE_2, refusals.UNDERSHOOTS)
        model.allow_undershoots(discretise(model.problem.map_cases(_upwinded), model.settings))


def _upwinded(problem: Problem) -> Problem:
    """Return a single-case problem with the upwind scheme in place of SUPG."""
    operator = problem.operator
    if not isinstance(operator, Operator) or operator.scheme != "streamline":
        return problem
    return replace(problem, operator=replace(operator, stabilise="upwind"))
