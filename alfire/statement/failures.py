"""Turns a problem's `failures` into cases, in each of which one device gives nothing."""

from dataclasses import replace

from alfire.statement.problem import Problem
from alfire.statement.stages import Case

ALL_WORKING = "all working"  # the name of the case without a failure, in a problem that has no cases of its own


def with_failure_cases(problem: Problem) -> Problem:
    """Return the problem with each of its cases followed by one for each device's failure, in place of `failures`."""
    if not problem.failures:
        return problem
    cases = []
    for case, name in zip(problem.cases or [Case()], problem.case_names or [ALL_WORKING]):
        devices = list(case.changes.get("devices", problem.devices))
        cases.append(replace(case, name=name))
        for number, device_name in enumerate(problem.device_names):
            with_failure = [
                replace(device, has_failed=True) if n == number else device for n, device in enumerate(devices)
            ]
            title = f"{name}, " * bool(problem.cases) + f"{device_name} fails"
            title += f" ({number + 1})" * (problem.device_names.count(device_name) > 1)
            cases.append(Case(title, {**case.changes, "devices": with_failure}, case.weight, failure_of=name))
    return replace(problem, cases=cases, failures=0)
