"""Adds the outcome of a fit to the Solution of its last simulation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alfire.result.amendments import with_termination
from alfire.result.reports import FittedParameter
from alfire.result.solution import Solution
from alfire.statement.dimensions import STATE
from alfire.studies.estimates import WARNING
from alfire.studies.fitting.descent import Iterate
from alfire.studies.fitting.readings import Readings
from alfire.studies.fitting.unknowns import Unknowns
from alfire.support.causes import Cause, Termination
from alfire.support.parallel import Array
from alfire.support.wording import listed


def with_fit(
    solution: Solution, unknowns: Unknowns, readings: Readings, best: Iterate | None, failure: Termination | None
) -> Solution:
    """Return the Solution with the fitted values in their stated units. A fit with a `failure` has no errors."""
    values, errors = unknowns.start if best is None else best.values, np.full(len(unknowns.names), np.nan)
    termination, warnings = failure or solution.internal.termination, []
    if best is not None and failure is None:
        errors = best.sensitivity.errors(best.residuals)
        warnings = [WARNING + text for text in _doubts(unknowns, best, errors)]
        if solution.status == "converged":
            misses = best.modelled - readings.measured
            sizes = (np.sqrt(np.mean(misses**2)), np.abs(misses).max())
            mean, worst = (solution.units.text(size, STATE, 3) for size in sizes)
            count = f"{len(misses)} reading{'s' * (len(misses) > 1)}"
            reason = f"the model misses the {count} by {mean} in the root mean square, and by {worst} at most"
            termination = Termination(Cause.FITTED, reason)
    parameters = [
        FittedParameter(
            name,
            float(stated.factor * value + stated.offset),
            None if np.isnan(error) else float(stated.factor * error),
            stated.symbol or None,
        )
        for name, stated, value, error in zip(unknowns.names, unknowns.stated, values, errors)
    ]
    return with_termination(
        solution,
        termination,
        parameters=parameters,
        comparisons=[] if best is None else readings.comparisons(best.modelled),
        sensors=readings.points.tolist(),
        warnings=[*warnings, *solution.warnings],
        wording=replace(solution.wording, question=f"Fit {listed(unknowns.names)} to the sensors' readings."),
    )


def _doubts(unknowns: Unknowns, best: Iterate, errors: Array) -> Iterator[str]:
    """Yield a sentence for each parameter, or group of them, that the readings do not determine well."""
    sensitivity = best.sensitivity

    def named(indices: Array) -> str:
        return listed([repr(unknowns.names[index]) for index in indices])

    if len(unfelt := np.flatnonzero(~sensitivity.is_felt)):
        pronoun = "it" if len(unfelt) == 1 else "them"
        yield f"no sensor feels {named(unfelt)}, so the readings give no value for {pronoun}"
    for group in sensitivity.confounded():
        yield (
            f"the readings cannot tell {named(group)} apart: other values of them fit as well. "
            "Fix one of them, or add readings of another kind"
        )
    for group in sensitivity.correlated():
        yield f"the readings can hardly tell {named(group)} apart: a change of one is nearly made up for by the rest"
    if len(vague := np.flatnonzero(unknowns.is_positive & (errors > best.values))):
        yield f"the readings hardly determine {named(vague)}: the standard error is above the value"
    if not sensitivity.spare_readings:
        yield "there are no standard errors, since the unknowns can match all readings; those need more readings"
