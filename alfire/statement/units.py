"""`Units`: the physics of a problem, and the units of its numbers. The solver never sees them."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, reduce
from operator import mul
from typing import Any

import numpy as np

from alfire.statement.base_units import BaseUnits, base_units
from alfire.statement.dimensions import LENGTH, READING, STRENGTH, TIME, Dimension
from alfire.statement.physics import PHYSICS, Physics
from alfire.support.errors import InputError
from alfire.support.unit_names import (
    Unit,
    converted,
    difference_unit,
    has_offset,
    is_difference,
    parse_unit,
    registry,
    same_dimension,
    symbol,
)
from alfire.support.wording import with_unit

SI_BASE = ("kg", "K", "A", "mol", "cd")  # these measure whatever a problem's own four units do not
ROUNDING = 1e-6  # in degrees: a conversion may put absolute zero so far below itself


@dataclass(frozen=True)
class Units:
    """The physics of a problem, and the units of its plain numbers and its results, for `Problem(units=)`.

    All other units follow from the four that are named here. With no argument, a problem has no units, and the
    instance is false.

    Attributes:
        physics: "heat", "groundwater", "electric" or "transport". It gives the results their words, and the state and
            the strength their default units.
        length: the unit of the coordinates, by default "m".
        time: the unit of time, by default "s".
        state: the unit of the state, such as "degC", "K" or "ft".
        strength: the unit of a device's strength, such as "W". In a plane section that is for each unit of depth.
        includes_thickness: whether the coefficients of a 2D or 1D problem are integrated over the body's thickness or
            cross-section, as a transmissivity is, so that a strength is a true total. By default only those of
            groundwater are.
        dimension: internal. The dimension of the body, which `Problem` sets.

    Raises:
        InputError: if a unit is unknown, or has the wrong dimension.
    """

    physics: str | None = None
    _: KW_ONLY
    length: str | None = None
    time: str | None = None
    state: str | None = None
    strength: str | None = None
    includes_thickness: bool | None = None
    dimension: int = field(default=3, repr=False)

    def __post_init__(self) -> None:
        for name in ("physics", "length", "time", "state", "strength"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"units.{name}: must be a text, not {getattr(self, name)!r}")
        if self:
            _base_units(self)

    def __bool__(self) -> bool:
        return any((self.physics, self.length, self.time, self.state, self.strength))

    def convert(self, value: float, unit: str) -> float:
        """Return a value in the problem's unit of the same dimension, for use as a plain number.

        Args:
            value: the number to convert.
            unit: its unit, such as "W/(m*K)". A lone "degC", "degF" or "K" is a temperature; a difference between
                two has the unit "delta_degC" or "delta_degF".

        Raises:
            InputError: if the unit is unknown, or the problem has no units.
        """
        if not self:
            raise InputError("units: there are none to convert to; give the physics")
        return float(converted(value, parse_unit(unit), self.of_readings(parse_unit(unit))))

    @property
    def words(self) -> Physics:
        """The names of the state, the strength and the devices."""
        return PHYSICS.get(_base_units(self).physics, Physics()) if self else Physics()

    @property
    def is_heat(self) -> bool:
        """Whether the state is a temperature."""
        return self.words is PHYSICS["heat"]

    @property
    def state_bound(self) -> str:
        """How messages refer to a bound in `Problem.state_bounds`."""
        return f"a {self.words.state} bound"

    def moment(self, time: float) -> str:
        """Return a time as in "t = 30 s"."""
        return f"t = {self.text(time, TIME, 6)}"

    @property
    def absolute_zero(self) -> float:
        """The state's value at 0 K, or NaN if the state is no temperature."""
        return round(converted(0.0, parse_unit("K"), self.unit(READING)), 9) if self.is_heat else np.nan

    def check_readings(self, values: Iterable[float]) -> None:
        """Raise an InputError if the state is a temperature, and one of these values of it is below absolute zero."""
        for value in (value for value in values if self.is_below_absolute_zero(value)):
            zero = self.text(self.absolute_zero, READING, 5)
            raise InputError(f"is {self.text(value, READING, 5)}, which is below absolute zero, {zero}")

    def is_below_absolute_zero(self, values: Any) -> Any:
        """Return whether a value of the state, or each in an array, is a temperature that cannot be."""
        return values < self.absolute_zero - ROUNDING

    @property
    def lacking_dimensions(self) -> int:
        """For how many units of length a total is meant: 1 in a plane section, 2 in a 1D wall, and otherwise 0."""
        if self.includes_thickness is None and self.words is PHYSICS["groundwater"]:
            return max(2 - self.dimension, 0)
        return 0 if self.includes_thickness else 3 - self.dimension

    def of_body(self, dimension: int) -> "Units":
        """Return these units for a body of some dimension. Raise an InputError if the strength's does not suit it."""
        units = replace(self, dimension=min(dimension, 3))
        if self and (base := _base_units(self)).lengths not in (0, units.lacking_dimensions):
            total = symbol(base.strength * base.length**base.lengths)  # type: ignore[operator]
            raise InputError(f"units.strength: {self.strength} does not suit this {dimension}D body; {total} does")
        return units

    def unit(self, dimension: Dimension | None) -> Unit | None:
        """Return the unit of plain numbers of a dimension, or None if that is unknown."""
        if not self or dimension is None:
            return None
        base = _base_units(self)
        if dimension.is_reading:
            return base.state
        if (dimension.state and base.state is None) or (dimension.strength and base.strength is None):
            return None
        is_total = base.physics and not base.lengths
        lengths = dimension.length + dimension.volume * self.dimension
        factors: list[tuple[Unit, float]] = [
            (base.strength, dimension.strength),
            (base.state and difference_unit(base.state), dimension.state),
            (base.length, lengths - dimension.strength * self.lacking_dimensions * bool(is_total)),
            (base.time, dimension.time),
        ]
        return reduce(mul, (unit**power for unit, power in factors if power), registry().dimensionless)

    def coherent(self, unit: Unit) -> Unit:
        """Return the unit in which a plain number of the same dimension as `unit` is meant, as a difference."""
        base = _base_units(self)
        own = [base.length, base.time, base.state, base.strength and base.strength * base.length**base.lengths]
        candidates = [difference_unit(each) for each in own if each is not None] + list(map(parse_unit, SI_BASE))
        if same := [each for each in candidates if same_dimension(each, unit)]:
            return same[0]
        names = sorted({name for each in (*candidates, unit) for name in each.dimensionality})
        exponents = np.array([[each.dimensionality[name] for name in names] for each in (*candidates, unit)], float)
        ranks = [0, *(np.linalg.matrix_rank(exponents[: count + 1]) for count in range(len(candidates)))]
        independent = np.flatnonzero(np.diff(ranks))
        powers = np.linalg.lstsq(exponents[independent].T, exponents[-1])[0].round(9)
        found = reduce(
            mul, (candidates[i] ** float(p) for i, p in zip(independent, powers) if p), registry().dimensionless
        )
        return found if same_dimension(found, unit) else difference_unit(unit)

    @property
    def is_coherent(self) -> bool:
        """Whether each dimension has only one unit. A length has two if heads are in ft and places in m."""
        own = (self.unit(dimension) for dimension in (READING.difference, STRENGTH))
        return all(np.isclose(converted(1, unit, self.coherent(unit)), 1) for unit in own if unit is not None)

    def of_readings(self, unit: Unit) -> Unit:
        """Return the `coherent` unit, but for a temperature that is no difference the state's own scale."""
        state = self.unit(READING)
        is_reading = state is not None and same_dimension(unit, state) and not is_difference(unit)
        return state if is_reading and (has_offset(state) or has_offset(unit)) else self.coherent(unit)

    def symbol(self, dimension: Dimension | None) -> str:
        """Return the printed unit of a dimension, such as "W/m", or "" if it is unknown."""
        return _symbol(self, dimension)

    def text(self, value: float, dimension: Dimension | None, digits: int = 4) -> str:
        """Return a value with its unit, such as "1.9 K"."""
        return with_unit(value, self.symbol(dimension), digits)

    def heading(self, name: str, dimension: Dimension | None) -> str:
        """Return the heading of an axis or a column, such as "time (s)"."""
        return f"{name} ({unit})" if (unit := self.symbol(dimension)) else name

    @property
    def totals_remark(self) -> str:
        """The sentence that says what the totals of a plane section or a 1D wall are for, or ""."""
        if not (self and self.lacking_dimensions and _base_units(self).physics):
            return ""
        base, across = _base_units(self), "width" if self.dimension + self.lacking_dimensions < 3 else "depth"
        powers = registry().Quantity(1.0, base.strength).unit_items() if base.lengths else ()
        lengths = [parse_unit(name) for name, power in powers if power < 0]
        length = next((unit for unit in lengths if same_dimension(unit, base.length)), base.length)
        name = {"meter": "metre", "millimeter": "millimetre", "centimeter": "centimetre"}.get(str(length), str(length))
        each = f"{name} of {across}" if self.lacking_dimensions == 1 else f"square {name} of cross-section"
        return f"{self.words.strength}s and other totals are for each {each}"

    def record(self) -> dict[str, str | None]:
        """Return the physics, the four units in a form that Pint reads, and the `totals_remark`."""
        dimensions = {"length": LENGTH, "time": TIME, "state": READING, "strength": STRENGTH}
        units = {name: self.unit(dimension) for name, dimension in dimensions.items()}
        texts = {name: unit and f"{unit:~C}".replace("°", "deg").replace("**", "^") for name, unit in units.items()}
        return {"physics": _base_units(self).physics or None, **texts, "totals": self.totals_remark or None}


NO_UNITS = Units()


@cache
def _symbol(units: Units, dimension: Dimension | None) -> str:
    unit = units.unit(dimension)
    return "" if unit is None else symbol(unit)


def _base_units(units: Units) -> BaseUnits:
    return base_units(units.physics, length=units.length, time=units.time, state=units.state, strength=units.strength)
