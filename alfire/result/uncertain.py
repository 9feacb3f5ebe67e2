"""Formats the estimates of limits and probes as "value +- uncertainty", for the terminal and the report."""

from collections.abc import Sequence
from math import floor, isfinite, log10

from alfire.result.reports import Reading, SolvedLimit

MAX_DIGITS = 7  # the significant digits of a value, as in the terminal's other columns
MARGIN_ROUNDING = 1e-9  # a margin is a difference, whose digits below this fraction of the quantity are rounding


def estimate_text(entry: SolvedLimit | Reading) -> str | None:
    """Return a limit's estimated margin, or a probe's estimated minimum, mean and maximum. None without an estimate."""
    values = (
        [entry.estimated_margin]
        if isinstance(entry, SolvedLimit)
        else [entry.estimated_min, entry.estimated_mean, entry.estimated_max]
    )
    known = [value for value in values if value is not None]
    uncertainty = entry.uncertainty
    if uncertainty is not None and isinstance(entry, SolvedLimit):
        uncertainty = max(uncertainty, MARGIN_ROUNDING * max(abs(entry.min), abs(entry.max)))
    return with_uncertainty(known, uncertainty) if known else None


def with_uncertainty(values: Sequence[float], uncertainty: float | None) -> str:
    """Return values, rounded at the second digit of their common uncertainty, and that. Equal values appear once.

    Where `MAX_DIGITS` rounds a value by more than its uncertainty, that rounding is shown as the uncertainty.
    """
    if uncertainty and all(map(isfinite, [*values, uncertainty])):
        last_place = floor(log10(max(map(abs, values)) or uncertainty)) + 1 - MAX_DIGITS
        uncertainty = max(uncertainty, 10.0**last_place / 2)
        values = [round(value, -max(floor(log10(uncertainty)) - 1, last_place)) for value in values]
    texts = [f"{value + 0.0:.{MAX_DIGITS}g}" for value in values]
    text = ", ".join(texts) if len(set(texts)) > 1 else texts[0]
    return text if uncertainty is None else f"{text} +- {float(f'{uncertainty:.2g}'):g}"
