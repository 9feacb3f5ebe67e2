"""Devices (actuators of fixed shape, which replace the control field) and point sensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np

from alfire.mesh import tags
from alfire.statement.clock import depends_on_time, is_number
from alfire.statement.dimensions import Dimension, of_strength
from alfire.statement.equation import coefficient
from alfire.statement.settings import check_choice, check_range
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Field, Mesh, Region, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Device:
    """An actuator of fixed shape with one unknown, its strength, which is the integral of its source density.

    Give the shape as `region`, as `boundary`, or as the ball of `radius` around `at`. With both `boundary` and `at`,
    the shape is the part of those facets within the ball. With `at` and `to`, it is a rod.
    In a time-dependent problem, `lower`, `upper` and `strength`
    may depend on `Time.t`. The arguments are validated by `Problem`, which raises `InputError`.

    Attributes:
        name: the name in results. The default is "device N".
        region: the cells on which the device acts: a cell tag, a name, a list of these, or a UFL condition.
        boundary: the facets on which the device acts: a facet tag, a name, or a list of these.
        at: the centre of the ball.
        radius: the radius of the ball. With 0, the device is a point source.
        profile: a weight function over the shape, uniform by default. The integral of its absolute value is normalised
            to 1.
        lower: the lower bound on the strength, or None for no bound.
        upper: the upper bound on the strength, or None for no bound.
        strength: a prescribed strength, or None to optimise the strength.
        cost: the factor on the problem's L1 weight `beta` in this device's cost.
        fixed_cost: the amount added to the objective if the device is on.
        least: the minimum absolute strength when the device is on.
        group: a label. Devices with the same label share one strength, and count as one device.
        enters: "neumann" for a source or a flux. With "dirichlet", the state on the device's facets equals the strength
            times the unnormalised profile.
        snap: facets, given in place of `boundary`. `at` moves to the nearest point of these facets, and the device is
            the patch around that point.
        ramp: the maximum change of the strength per unit time.
        to: the other end of a rod that begins at `at`, such as a cartridge heater or a well's screen. The rod is a
            cylinder of `radius`, or in 2D a strip. With the radius 0 it is a line.
        value: what the objective falls by for each unit of the strength, and of time. The sum is the *yield*.
        gain: the share of the strength that reaches the body. It may depend on `Time.t`.
        pattern: a function of `Time.t`. The device then has one strength for the whole span, which its bounds apply to,
            and gives that times the pattern.
        has_failed: internal. Whether the device gives nothing, in a case that `Problem.failures` has made.
        pattern_shape: internal. The pattern's mean over the present step, over its mean in the control interval.
        source_key: internal. The key of the problem file that defines the device, for error messages.
    """

    name: str | None = None
    region: Region = None
    boundary: Tags | None = None
    at: Sequence[float] | None = None
    radius: float = 0.0
    profile: Field | None = None
    lower: float | None = None
    upper: float | None = None
    strength: float | None = None
    cost: float = 1.0
    fixed_cost: float = 0.0
    least: float = 0.0
    group: str | int | None = None
    enters: str = "neumann"
    snap: Tags | None = None
    ramp: float | None = None
    to: Sequence[float] | None = None
    value: float = 0.0
    gain: float | Expression = 1.0
    pattern: Expression | None = None
    has_failed: bool = field(default=False, repr=False)
    pattern_shape: float | Expression = field(default=1.0, repr=False)
    source_key: str = field(default="", repr=False)

    @property
    def dimension(self) -> Dimension:
        """The dimension of the strength."""
        return of_strength(self.enters)

    def key(self, number: int) -> str:
        """Return the device's key in error messages. `number` is its position in the problem, counted from 1."""
        return self.source_key or f"device[{number}]"

    @property
    def wall(self) -> Tags | None:
        """The tags of the facets on which the device acts, or None for a device in the interior."""
        return self.boundary if self.snap is None else self.snap

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper bounds on the strength at the current time. Both equal a prescribed strength."""
        if self.strength is not None:
            return present_value(self.strength), present_value(self.strength)
        lower, upper = -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper
        return present_value(lower), present_value(upper)

    @property
    def present_gain(self) -> float:
        """The share of the strength that reaches the body at the current time."""
        return 0.0 if self.has_failed else present_value(self.gain)

    @property
    def is_optional(self) -> bool:
        """True if the bounds allow both a zero and a nonzero strength. Time-dependent bounds are assumed to."""
        if self.strength is not None:
            return False
        return depends_on_time([self.lower, self.upper]) or (self.bounds[0] <= 0 <= self.bounds[1] and any(self.bounds))

    def check(self, mesh: Mesh) -> None:
        """Validate the arguments against `mesh`, and raise an InputError that lists every mistake."""
        mistakes = ErrorCollector()
        if (self.region is None) == (self.boundary is None and self.at is None):
            mistakes.add("", "needs either a `region`, or `boundary` and/or `at`")
        tags.check_place(mesh, self.region, self.boundary, mistakes)
        with mistakes.at("at"):
            if self.at is not None:
                as_points([self.at], mesh)
        with mistakes.at("to"):
            if self.to is not None and (self.at is None or self.wall is not None):
                raise InputError("needs `at`, and a rod lies inside the part: it takes no `boundary` or `snap`")
            if self.to is not None and np.array_equal(*as_points([self.at, self.to], mesh)):
                raise InputError("is the same point as `at`, so the rod has no length")
        with mistakes.at("radius"):
            if check_range(self.radius, 0, closed=True) and self.at is None:
                raise InputError("needs `at`")
        with mistakes.at("profile"):
            if self.profile is not None:
                coefficient(mesh, self.profile)
        with mistakes.at("snap"):
            if self.snap is not None and (self.at is None or self.boundary is not None):
                raise InputError("needs `at`, and takes the place of `boundary`")
            if self.snap is not None:
                tags.resolve(mesh, "facet", self.snap)
        with mistakes.at("enters"):
            check_choice(self.enters, ("neumann", "dirichlet"))
            if self.enters == "dirichlet" and self.wall is None:
                raise InputError('"dirichlet" needs a `boundary`, on which the strength is the state\'s value')
        if not isinstance(self.group, str | Integral | None):
            mistakes.add("group", "must be a text or a whole number")
        self._check_numbers(mistakes)
        mistakes.raise_any()

    def _check_numbers(self, mistakes: ErrorCollector) -> None:
        """Add the mistakes in the costs, bounds, ramp and prescribed strength to `mistakes`."""
        earlier_mistakes = len(mistakes.messages)
        for name in ("cost", "fixed_cost", "least", *["ramp"] * (self.ramp is not None)):
            with mistakes.at(name):
                check_range(getattr(self, name), 0, closed=True)
        if not (isinstance(self.value, Real) and math.isfinite(self.value)):
            mistakes.add("value", f"must be a finite number, not {self.value!r}")
        for name in ("gain", *["pattern"] * (self.pattern is not None)):
            if not (is_number(given := getattr(self, name)) and math.isfinite(present_value(given))):
                mistakes.add(name, "must be a finite number, or a function of t")
        if self.pattern is not None and depends_on_time([self.lower, self.upper, self.strength]):
            mistakes.add("pattern", "leaves one strength for the whole span, so that and its bounds cannot depend on t")
        if not all(bound is None or is_number(bound) for bound in (self.lower, self.upper)):
            mistakes.add("lower, upper", "must be numbers")
        if self.strength is not None and not (is_number(self.strength) and math.isfinite(present_value(self.strength))):
            mistakes.add("strength", f"must be a finite number, not {self.strength!r}")
        if len(mistakes.messages) > earlier_mistakes:
            return
        low, high = replace(self, strength=None).bounds
        if not low <= high or np.inf in (low, -high):
            mistakes.add("lower, upper", f"no strength lies between {low:g} and {high:g}")
        elif self.strength is not None and not low <= self.bounds[0] <= high:
            mistakes.add("strength", f"{self.bounds[0]:g} does not lie between {low:g} and {high:g}")
        elif 0 < (largest := max(map(abs, self.bounds))) < self.least:
            mistakes.add("least", f"is {self.least:g}, but the strength's modulus is at most {largest:g}")


@dataclass(frozen=True, eq=False)
class Sensors:
    """Point measurements, which add `1/2 sum(weights (state(points) - readings)^2)` to the objective.

    The arguments are validated by `Problem`, which raises `InputError`.

    Attributes:
        points: the positions, of shape (sensors, dimension). In 1D, a flat list is accepted too.
        readings: the measured value of the state at each point.
        weights: a weight for each point, or one for all. Weights are at least 0, and not all 0.
        times: for `fit`, the time of each reading. A point may then be listed many times.
        cases: for `fit`, the name of each reading's case. With "", the reading counts in all cases.
    """

    points: Sequence[Sequence[float]] | Array
    readings: Sequence[float] | Array
    weights: Sequence[float] | Array | float = 1.0
    times: Sequence[float] | Array | None = field(default=None, kw_only=True)
    cases: Sequence[str] | None = field(default=None, kw_only=True)

    @property
    def are_only_for_fit(self) -> bool:
        """True if the readings have times or cases, so that they are no term of the objective."""
        return self.times is not None or self.cases is not None

    def arrays(self, mesh: Mesh) -> tuple[Array, Array, Array]:
        """Return the points, readings and weights as arrays with one row per sensor.

        Raises:
            InputError: if the shapes do not match each other or the dimension of `mesh`, or a value is not valid.
        """
        points = as_points(self.points, mesh)
        try:
            readings, weights = (
                np.broadcast_to(np.asarray(v, float), len(points)) for v in (self.readings, self.weights)
            )
        except (ValueError, TypeError):
            raise InputError(f"needs one reading and one weight for each of its {len(points)} points") from None
        if not (np.isfinite([readings, weights]).all() and weights.min() >= 0 and weights.any()):
            raise InputError("readings must be finite, and weights finite, at least 0 and not all 0")
        for name, kinds in (("times", "iuf"), ("cases", "U")):
            given = np.asarray(getattr(self, name))
            is_valid = given.shape == (len(points),) and given.dtype.kind in kinds and (given == given).all()
            if getattr(self, name) is not None and not is_valid:
                raise InputError(f"{name}: needs one for each of the {len(points)} points")
        return points, readings, weights


def group_of(devices: Sequence[Device], number: int) -> list[int]:
    """Return the indices of all devices that share their strength with `devices[number]`, itself included."""
    if (group := devices[number].group) is None:
        return [number]
    return [index for index, other in enumerate(devices) if other.group is not None and str(other.group) == str(group)]


def as_points(values: object, mesh: Mesh) -> Array:
    """Return `values` as a finite array of shape (points, dimension), or raise an InputError."""
    d = mesh.geometric_dimension
    try:
        points = np.asarray(values, float)
        points = points[:, None] if d == 1 and points.ndim == 1 else points
    except (ValueError, TypeError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != d or not len(points) or not np.isfinite(points).all():
        raise InputError(f"a point must have {d} finite coordinate(s)")
    return points
