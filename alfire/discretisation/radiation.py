"""Detects radiation terms in the state equation, so that no solution below absolute zero is accepted."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Power, ScalarValue, Sum
from ufl.corealg.traversal import unique_pre_traversal

from alfire.mesh import tags
from alfire.statement.equation import STATE, Condition, Dirichlet, Robin, coefficient, has_state
from alfire.support.aliases import Expression, Mesh

# Temperatures in this range are rare in kelvin and common in Celsius. Lower ones suggest outer space, or no units.
CELSIUS_RANGE = (5.0, 150.0)
SAMPLE_STATES = 300.0 * np.arange(1, 7)  # the states at which a boundary's heat loss is tested for being a quartic
QUARTIC_TOLERANCE = 1e-9  # a finite difference below this fraction of the largest sampled loss counts as 0
ZERO_DECIMALS = 6  # the absolute zero from finite differences is rounded to this many decimals, to remove their noise


class Radiation:
    """The radiation terms of a weak form.

    A boundary radiates if its condition has a fourth power of the state, and a cell if it has a difference of two
    fourth powers. With the absolute temperature `T`, an equation in `T^4` has a second, negative root, and no root for
    a large sink. So `T^4` is replaced by the monotone `T |T|^3`, which gives each control one state.

    Attributes:
        form: the given form with that replacement.
        zero: the value of the state at absolute zero, or None if nothing radiates.
        places: a linear form whose entries are positive at the radiating vertices.
        surroundings: the absolute ambient temperatures, as far as they can be read from the form.
    """

    def __init__(self, form: ufl.Form, state: Expression, conditions: Sequence[Condition], mesh: Mesh) -> None:
        self.state, (test,) = state, form.arguments()
        self.zero: float | None = None
        self.places: ufl.Form | int = 0
        self.surroundings: list[float] = []
        parts = []
        for part in form.integrals():
            if powers := self._find_fourth_powers(part.integrand(), on_wall=part.integral_type() != "cell"):
                signed = {power: power.ufl_operands[0] * abs(power.ufl_operands[0]) ** 3 for power in powers}
                part = part.reconstruct(ufl.replace(part.integrand(), signed))
                self.places += ufl.Form(
                    [part.reconstruct(ufl.avg(test) if "interior" in part.integral_type() else test)]
                )
            parts.append(part)
        self.form = form if self.zero is None else ufl.Form(parts)
        for condition in conditions:
            if not isinstance(condition, Dirichlet) and (zero := _quartic_zero(condition, mesh)) is not None:
                self.zero = zero if self.zero is None else self.zero
                self.places += tags.over_facets(mesh, condition.on, test)

    def _find_fourth_powers(self, integrand: Expression, *, on_wall: bool) -> list[Expression]:
        """Return the radiation terms `(a state + b)^4` of an integrand, and record `zero` and `surroundings`."""
        nodes, powers = list(unique_pre_traversal(integrand)), []
        for power in (node for node in nodes if isinstance(node, Power) and _constant_value(node.ufl_operands[1]) == 4):
            base = power.ufl_operands[0]
            if list(extract_coefficients(base)) != [self.state]:
                continue
            at_0, at_1, at_2 = (
                _constant_value(ufl.replace(base, {self.state: ufl.as_ufl(s)})) for s in (0.0, 1.0, 2.0)
            )
            # Accept an absolute temperature in any unit, but not an excess temperature, as in a boiling correlation.
            if not (at_1 > at_0 >= 0 and np.isclose(at_2 - at_1, at_1 - at_0)):
                continue
            ambient = [-_constant_value(other) for other in _terms_added_to(nodes, power)]
            ambient = [other**0.25 / (at_1 - at_0) for other in ambient if other > 0]
            if on_wall or ambient:
                self.zero = 0.0 - at_0 / (at_1 - at_0)
                self.surroundings += ambient
                powers.append(power)
        return powers

    def notices(self, typical: float) -> list[str]:
        """Return a warning, as a list of at most one, if the `typical` state or the ambient seems to be in Celsius."""
        if self.zero is None:
            return []
        suspect = [
            t for t in [typical - self.zero, *self.surroundings] if t < 0 or CELSIUS_RANGE[0] < t < CELSIUS_RANGE[1]
        ]
        advice = "radiation needs absolute temperatures: give the wall an `emissivity`, or write (state + 273.15)^4"
        return [f"a fourth power is taken of about {t:.4g}, which looks like Celsius; {advice}" for t in suspect[:1]]


def _terms_added_to(nodes: list[Expression], power: Expression) -> list[Expression]:
    """Return each `t` for which `power + t` or its negative is a sum among the expression `nodes`."""
    pairs = [pair for node in nodes if isinstance(node, Sum) for pair in (node.ufl_operands, node.ufl_operands[::-1])]
    return [other if term == power else -other for term, other in pairs if term == power or term == -power]


def _constant_value(expression: Expression) -> float:
    """Return the value of a constant expression, or NaN if it depends on the position or on a Function."""
    if isinstance(expression, ScalarValue):
        return float(expression)
    if not ufl.domain.extract_domains(expression):
        with suppress(ArithmeticError, TypeError, ValueError), np.errstate(all="ignore"):
            return float(expression((0.0,)))
    return np.nan


def _quartic_zero(condition: Condition, mesh: Mesh) -> float | None:
    """Return the absolute zero of a boundary condition whose heat loss is `a (s - zero)^4` plus a quadratic in `s`.

    Finite differences in the state `s` recognise the quartic however it is written, for example as a film coefficient.
    The result is None unless the loss has this form with `a > 0` and `zero <= 0`.
    """
    assert not isinstance(condition, Dirichlet)
    loss = -coefficient(mesh, condition.flux, laws=True)
    if isinstance(condition, Robin):
        loss += coefficient(mesh, condition.coefficient, laws=True) * STATE
    if not has_state(loss):
        return None
    values = np.array([_constant_value(ufl.replace(loss, {STATE: ufl.as_ufl(float(s))})) for s in SAMPLE_STATES])
    if not np.isfinite(values).all():
        return None
    (third, *_), (fourth, _), (fifth,) = (np.diff(values, order) for order in (3, 4, 5))
    if not abs(fifth) <= QUARTIC_TOLERANCE * np.abs(values).max() < fourth:
        return None
    zero = round(SAMPLE_STATES[:4].mean() - (SAMPLE_STATES[1] - SAMPLE_STATES[0]) * third / fourth, ZERO_DECIMALS) + 0.0
    return zero if zero <= 0 else None
