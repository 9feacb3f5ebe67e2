"""Makes modified copies of a Solution, with another termination reason or with an error estimate."""

from collections.abc import Sequence
from dataclasses import replace
from math import isnan
from typing import Any, cast

from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Termination

NOTABLE_VIOLATION = 1e-3  # by the estimate, a limit is broken once it is passed by this fraction of its scale


def with_termination(solution: Solution, termination: Termination, **changes: Any) -> Solution:
    """Return a copy with the status, cause and message of `termination`, and with any other `changes` of fields."""
    internal, cause = replace(solution.internal, termination=termination), termination.cause
    return replace(
        solution, status=cause.status, message=termination.message, cause=cause, internal=internal, **changes
    )


def with_estimate(solution: Solution, text: str, warning: str, **changes: Any) -> Solution:
    """Return a copy whose `estimate_message` joins `text` and `warning`, and with any other `changes` of fields."""
    internal = replace(solution.internal, estimate_text=text, estimate_warning=warning)
    return replace(solution, estimate_message="; ".join(filter(None, [text, warning])), internal=internal, **changes)


def is_notable(relative_violation: float, accuracy: float | None) -> bool:
    """Return whether the estimate breaks a limit, which it passes by this fraction of the limit's scale."""
    return bool(relative_violation > max(NOTABLE_VIOLATION, accuracy or 0.0))


def with_estimated_margins(
    solution: Solution, margins: Sequence[float], uncertainties: Sequence[float], broken: Sequence[bool]
) -> Solution:
    """Return a copy in which each limit has its `estimated_margin` and its `uncertainty`, and may be `broken`.

    The arguments have an entry for the state bounds, even if there are none, followed by one for each of the `limits`.
    A limit whose uncertainty is NaN gets no estimate.
    """

    def estimated(row: SolvedLimit, margin: float, uncertainty: float, is_broken: bool) -> SolvedLimit:
        row = replace(row, holds=row.is_kept and not is_broken)
        return (
            row if isnan(uncertainty) else replace(row, estimated_margin=float(margin), uncertainty=float(uncertainty))
        )

    first, *others = (
        row and estimated(row, margin, uncertainty, is_broken)
        for row, margin, uncertainty, is_broken in zip(
            [solution.state_limit, *solution.limits], margins, uncertainties, broken, strict=True
        )
    )
    return replace(solution, state_limit=first, limits=cast(list[SolvedLimit], others))


def with_estimated_probes(
    solution: Solution, ranges: Sequence[Sequence[float]], uncertainties: Sequence[float]
) -> Solution:
    """Return a copy in which each probe has its estimated minimum, mean and maximum, unless its uncertainty is NaN."""
    names = "estimated_min", "estimated_mean", "estimated_max", "uncertainty"
    probes = [
        probe
        if isnan(uncertainty)
        else replace(probe, **dict[str, Any](zip(names, map(float, [*values, uncertainty]))))
        for probe, values, uncertainty in zip(solution.probes, ranges, uncertainties, strict=True)
    ]
    return replace(solution, probes=probes)
