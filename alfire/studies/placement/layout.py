"""A layout of balls, and what they share."""

from dataclasses import dataclass

from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.placement.site import DeviceBall
from alfire.support.parallel import Array

# A layout may break the limits by this share of the scale. The last solve mends that through the strengths.
NEARLY = 1e-4


@dataclass(frozen=True)
class DeviceKind:
    """What the balls share, at unit size. `apart` is the least distance of two centres.

    `sizing` is the price of a ball's greatest strength. The totals of the `control_intervals` are over the `effort`.
    """

    ball: DeviceBall
    apart: float
    bounds: tuple[float, float]
    beta: float
    alpha: float
    sizing: float
    control_intervals: ControlIntervals
    effort: float


@dataclass(frozen=True)
class Layout:
    """`strengths` has a row for each slot. `value` is the objective less a constant.

    `adjoint` is the Lagrangian's derivative in the load. `constants` are those of the insulated pieces.
    """

    centres: Array
    strengths: Array
    value: float
    misfit: float  # by how much a ball leaves the region or enters another
    violation: float
    adjoint: Array
    constants: Array

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.misfit > 0, self.violation * (self.violation > NEARLY), self.value
