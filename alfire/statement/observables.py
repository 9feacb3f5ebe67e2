"""The observables (state, gradient, flux, ...) that a goal, a limit or a probe can select with `of`.

To add an observable, subclass `Observable` and register an instance in `OBSERVABLES`. Its derivative, constraint rows,
means, shadow prices, error estimate, and handling across load cases and in time are all derived from its expression.

The command line lists the observables without Firedrake, so UFL is imported only where an expression is built.
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from alfire.statement.dimensions import FLUX, LENGTH, READING, STATE, STRENGTH, TIME, Dimension


class Equation(Protocol):
    """The part of the state equation's interface that an observable may use."""

    @property
    def problem(self) -> Any:
        """The `Problem` of the load case that is being assembled."""

    def diffusion(self, state: Any) -> Any:
        """Return the diffusion coefficient at a state, in UFL."""


class Observable(ABC):
    """A function of the state that can be optimised, constrained or reported.

    Attributes:
        is_vector: whether the expression has a component for each coordinate.
        is_total: whether the quantity is one number, such as the expression's integral over a boundary.
        of_rate: whether the expression is given the state's time derivative in place of the state.
        from_residual: whether the integral is computed from the equation's residual, which makes all fluxes balance.
        of_strengths: whether the quantity is a sum of the control's strengths, in which the state has no part.
        dimension: that of its values, from which their unit follows. None if they are to have no unit.
    """

    is_vector = is_total = of_rate = from_residual = of_strengths = False
    dimension: Dimension | None = None

    @abstractmethod
    def expression(self, equation: Equation, state: Any) -> Any:
        """Return the quantity at a point, as a UFL expression of the `state`."""

    @property
    def has_initial_value(self) -> bool:
        """True if the initial state alone determines the value. A rate, an outflow or a strength needs a step."""
        return not (self.of_rate or self.from_residual or self.of_strengths)


class State(Observable):
    """The state `s` itself."""

    dimension = READING

    def expression(self, equation: Equation, state: Any) -> Any:
        return state


class Gradient(Observable):
    """The gradient `grad s` of the state."""

    is_vector, dimension = True, STATE / LENGTH

    def expression(self, equation: Equation, state: Any) -> Any:
        import ufl

        return ufl.grad(state)


class Flux(Gradient):
    """The diffusive flux `-diffusion grad s`."""

    dimension = FLUX

    def expression(self, equation: Equation, state: Any) -> Any:
        return -equation.diffusion(state) * super().expression(equation, state)


class Outflow(Observable):
    """The total flux out through a boundary. `discretisation/quantities/outflow.py` computes it from the residual."""

    is_total = from_residual = True
    dimension = STRENGTH

    def expression(self, equation: Equation, state: Any) -> Any:
        """Return the diffusive flux along the outward normal."""
        import ufl

        return ufl.dot(Flux().expression(equation, state), ufl.FacetNormal(equation.problem.mesh))


class Rate(Observable):
    """The time derivative `ds/dt`, as the difference quotient of the state over a time step."""

    of_rate, dimension = True, STATE / TIME

    def expression(self, equation: Equation, state: Any) -> Any:
        return state


class Strength(Observable):
    """The sum of some devices' strengths, or the integral of a control field."""

    is_total = of_strengths = True
    dimension = STRENGTH

    def expression(self, equation: Equation, state: Any) -> Any:
        return 0 * state


OBSERVABLES: dict[str, Observable] = {
    "state": State(),
    "gradient": Gradient(),
    "flux": Flux(),
    "outflow": Outflow(),
    "rate": Rate(),
    "strength": Strength(),
}
