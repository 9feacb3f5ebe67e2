"""Copies of a Solution with another verdict, or with its error estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Termination


def ended(solution: Solution, termination: Termination, **changes: Any) -> Solution:
    """Return the Solution with the status and the message of another `termination`, and with any other `changes`."""
    internal, cause = replace(solution.internal, termination=termination), termination.cause
    return replace(
        solution, status=cause.status, message=termination.message, cause=cause, internal=internal, **changes
    )


def with_estimate(solution: Solution, text: str, warning: str, **changes: Any) -> Solution:
    """Return the Solution with this `text` and this `warning` on its error, and with any other `changes`."""
    internal = replace(solution.internal, estimate_text=text, estimate_warning=warning)
    return replace(solution, estimate_message="; ".join(filter(None, [text, warning])), internal=internal, **changes)


def with_estimated_margins(solution: Solution, margins: Sequence[float]) -> Solution:
    """Return the Solution with these margins: first that of the state bounds, even if it has none, then the limits'."""
    first, *others = (
        row and replace(row, estimated_margin=float(margin))
        for row, margin in zip([solution.state_limit, *solution.limits], margins, strict=True)
    )
    return replace(solution, state_limit=first, limits=cast(list[SolvedLimit], others))


def all_limits(solution: Solution) -> list[SolvedLimit]:
    """Return a Solution's `limits`, after that of its state bounds if it has any."""
    return solution.limits if solution.state_limit is None else [solution.state_limit, *solution.limits]
