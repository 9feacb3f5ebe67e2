"""The data of the placement search: a layout of balls, and the properties that all its balls share."""

from dataclasses import dataclass

from alfire.studies.placement.intervals import ControlIntervals
from alfire.studies.placement.site import DeviceBall
from alfire.support.parallel import Array

# A layout may violate the limits by this fraction of the state's scale. The final solve removes that violation by
# adjusting the strengths.
VIOLATION_TOLERANCE = 1e-4


@dataclass(frozen=True)
class DeviceKind:
    """The properties that all balls share. Strengths and costs are nondimensional.

    Attributes:
        ball: the radius and the quadrature rule.
        min_distance: the smallest allowed distance between two centres.
        bounds: the lower and the upper bound on a strength.
        beta, alpha: the weights of a strength's L1 cost and quadratic cost.
        sizing: the cost per unit of a ball's peak strength.
        control_intervals: the intervals' weights, and the limits on their totals in the user's units.
        effort: the unit of strength, which makes those limits nondimensional.
    """

    ball: DeviceBall
    min_distance: float
    bounds: tuple[float, float]
    beta: float
    alpha: float
    sizing: float
    control_intervals: ControlIntervals
    effort: float


@dataclass(frozen=True)
class Layout:
    """The positions and strengths of the balls, as evaluated on the surrogate model.

    Attributes:
        centres: a row of coordinates for each ball.
        strengths: a row for each control interval, and a column for each ball.
        value: the nondimensional objective without its constant term.
        misfit: the largest distance by which a ball leaves the region or comes too close to another.
        violation: the largest violation of a limit or a balance equation, relative to its scale.
        adjoint: the Lagrangian's derivative with respect to the load.
        constants: the state's free constant on each pure Neumann component.
    """

    centres: Array
    strengths: Array
    value: float
    misfit: float
    violation: float
    adjoint: Array
    constants: Array

    @property
    def rank(self) -> tuple[bool, float, float]:
        """The sort key, smallest for the best layout: by geometric fit, then feasibility, then the objective."""
        return self.misfit > 0, self.violation * (self.violation > VIOLATION_TOLERANCE), self.value
