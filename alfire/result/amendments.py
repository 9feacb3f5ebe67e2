"""Makes modified copies of a Solution, with another termination reason or with an error estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from alfire.result.reports import SolvedLimit
from alfire.result.solution import Solution
from alfire.support.causes import Termination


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


def with_estimated_margins(solution: Solution, margins: Sequence[float]) -> Solution:
    """Return a copy in which each limit has its `estimated_margin`.

    `margins` has an entry for the state bounds, even if there are none, followed by one for each of the `limits`.
    """
    first, *others = (
        row and replace(row, estimated_margin=float(margin))
        for row, margin in zip([solution.state_limit, *solution.limits], margins, strict=True)
    )
    return replace(solution, state_limit=first, limits=cast(list[SolvedLimit], others))


def all_limits(solution: Solution) -> list[SolvedLimit]:
    """Return a Solution's `limits`, preceded by its `state_limit` if it has one."""
    return solution.limits if solution.state_limit is None else [solution.state_limit, *solution.limits]
