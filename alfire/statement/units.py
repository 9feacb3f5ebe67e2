"""`Units`: the physics of a problem, and the units of its numbers. The solver never sees them."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from alfire.statement.dimensions import LENGTH, READING, STRENGTH, TIME, Dimension
from alfire.statement.settings import check_choice
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.unit_names import (
    Unit,
    converted,
    described,
    difference_unit,
    has_offset,
    parse_unit,
    registry,
    same_dimension,
    symbol,
)

SI_BASE = ("kg", "K", "A", "mol", "cd")  # these measure whatever a problem's own four units do not


class Physics(NamedTuple):
    """The words and the default units of a field of physics.

    Attributes:
        state, strength: the names of these quantities.
        adding, removing, device: the name of a device that only puts in, that only takes out, and of any other.
        state_unit, strength_unit: the default units, which may refer to the `length`, the `time` and the `state`.
    """

    state: str = "state"
    strength: str = "strength"
    adding: str = "device"
    removing: str = "device"
    device: str = "device"
    state_unit: str = ""
    strength_unit: str = ""


PHYSICS = {
    "heat": Physics("temperature", "power", "heater", "cooler", "device", "degC", "W"),
    "groundwater": Physics("head", "flow rate", "well", "well", "well", "{length}", "({length})^3/({time})"),
    "electric": Physics("potential", "current", "anode", "cathode", "electrode", "V", "A"),
    "transport": Physics(
        "concentration", "rate", "source", "sink", "device", "kg/({length})^3", "({state})*({length})^3/({time})"
    ),
}


class BaseUnits(NamedTuple):
    """The units from which all others follow. Those of the state and the strength are None if they are unknown.

    Attributes:
        physics: the stated physics, or the one that the state's and the strength's units belong to, or "".
        strength: the strength's unit as it was stated.
        lengths: by how many lengths that is divided: 1 for W/m, and 0 for W.
    """

    physics: str
    length: Unit
    time: Unit
    state: Unit | None
    strength: Unit | None
    lengths: int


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
    def state_bound(self) -> str:
        """How messages refer to a bound in `Problem.state_bounds`."""
        return f"a {self.words.state} bound"

    def moment(self, time: float) -> str:
        """Return a time as in "t = 30 s"."""
        return f"t = {self.text(time, TIME, 6)}"

    @property
    def absolute_zero(self) -> float:
        """The state's value at 0 K, or NaN if the state is no temperature."""
        is_heat = self.words is PHYSICS["heat"]
        return round(converted(0.0, parse_unit("K"), self.unit(READING)), 9) if is_heat else np.nan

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
        is_reading = state is not None and same_dimension(unit, state) and "delta" not in str(unit)
        return state if is_reading and (has_offset(state) or has_offset(unit)) else self.coherent(unit)

    def symbol(self, dimension: Dimension | None) -> str:
        """Return the printed unit of a dimension, such as "W/m", or "" if it is unknown."""
        return _symbol(self, dimension)

    def text(self, value: float, dimension: Dimension | None, digits: int = 4) -> str:
        """Return a value with its unit, such as "1.9 K"."""
        return f"{value:.{digits}g} {self.symbol(dimension)}".rstrip()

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


@cache
def _base_units(units: Units) -> BaseUnits:
    """Parse the stated units, check them against the physics, and fill in the defaults."""
    mistakes, stated = ErrorCollector(), {"length": "m", "time": "s"}
    with mistakes.at("physics"):
        if units.physics is not None:
            check_choice(units.physics, tuple(PHYSICS))
    for name in ("length", "time", "state", "strength"):
        with mistakes.at(f"units.{name}"):
            if text := getattr(units, name):
                _require(parse_unit(text), parse_unit(stated.get(name, text)))
                stated[name] = text
    mistakes.raise_any()
    length, time, state, strength = (
        parse_unit(stated[name]) if name in stated else None for name in ("length", "time", "state", "strength")
    )
    physics = units.physics or _recognised_physics(state, strength)
    if not physics:
        return BaseUnits("", length, time, state, strength, 0)
    default_state = PHYSICS[physics].state_unit.format(**stated)
    stated.setdefault("state", default_state)
    state, total = parse_unit(stated["state"]), parse_unit(PHYSICS[physics].strength_unit.format(**stated))
    total = _simplest(total, stated["time"])
    with mistakes.at("units.state"):
        if physics != "transport":  # a concentration may be a mass, an amount or a fraction for each volume
            _require(state, parse_unit(default_state))
    lengths = 0 if strength is None else _lengths_in(strength, total)
    with mistakes.at("units.strength"):
        if lengths is None:
            _require(strength, total)
    mistakes.raise_any()
    return BaseUnits(physics, length, time, state, total if strength is None else strength, lengths or 0)


def _simplest(rate: Unit, time: str) -> Unit:
    """Return a rate in its usual name, if it has one: mg/L times m^3/s is g/s."""
    usual = (parse_unit(f"{amount}/({time})") for amount in ("kg", "g", "mg", "mol", "mmol"))
    return next(
        (unit for unit in usual if same_dimension(unit, rate) and np.isclose(converted(1, unit, rate), 1)), rate
    )


def _require(unit: Unit, like: Unit) -> None:
    if not same_dimension(unit, like):
        raise InputError(f"is {described(unit)}, but must be like {described(like)}")


def _lengths_in(strength: Unit, total: Unit) -> int | None:
    """Return by how many lengths, 0 to 2, the unit of a `total` must be divided to give `strength`, or None."""
    return next((n for n in range(3) if same_dimension(strength, total / parse_unit("m") ** n)), None)


def _recognised_physics(state: Unit | None, strength: Unit | None) -> str:
    """Return the physics to which the units of a state and a strength belong, or "".

    A length alone need not be a head, so groundwater is recognised only with its strength.
    """
    for name, (state_unit, total) in {
        "heat": ("K", "W"),
        "electric": ("V", "A"),
        "groundwater": ("m", "m^3/s"),
    }.items():
        if state is not None and same_dimension(state, parse_unit(state_unit)):
            fits = name != "groundwater" if strength is None else _lengths_in(strength, parse_unit(total)) is not None
            return name * fits
    return ""
