"""Hands the costly parts of one model to the next, in a sweep over a parameter that does not change them."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from alfire.discretisation.space import Space
from alfire.discretisation.state_equation import StateEquation
from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.responses import Responses
from alfire.support.aliases import Mesh


class Reuse:
    """What the last model of a sweep leaves for the next. That model can no longer be solved afterwards.

    Everything else is assembled from the next problem, so its result does not depend on the values before it.

    Args:
        same_operator: whether the problems have the same coefficients, boundary laws and contacts.
        same_shapes: whether their devices have the same shapes and profiles.
        same_targets: whether they have the same target and goals.
    """

    def __init__(self, *, same_operator: bool, same_shapes: bool, same_targets: bool) -> None:
        self.same_operator, self.same_shapes, self.same_targets = same_operator, same_shapes, same_targets
        self._space: Space | None = None
        self._cases = deque[tuple[SteadyEquation | None, dict[str, Any]]]()
        self._whole: StateEquation | None = None
        self._responses: Responses | None = None

    def space_on(self, mesh: Mesh, degree: int) -> Space | None:
        """Return the last model's space, if it has this mesh and degree. Otherwise nothing is reused."""
        if self._space is not None and not (self._space.mesh is mesh and self._space.degree == degree):
            self._space, self._cases, self._whole, self._responses = None, deque(), None, None
        return self._space

    def take_case(self) -> tuple[SteadyEquation | None, dict[str, Any]]:
        """Return what the next case may reuse: an equation with its coefficients, and arguments for its `NodalData`."""
        return self._cases.popleft() if self._cases else (None, {})

    def exchange(self, cases: Sequence[SteadyEquation], whole: StateEquation, responses: Responses | None) -> None:
        """Give a new model the last one's factors and responses if they fit, and remember its parts. Collective.

        Args:
            cases: the steady equation of each of its cases.
            whole: its equation of all stages.
            responses: those of its devices, or None.
        """
        self._space, self._cases = cases[0].forms.space, deque()
        for equation in cases:
            parts: dict[str, Any] = {"loads": equation.data.loads} if self.same_shapes else {}
            parts |= {"trackings": equation.data.trackings} if self.same_targets else {}
            self._cases.append((equation if self.same_operator else None, parts))
        if not self.same_operator:
            return
        if self._whole is not None and whole.take_factors(self._whole) and responses and self._responses:
            responses.take_from(self._responses)
        self._whole, self._responses = whole, responses
        for equation in cases:
            equation.keeps_factors = equation.linear and equation.null_space is None
