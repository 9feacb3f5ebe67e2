"""The four units from which all of a problem's others follow."""

from functools import cache
from typing import NamedTuple

import numpy as np

from alfire.statement.physics import PHYSICS
from alfire.statement.settings import check_choice
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.unit_names import Unit, converted, described, parse_unit, same_dimension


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


@cache
def base_units(physics: str | None, **texts: str | None) -> BaseUnits:
    """Parse the stated length, time, state and strength, check them against the physics, and fill in the defaults."""
    mistakes, stated = ErrorCollector(), {"length": "m", "time": "s"}
    with mistakes.at("physics"):
        if physics is not None:
            check_choice(physics, tuple(PHYSICS))
    for name in ("length", "time", "state", "strength"):
        with mistakes.at(f"units.{name}"):
            if text := texts[name]:
                _require(parse_unit(text), parse_unit(stated.get(name, text)))
                stated[name] = text
    mistakes.raise_any()
    length, time, state, strength = (
        parse_unit(stated[name]) if name in stated else None for name in ("length", "time", "state", "strength")
    )
    physics = physics or _recognised_physics(state, strength)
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
            return name if fits else ""
    return ""
