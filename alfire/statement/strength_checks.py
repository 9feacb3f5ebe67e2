"""Checks what a problem says of its devices as a whole: sums of their strengths, patterns and failures."""

from numbers import Integral
from typing import Any

from alfire.statement import refusals
from alfire.statement.stages import MAX_CASES
from alfire.support.errors import ErrorCollector, InputError, suggestion


def check_strengths(problem: Any, mistakes: ErrorCollector) -> None:
    """Add the mistakes in `failures`, and in the references to devices. Each device and quantity must be valid."""
    names = problem.device_names
    for entry in (entry for kind in ("goal", "limit", "probe") for entry in problem.keyed(kind)):
        for name in (name for name in entry.devices or () if name not in names):
            mistakes.add(f"{entry.key}: devices", f"no device is named {name!r}{suggestion(name, names)}")
    for number, device in enumerate(problem.devices, 1):
        if device.pattern is not None and problem.time is None:
            mistakes.add(f"{device.key(number)}: pattern", "needs a span of `time`")
    with mistakes.at("failures"):
        _check_failures(problem)


def _check_failures(problem: Any) -> None:
    if not isinstance(problem.failures, Integral) or problem.failures not in (0, 1):
        raise InputError(f"must be 0 or 1, not {problem.failures!r}; state several failures as cases with `gain`")
    if not problem.failures:
        return
    if not problem.devices:
        raise InputError("needs devices")
    if problem.per_case and not problem.is_simulation:
        refusals.refuse(refusals.FAILURES, refusals.CONTROL_BY_CASE, "")
    if any(device.enters == "dirichlet" for device in problem.devices):
        refusals.refuse(refusals.FAILURES, refusals.DIRICHLET_CONTROL, "")
    if (count := max(len(problem.cases), 1) * (len(problem.devices) + 1)) > MAX_CASES:
        raise InputError(f"each device's failure in each case makes {count} cases, and the limit is {MAX_CASES}")
