"""Read and write the names of units, through Pint. Pint is imported on first use, so a run without units skips it."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

from alfire.support.errors import InputError

Unit: TypeAlias = Any  # a `pint.Unit`
MAX_LENGTH = 60  # characters, which is twice the longest unit that an engineer writes
# Words, single small exponents, operators and brackets. Pint evaluates the text, so `9^9^9` must not reach it.
WELL_FORMED = re.compile(r"(?:[^\W\d]\w*+|[°%²³¹⁻·()*/ ]|\^\(?-?\d(?:\.\d+)?\)?(?![\d^])|1(?=\s*/))+|1")
# Units of flow that hydrologists write, and that Pint lacks.
DEFINITIONS = ("gpm = gallon / minute", "gpd = gallon / day", "MGD = 1e6 * gpd = _ = mgd", "cfs = foot ** 3 / second")
# Spellings of temperature scales in logs. A lone C or F is meant as these far more often than as a coulomb or a farad.
DEGREES = re.compile(r"(?i:deg(?:rees?)?[ _.]?|[°º˚] ?)([CFcf])\b|^([CF])$")
LIGATURES = str.maketrans(
    {"\u2103": "°C", "\u2109": "°F", "\u33a1": "m²", "\u33a5": "m³"}
)  # as East Asian loggers write
WATTS = re.compile(r"\b(k?)w\b")  # in the wrong case. An "mw" may be a milliwatt or a megawatt, so it stays unknown.
MINUTES = re.compile(r"(?i)\bmins?\b")  # Pint reads "Min" and "Mins" as megainches
# Units that Pint finds in a common slip of the pen, with the advice for each.
SLIPS = {
    "millikelvin": "mK is a millikelvin, so for metres and kelvins write as in W/(m*K)",
    "coulomb": "within a unit C is a coulomb, so for degrees write degC",
    "farad": "within a unit F is a farad, so for degrees write degF",
}
SYMBOLS = {"delta_degree_Celsius": "K", "delta_degree_Fahrenheit": "°F", "day": "day", "liter": "L"}
NAMED_PRODUCTS = {"joule": {"watt": 1, "second": 1}, "siemens": {"ampere": 1, "volt": -1}}
SUPERSCRIPTS = str.maketrans("0123456789.", "⁰¹²³⁴⁵⁶⁷⁸⁹˙")


@dataclass(frozen=True)
class WantedUnit:
    """The unit to which measured data are to be converted.

    Attributes:
        unit: that unit.
        is_reading: whether the data are values of the state itself, and no differences.
    """

    unit: Unit
    is_reading: bool = False


@cache
def registry() -> Any:
    """Return the `pint.UnitRegistry` of all of alfire's units."""
    import pint

    units = pint.UnitRegistry()
    for definition in DEFINITIONS:
        units.define(definition)
    return units


@cache
def parse_unit(text: str) -> Unit:
    """Return the unit that a text names, such as "W/(m^2*K)", "m3/d" or "°C", or raise an InputError.

    Within a product or a quotient, a temperature's unit stands for a difference.
    """
    spelt = MINUTES.sub("min", text.strip().replace("**", "^").translate(LIGATURES))
    spelt = DEGREES.sub(lambda match: f"deg{(match[1] or match[2]).upper()}", spelt)
    spelt = re.sub(r"(?<=[^\W\d_])(-?[0-9])\b", r"^\1", spelt)
    if len(spelt) <= MAX_LENGTH and WELL_FORMED.fullmatch(spelt):
        for spelling in (spelt, WATTS.sub(r"\1W", spelt.lower())):
            try:
                return registry().parse_units(spelling)
            except Exception:  # Pint's tokeniser and evaluator pass on errors of many types
                continue
    raise InputError(f"{text!r:.{MAX_LENGTH}} is no unit; write one as in mm, degC, m^3/day or W/(m^2*K)")


def difference_unit(unit: Unit) -> Unit:
    """Return the unit of the difference between two values. It is `unit` itself, unless that has an offset, as °C."""
    return (registry().Quantity(1.0, unit) - registry().Quantity(0.0, unit)).units


def has_offset(unit: Unit) -> bool:
    """Return whether a unit is a temperature scale whose zero is not the absolute one."""
    return bool(difference_unit(unit) != unit)


def is_difference(unit: Unit) -> bool:
    """Return whether a unit has a degree that can only be a difference, as delta_degF is."""
    return any(name.startswith("delta_") for name in _powers(unit))


def _powers(unit: Unit) -> dict[str, float]:
    """Return the exponent of each of a unit's factors, by its name."""
    return dict(registry().Quantity(1.0, unit).unit_items())


def converted(value: Any, unit: Unit, wanted: Unit) -> Any:
    """Return a number or an array, given in `unit`, in the `wanted` unit of the same dimension."""
    return value if unit == wanted else registry().convert(value, unit, wanted)


def same_dimension(first: Unit, second: Unit) -> bool:
    return bool(first.dimensionality == second.dimensionality)


def symbol(unit: Unit) -> str:
    """Return a unit as it is printed, such as "W/(m² K)". A pure number gives ""."""
    powers = _powers(unit)
    for whole, parts in NAMED_PRODUCTS.items():
        if parts.items() <= powers.items():
            powers = {whole: 1} | {name: power for name, power in powers.items() if name not in parts}
    is_temperature = {name: "[temperature]" in registry().Unit(name).dimensionality for name in powers}
    above: list[str] = []
    below: list[str] = []
    for name in sorted(powers, key=is_temperature.__getitem__):
        exponent = f"{abs(powers[name]):g}".translate(SUPERSCRIPTS) * (abs(powers[name]) != 1)
        (above if powers[name] > 0 else below).append((SYMBOLS.get(name) or registry().get_symbol(name)) + exponent)
    denominator = f"({' '.join(below)})" if len(below) > 1 else "".join(below)
    return f"{' '.join(above) or '1'}/{denominator}" if below else " ".join(above)


def described(unit: Unit) -> str:
    """Return a unit with its dimension, for a message about a wrong one."""
    if unit.dimensionless:
        return "a pure number"
    return f"{symbol(unit)}, which is {str(unit.dimensionality).replace('[', '').replace(']', '').replace(' ** ', '^')}"


def spelling_hint(unit: Unit, needed: Unit) -> str:
    """Return advice, to follow a message, if a slip of the pen may have given `unit` in place of `needed`; else ""."""
    for name in (name for name in _powers(unit) if name in SLIPS):
        return f"; {SLIPS[name]}"
    if same_dimension(unit, needed * parse_unit("K") ** 2):
        return "; put all that divides in parentheses, as in W/(m^2*K)"
    return ""
