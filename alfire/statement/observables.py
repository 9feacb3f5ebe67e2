"""The kinds of quantity that a goal, a limit or a probe can name with `of`.

To add a kind, subclass `Observable` and enter an instance in `OBSERVABLES`. Its derivative, the shape of its rows, its
means, prices and error estimate, and its use across cases and in time all follow from its expression.

The command line lists the kinds without Firedrake, so this module imports UFL only where it builds an expression.
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol


class Equation(Protocol):
    """What an observable may ask about the state equation."""

    @property
    def problem(self) -> Any:
        """The `Problem`, in the case that is being assembled."""

    def diffusion(self, state: Any) -> Any:
        """Return the diffusion coefficient at a state, in UFL."""


class Observable(ABC):
    """One kind of quantity: a function of the state.

    Attributes:
        is_vector: whether the expression has a component for each coordinate.
        is_total: whether the quantity is one number, the integral of the expression over a boundary.
        of_rate: whether the expression is given the state's time derivative in place of the state.
        from_residual: whether a total is the flow that the equation's residual gives, so that all flows balance.
    """

    is_vector = is_total = of_rate = from_residual = False

    @abstractmethod
    def expression(self, equation: Equation, state: Any) -> Any:
        """Return the quantity at a point, as a UFL expression of the `state`."""

    @property
    def has_initial_value(self) -> bool:
        """Whether the initial state alone determines it. A rate and a flow from the residual need a time step."""
        return not (self.of_rate or self.from_residual)


class State(Observable):
    """The state `s` itself."""

    def expression(self, equation: Equation, state: Any) -> Any:
        return state


class Gradient(Observable):
    """`grad s`."""

    is_vector = True

    def expression(self, equation: Equation, state: Any) -> Any:
        import ufl

        return ufl.grad(state)


class Flux(Gradient):
    """The diffusive flux `-diffusion grad s`."""

    def expression(self, equation: Equation, state: Any) -> Any:
        return -equation.diffusion(state) * super().expression(equation, state)


class Outflow(Observable):
    """The total that leaves through a boundary. `discretisation/quantities/outflow.py` takes it from the residual."""

    is_total = from_residual = True

    def expression(self, equation: Equation, state: Any) -> Any:
        """Return the diffusive flux along the outward normal."""
        import ufl

        return ufl.dot(Flux().expression(equation, state), ufl.FacetNormal(equation.problem.mesh))


class Rate(Observable):
    """`ds/dt`: the change of the state over a time step, divided by the step's length."""

    of_rate = True

    def expression(self, equation: Equation, state: Any) -> Any:
        return state


OBSERVABLES: dict[str, Observable] = {
    "state": State(),
    "gradient": Gradient(),
    "flux": Flux(),
    "outflow": Outflow(),
    "rate": Rate(),
}
