"""The scale factors between the nondimensional problem and the user's units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    """The reference values of the nondimensionalisation: a value in the user's units is the solver's times its factor.

    Attributes:
        state: the factor of the state.
        control: the factor of the control.
        objective: the factor of the objective.
        volume: the sum of the state's lumped masses.
        control_volume: the sum of the control's lumped masses.
    """

    state: float = 1.0
    control: float = 1.0
    objective: float = 1.0
    volume: float = 1.0
    control_volume: float = 1.0

    @property
    def effort(self) -> float:
        """The factor of the control's L1 norm."""
        return self.control * self.control_volume

    @property
    def adjoint(self) -> float:
        """The factor of the adjoint."""
        return self.objective / self.effort

    @property
    def multiplier(self) -> float:
        """The factor of the state bounds' multiplier."""
        return self.objective / (self.state * self.volume)

    @property
    def alpha(self) -> float:
        """The factor of the Tikhonov parameter."""
        return self.adjoint / self.control

    @property
    def rho(self) -> float:
        """The factor of the penalty parameter."""
        return self.multiplier / self.state
