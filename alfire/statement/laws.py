"""Laws of the state as data sheets give them: tables, and latent heat."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from alfire.statement.equation import STATE, coefficient
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Expression, Field, Mesh
from alfire.support.errors import InputError, under_key
from alfire.support.parallel import Array

# A curve passes through at most so many of a table's rows. Its kernels then compile in a few seconds.
MAX_KNOTS = 64
CLOSE_ENOUGH = 1e-4  # a longer table gets no more knots once the curve is within this fraction of its values' range


class TableRange(NamedTuple):
    """The name of a `TabulatedLaw`, and the least and the greatest state in its rows."""

    name: str
    low: float
    high: float


def table_range(terminal: Expression) -> TableRange | None:
    """Return the range of the `TabulatedLaw` that a UFL terminal marks, or None for any other."""
    return getattr(terminal, "alfire_table", None)


@dataclass(frozen=True, eq=False)
class TabulatedLaw:
    """A function of the state that is given by a table. It serves wherever a function of the state does.

    The rows are joined by a curve with a continuous slope, which rises and falls only where they do (Fritsch and
    Butland's). A result says so if its state leaves their range.

    Attributes:
        states, values: the two columns, in any order of the rows.
        extrapolate: whether the curve goes on beyond the ends with the slope of the last two rows, as suits a flux.
            Otherwise it keeps the last value, as suits a material's coefficient.
        name: the table's name in messages.

    Raises:
        InputError: if there are fewer than two states, a number is not finite, or a state has two values.
    """

    states: Sequence[float] | Array
    values: Sequence[float] | Array
    _: KW_ONLY
    extrapolate: bool = False
    name: str = "a table"

    def __post_init__(self) -> None:
        try:
            rows = np.unique(np.array([self.states, self.values], float).reshape(2, -1), axis=1)
        except (TypeError, ValueError):
            raise InputError("a law's table needs two columns of numbers, of equal length") from None
        if not np.isfinite(rows).all():
            raise InputError("a law's table has a number that is NaN or infinite")
        for row in np.flatnonzero(np.diff(rows[0]) == 0)[:1]:
            values = f"{rows[1, row]:g} and {rows[1, row + 1]:g}"
            raise InputError(f"is no function of the state: at {rows[0, row]:g} it has the values {values}")
        if rows.shape[1] < 2:
            raise InputError("a law's table needs at least two states")
        object.__setattr__(self, "states", rows[0])
        object.__setattr__(self, "values", rows[1])

    def __call__(self, state: Expression) -> Expression:
        """Return the law at a state, in UFL."""
        knots, coefficients = self._constants
        count = knots.ufl_shape[0]
        inside = ufl.max_value(self._marker, ufl.min_value(state, knots[count - 1]))
        distance = inside - _of_piece(state, knots, [knots[piece] for piece in range(count - 1)])
        value = 0
        for power in range(4):
            entries = [coefficients[power, piece] for piece in range(count - 1)]
            value = value * distance + _of_piece(state, knots, entries)
        if self.extrapolate:
            slopes = self._end_slopes
            value += ufl.conditional(ufl.lt(state, self._marker), slopes[0], slopes[1]) * (state - inside)
        return value

    @cached_property
    def deviation(self) -> float:
        """The greatest distance of a row from the curve. It is 0 unless there are more than MAX_KNOTS rows."""
        distances = np.abs(self._curve(self._rows)(self.states) - self.values)
        return float(np.delete(distances, self._rows).max(initial=0))

    @cached_property
    def _rows(self) -> Array:
        """The indices of the rows through which the curve passes. Of too many, the farthest is added in turn."""
        count = len(self.states)
        rows = np.arange(count) if count <= MAX_KNOTS else np.array([0, count - 1])
        while len(rows) < min(count, MAX_KNOTS):
            distances = np.abs(self._curve(rows)(self.states) - self.values)
            if distances.max() <= CLOSE_ENOUGH * np.ptp(self.values):
                break
            rows = np.union1d(rows, [distances.argmax()])
        return rows

    def _curve(self, rows: Array) -> Any:
        """Return the curve through some rows. At its ends it has the slope of the last two."""
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator  # slow to import

        states, values = np.take(self.states, rows), np.take(self.values, rows)
        slopes = PchipInterpolator(states, values)(states, 1)
        slopes[[0, -1]] = (np.diff(values) / np.diff(states))[[0, -1]]
        return CubicHermiteSpline(states, values, slopes)

    @cached_property
    def _constants(self) -> tuple[fd.Constant, fd.Constant]:
        """The knots, and each piece's coefficients from the cube down. Tables of equal length share their kernels."""
        curve = self._curve(self._rows)
        return fd.Constant(curve.x), fd.Constant(curve.c)

    @cached_property
    def _end_slopes(self) -> fd.Constant:
        return fd.Constant(self._curve(self._rows)(np.take(self.states, [0, -1]), 1))

    @cached_property
    def _marker(self) -> fd.Constant:
        """The least state, as the Constant by which `table_range` finds the table in an expression."""
        marker = fd.Constant(float(self.states[0]))
        marker.alfire_table = TableRange(self.name, float(self.states[0]), float(self.states[-1]))
        return marker


def _of_piece(state: Expression, knots: fd.Constant, entries: list[Expression], first: int = 0) -> Expression:
    """Return the entry of the piece that holds the state, by bisection. `entries` begin with the piece `first`."""
    if len(entries) == 1:
        return entries[0]
    half = len(entries) // 2
    below, above = _of_piece(state, knots, entries[:half], first), _of_piece(state, knots, entries[half:], first + half)
    return ufl.conditional(ufl.lt(state, knots[first + half]), below, above)


@dataclass(frozen=True, eq=False)
class Latent:
    """Latent heat, which a body takes up as its state rises through a range, and gives back as it falls.

    It adds a parabola over that range to the capacity, so the capacity has no jump. The arguments are validated by
    `Problem`, which raises `InputError`.

    Attributes:
        heat: the heat for each unit of volume, as a field.
        start, end: the states at which melting begins and ends.
    """

    heat: Field
    start: float | Expression
    end: float | Expression

    def capacity(self, mesh: Mesh) -> Expression:
        """Return what this adds to the capacity, as a law. Raise an InputError if an argument is not valid."""
        with under_key("heat"):
            heat = coefficient(mesh, self.heat)
        start, end = coefficient(mesh, self.start), coefficient(mesh, self.end)
        if ufl.domain.extract_domains(end - start):
            raise InputError("the ends of its range must be numbers")
        if not 0 < present_value(end - start) < np.inf:
            raise InputError("its range must end above its start; give a pure substance a narrow one, such as 1 K")
        is_melting = ufl.And(ufl.gt(STATE, start), ufl.lt(STATE, end))
        return heat * ufl.conditional(is_melting, 6 * (STATE - start) * (end - STATE) / (end - start) ** 3, 0.0)
