"""Hands the costly parts of one model to the next, in a sweep over a parameter that does not change them."""

from collections.abc import Sequence

from alfire.discretisation.loads import Loads
from alfire.discretisation.space import Space
from alfire.discretisation.steady_equation import SteadyEquation
from alfire.linalg.responses import Responses
from alfire.support.aliases import Mesh


class Reuse:
    """What the last model of a sweep leaves for the next. That model can no longer be solved afterwards.

    Everything else is assembled from the next problem, so its result does not depend on the values before it.

    Args:
        same_operator: whether the problems have the same coefficients, boundary laws and contacts.
        same_shapes: whether their devices have the same shapes and profiles.
    """

    def __init__(self, *, same_operator: bool = False, same_shapes: bool = False) -> None:
        self.same_operator, self.same_shapes = same_operator, same_shapes
        self._space: Space | None = None
        self._equations: list[SteadyEquation] = []
        self._loads: list[Loads] = []
        self._responses: Responses | None = None

    def space_on(self, mesh: Mesh, degree: int) -> Space | None:
        """Return the last model's space, if it has this mesh and degree. Otherwise nothing is reused."""
        if self._space is not None and not (self._space.mesh is mesh and self._space.degree == degree):
            self._space, self._equations, self._loads, self._responses = None, [], [], None
        return self._space

    def take_case(self) -> tuple[SteadyEquation | None, Loads | None]:
        """Return the equation and the devices' loads of the next case, each if it may be reused."""
        return self._equations.pop(0) if self._equations else None, self._loads.pop(0) if self._loads else None

    def exchange(self, equations: Sequence[SteadyEquation], responses: Responses | None) -> None:
        """Give a new model's `responses` those of the last if they are equal, and remember the new parts. Collective.

        `equations` has the equation of each of its cases.
        """
        self._space = equations[0].forms.space
        self._loads = [equation.data.loads for equation in equations] * self.same_shapes
        if self.same_operator:
            if responses is not None and self._responses is not None:
                responses.take_from(self._responses)
            self._equations, self._responses = list(equations), responses
            for equation in equations:
                equation.keeps_factors = equation.linear and equation.null_space is None
