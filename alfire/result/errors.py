"""The exceptions that carry a Solution."""

from alfire.result.solution import Solution
from alfire.support.errors import AlfireError


class NotConverged(AlfireError):
    """The solve ended without an optimum, for example at a step limit, a stall or a signal.

    Attributes:
        solution: the best iterate. Its `cause` and `message` say why the solve ended.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution


class Infeasible(NotConverged):
    """No control within its bounds can satisfy the state bounds and the limits.

    Attributes:
        solution: the best iterate. Its `conflict` names the limits that cannot be met together.
    """
