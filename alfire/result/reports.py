"""The records in which a Solution reports its limits, goals, probes, regions and balance, in the user's units."""

from dataclasses import dataclass

ROUNDING = 1e-5  # the default tolerance leaves violations up to this fraction of a quantity's values


@dataclass(frozen=True)
class Wording:
    """What a Solution's reports say beyond its numbers. Each text may be empty.

    Attributes:
        question: what the problem asks, as a sentence.
        outcome: the design's chief result, as a clause.
        objective_unit, control_unit: the units of the objective and of the control field, as they are printed.
        control_is_state: whether the control field, or every device, prescribes the state on a boundary.
        any_sets_state: whether any part of the control does, so that the effort is no total of strengths.
    """

    question: str = ""
    outcome: str = ""
    objective_unit: str = ""
    control_unit: str = ""
    control_is_state: bool = False
    any_sets_state: bool = False


@dataclass(frozen=True)
class Reading:
    """The values of a probe, or of the state on a named region. A vector quantity is measured by its length.

    Attributes:
        name: the name of the probe or the region.
        min: the minimum, over all cases and times.
        mean: the weighted mean.
        max: the maximum.
        estimated_min, estimated_mean, estimated_max: a probe's values corrected for the discretisation error. None
            without an estimate, or if the estimate does not hold for this probe.
        uncertainty: how far those may be from the true values. This is a guide, not a bound.
        unit: the values' unit as it is printed, or None.
    """

    name: str
    min: float
    mean: float
    max: float
    estimated_min: float | None = None
    estimated_mean: float | None = None
    estimated_max: float | None = None
    uncertainty: float | None = None
    unit: str | None = None


@dataclass(frozen=True)
class SolvedGoal:
    """The result for one goal.

    Attributes:
        name: the name of the goal.
        value: the goal's contribution to the objective.
        min: the minimum of the goal's quantity.
        mean: the weighted mean of the quantity.
        max: the maximum of the quantity.
        unit: the quantity's unit as it is printed, or None.
    """

    name: str
    value: float
    min: float
    mean: float
    max: float
    unit: str | None = None


@dataclass(frozen=True)
class SolvedLimit:
    """The result for one limit, or for the state bounds.

    Attributes:
        name: the name of the limit.
        min: the minimum of the limited quantity.
        max: the maximum of the limited quantity.
        margin: the smallest distance from a bound, which is negative if a bound is violated.
        price: the shadow price: by how much the objective improves if the limit is relaxed by one unit.
        estimated_margin: the margin corrected for the discretisation error, or None without an estimate that holds
            for this limit.
        case: the case in which the margin is smallest, or None without cases.
        time: the time at which the margin is smallest, or None for a steady problem.
        at: the point at which the margin is smallest, or None if no point applies.
        uncertainty: how far `estimated_margin` may be from the true margin. This is a guide, not a bound.
        lower, upper: the bounds where the margin is smallest. One that is infinite is None.
        value: the quantity there.
        holds: whether the limit is kept within the tolerance, on the mesh and by any estimate.
        scale: the typical size of the quantity's changes, to which that tolerance is relative.
        unit, margin_unit: the units of the quantity and of its margin as they are printed, or None.

    In a result that an early release saved, the attributes from `lower` on are None.
    """

    name: str
    min: float
    max: float
    margin: float
    price: float
    estimated_margin: float | None = None
    case: str | None = None
    time: float | None = None
    at: list[float] | None = None
    uncertainty: float | None = None
    lower: float | None = None
    upper: float | None = None
    value: float | None = None
    holds: bool | None = None
    scale: float | None = None
    unit: str | None = None
    margin_unit: str | None = None

    @property
    def is_kept(self) -> bool:
        """Whether the limit `holds`. If that was not recorded, its margin decides."""
        return self.margin >= -ROUNDING * max(abs(self.min), abs(self.max)) if self.holds is None else self.holds


@dataclass(frozen=True)
class Course:
    """The time series of a limit, a goal or a probe in one case.

    Attributes:
        name: the name of the limit, goal or probe.
        kind: "limit", "goal" or "probe".
        case: the name of the case, or None without cases.
        times: the ends of the time steps at which the quantity is evaluated.
        min: the minimum of the quantity at each time.
        mean: its mean at each time. Empty for a limit.
        max: its maximum at each time.
        margin: a limit's margin at each time. None for a goal or a probe.
    """

    name: str
    kind: str
    case: str | None
    times: list[float]
    min: list[float]
    mean: list[float]
    max: list[float]
    margin: list[float] | None = None


@dataclass(frozen=True)
class Flow:
    """One term in the balance of the conserved quantity, such as heat.

    Attributes:
        name: the name of the device or the boundary, or else the same as `kind`.
        kind: "source", "device", "control", "boundary", "reaction", "contact" or, in time, "stored". A contact has
            a term for what enters either side, and the two cancel.
        inflow: the amount that the term puts in, which is negative if it takes out. In time, the total over the whole
            time span. What is stored counts as taken out.
        case: the name of the case, or None without cases.
    """

    name: str
    kind: str
    inflow: float
    case: str | None = None


@dataclass(frozen=True)
class FittedParameter:
    """The result for one unknown of a fit, in the unit in which the problem file states it.

    Attributes:
        name: the name of the parameter.
        value: the fitted value.
        error: its standard error. None if the readings do not determine it, or the fit did not converge.
        unit: the unit as it is printed, or None.
    """

    name: str
    value: float
    error: float | None
    unit: str | None = None


@dataclass(frozen=True)
class Comparison:
    """The readings of one sensor in one case, beside the values of the fitted model.

    Attributes:
        at: the sensor's place.
        case: the name of the case, or None without cases.
        times: the time of each reading. Empty for a steady problem.
        readings: the measured values.
        model: the model's value for each of those.
    """

    at: list[float]
    case: str | None
    times: list[float]
    readings: list[float]
    model: list[float]
