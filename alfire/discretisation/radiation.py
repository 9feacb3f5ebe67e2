"""Finds the radiation in an equation, so that no temperature below absolute zero passes for an answer."""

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

# Temperatures between these are rare in kelvin, and common in Celsius. Less is space, or a problem without units.
CELSIUS = (5.0, 150.0)
SAMPLES = 300.0 * np.arange(1, 7)  # the states at which a wall's law is tried for being a quartic
EXACT = 1e-9  # a difference of those values below this share of the greatest is 0


class Radiation:
    """A wall radiates if its law has a fourth power of the state; a cell, if it has the difference of two.

    `T^4` has a second root, and none for a large sink. So in `form` it is `T |T|^3`, and each control has one state.
    `zero` is the state at absolute zero, or None if nothing radiates. `places` is a form whose entries are positive at
    the radiating vertices, and `surroundings` has the temperatures that they radiate to, as far as the law shows them.
    """

    def __init__(self, form: ufl.Form, state: Expression, conditions: Sequence[Condition], mesh: Mesh) -> None:
        self.state, (test,) = state, form.arguments()
        self.zero: float | None = None
        self.places: ufl.Form | int = 0
        self.surroundings: list[float] = []
        parts = []
        for part in form.integrals():
            if powers := self._powers(part.integrand(), on_wall=part.integral_type() != "cell"):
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

    def _powers(self, integrand: Expression, *, on_wall: bool) -> list[Expression]:
        nodes, found = list(unique_pre_traversal(integrand)), []
        for power in (node for node in nodes if isinstance(node, Power) and _number(node.ufl_operands[1]) == 4):
            base = power.ufl_operands[0]
            if list(extract_coefficients(base)) != [self.state]:
                continue
            at_0, at_1, at_2 = (_number(ufl.replace(base, {self.state: ufl.as_ufl(s)})) for s in (0.0, 1.0, 2.0))
            # A temperature in any unit, but no excess over one, as in a law of boiling.
            if not (at_1 > at_0 >= 0 and np.isclose(at_2 - at_1, at_1 - at_0)):
                continue
            others = [-_number(other) for other in _subtracted(nodes, power)]
            others = [other**0.25 / (at_1 - at_0) for other in others if other > 0]
            if on_wall or others:
                self.zero = 0.0 - at_0 / (at_1 - at_0)
                self.surroundings += others
                found.append(power)
        return found

    def notices(self, typical: float) -> list[str]:
        """For a problem whose state is about `typical`."""
        if self.zero is None:
            return []
        odd = [t for t in [typical - self.zero, *self.surroundings] if t < 0 or CELSIUS[0] < t < CELSIUS[1]]
        advice = "radiation needs absolute temperatures: use kelvin, or write (state + 273.15)^4"
        return [f"a fourth power is taken of about {t:.4g}, which looks like Celsius; {advice}" for t in odd[:1]]


def _subtracted(nodes: list[Expression], power: Expression) -> list[Expression]:
    """The terms that are added to `power`, or, with their sign turned, those from which it is taken."""
    pairs = [pair for node in nodes if isinstance(node, Sum) for pair in (node.ufl_operands, node.ufl_operands[::-1])]
    return [other if own == power else -other for own, other in pairs if own == power or own == -power]


def _number(expression: Expression) -> float:
    """NaN if it depends on the place or on a Function."""
    if isinstance(expression, ScalarValue):
        return float(expression)
    if not ufl.domain.extract_domains(expression):
        with suppress(ArithmeticError, TypeError, ValueError):
            return float(expression((0.0,)))
    return np.nan


def _quartic_zero(condition: Condition, mesh: Mesh) -> float | None:
    """Of a wall's loss that is `a (s - zero)^4` plus a parabola, however it is written: as a film coefficient, say."""
    assert not isinstance(condition, Dirichlet)
    loss = -coefficient(mesh, condition.flux, laws=True)
    if isinstance(condition, Robin):
        loss += coefficient(mesh, condition.coefficient, laws=True) * STATE
    if not has_state(loss):
        return None
    values = np.array([_number(ufl.replace(loss, {STATE: ufl.as_ufl(float(s))})) for s in SAMPLES])
    (third, *_), (fourth, _), (fifth,) = (np.diff(values, order) for order in (3, 4, 5))
    if not abs(fifth) <= EXACT * np.abs(values).max() < fourth:
        return None
    zero = round(SAMPLES[:4].mean() - (SAMPLES[1] - SAMPLES[0]) * third / fourth, 6) + 0.0
    return zero if zero <= 0 else None
