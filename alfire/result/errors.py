"""The exceptions that carry a Solution."""

from alfire.result.solution import Solution
from alfire.support.errors import AlfireError


class NotConverged(AlfireError):
    """The solve ended without an optimum. `solution` is its best iterate."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution


class Infeasible(NotConverged):
    """No control within its bounds can meet the state bounds."""
