"""Between unit size and the user's units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    """What 1 in the discrete problem is in the user's. `volume` and `control_volume` are sums of lumped masses."""

    state: float = 1.0
    control: float = 1.0
    objective: float = 1.0
    volume: float = 1.0
    control_volume: float = 1.0

    @property
    def effort(self) -> float:
        return self.control * self.control_volume

    @property
    def adjoint(self) -> float:
        return self.objective / self.effort

    @property
    def multiplier(self) -> float:
        return self.objective / (self.state * self.volume)

    @property
    def alpha(self) -> float:
        return self.adjoint / self.control

    @property
    def rho(self) -> float:
        return self.multiplier / self.state
