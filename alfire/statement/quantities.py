"""Goals, limits and probes: quantities of the state that are optimised, constrained or reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from alfire.mesh import tags
from alfire.statement import refusals
from alfire.statement.clock import is_number
from alfire.statement.devices import as_points
from alfire.statement.dimensions import AREA, NUMBER, TIME, VOLUME, Dimension
from alfire.statement.equation import coefficient
from alfire.statement.observables import OBSERVABLES, Observable, State
from alfire.statement.quantity_choices import QUANTITY_CHOICES
from alfire.statement.settings import check_choice, check_range
from alfire.statement.time_functions import present_value
from alfire.support.aliases import Field, Mesh, Region, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array

PLACES = ("region", "boundary", "at")
NOT_CONVEX = "is not convex, so no optimum could be proved"


@dataclass(frozen=True, kw_only=True, eq=False)
class Quantity:
    """The arguments that `Goal`, `Limit` and `Probe` share: what is evaluated, where and when.

    Give at most one of `region`, `boundary` and `at`. The default is the whole domain. The arguments are validated by
    `Problem`, which raises `InputError`.

    Attributes:
        name: the name in results. With a list of points, it may be a list with a name for each point.
        of: the observable: the "state" `s`, its "gradient", the "flux" `-diffusion grad s`, the total "outflow" through
            `boundary`, the summed "strength" of the `devices`, or, in a time-dependent problem, the "rate" `ds/dt`.
        along: a direction that selects one component of a gradient or flux. Without it, the Euclidean norm is used.
        region: the cells: a cell tag, a name, a list of these, or a UFL condition.
        boundary: the facets: a facet tag, a name, or a list of these.
        at: a point, or a list of points.
        take: "each" for the pointwise values, "mean" for their mean, or "spread" for their maximum minus their minimum.
        when: "end" for the final time, a time window `(a, b)`, or None for all times.
        cases: the names of the load cases in which the quantity applies, or None for all.
        devices: for a strength, the names of the devices to sum, or None for all. A dict gives each name a factor.
        minus: another place, at which the same quantity is subtracted, such as `{"at": [0.5, 0]}`. For a quantity at
            points, that is one point, or one for each. For a mean it may also be a "region" or a "boundary".
        key: internal. The key that identifies the entry in error messages.
    """

    name: str | Sequence[str] | None = None
    of: str = "state"
    along: Sequence[float] | None = None
    region: Region = None
    boundary: Tags | None = None
    at: Sequence[float] | Sequence[Sequence[float]] | Array | None = None
    take: str = "each"
    when: str | Sequence[float] | None = None
    cases: Sequence[str] | None = None
    devices: Sequence[str] | Mapping[str, float] | None = None
    minus: Mapping[str, Any] | None = None
    key: str = field(default="", repr=False)

    @property
    def observable(self) -> Observable:
        """The `Observable` that `of` selects."""
        return OBSERVABLES[self.of]

    @property
    def label(self) -> str:
        """A single name for the entry in results and messages, even if its points are named individually."""
        if self.key == "state_bounds":
            return "state"
        return self.name if isinstance(self.name, str) else self.key.replace("[", " ").removesuffix("]")

    @property
    def is_state(self) -> bool:
        """True if the observable is the state itself, and so has the state's unit."""
        return isinstance(self.observable, State) and self.minus is None

    @property
    def operands(self) -> tuple["Probe", "Probe"]:
        """The two quantities whose difference a quantity with `minus` is."""
        assert self.minus is not None
        shared: dict[str, Any] = {name: getattr(self, name) for name in ("of", "along", "take", "key")}
        return Probe(**shared, **{name: getattr(self, name) for name in PLACES}), Probe(**shared, **self.minus)

    @property
    def dimension(self) -> Dimension | None:
        """The dimension of the quantity's values, or None if its observable has none."""
        dimension = self.observable.dimension
        return dimension.difference if dimension and (self.take == "spread" or self.minus is not None) else dimension

    @property
    def is_length(self) -> bool:
        """True if the quantity is the Euclidean norm of a vector."""
        return self.observable.is_vector and self.along is None

    @property
    def is_one_number(self) -> bool:
        """True if the quantity is one linear functional of the pointwise values: a mean or a boundary integral."""
        return self.observable.is_total or (self.take == "mean" and not self.is_length)

    @property
    def is_mean_modulus(self) -> bool:
        """True if the quantity is a mean of vector norms or, for a `Goal`, of distances from a target."""
        return self.take == "mean" and self.is_length

    @property
    def is_spread(self) -> bool:
        """True if what counts is the quantity's maximum minus its minimum."""
        return "spread" in (self.take, getattr(self, "minimise", None))

    @property
    def is_at_nodes(self) -> bool:
        """True if the quantity consists of the state's nodal values."""
        return self.is_state and self.take == "each" and self.at is None

    @property
    def couples_vertices(self) -> bool:
        """True if each value couples the vertices of one cell, as a gradient or a point evaluation does."""
        return (not self.is_state or self.at is not None) and not self.is_one_number and self.minus is None

    @property
    def data(self) -> list[Any]:
        """The fields with which the quantity is compared: a limit's bounds, or a goal's target. Each may be None."""
        return [getattr(self, name, None) for name in ("lower", "upper", "target")]

    def points(self, mesh: Mesh) -> Array:
        """Return `at` as an array of shape (points, dimension of `mesh`), or raise an InputError."""
        is_list = isinstance(self.at, Sequence | np.ndarray) and len(self.at) and not isinstance(self.at[0], Real)
        return as_points(
            self.at if is_list or (mesh.geometric_dimension == 1 and np.ndim(self.at)) else [self.at], mesh
        )

    def is_listed(self, value: Any, rank: int = 0) -> bool:
        """Return True if `value` is a list over the points `at`, with entries of tensor rank `rank` (0 for scalars)."""
        is_list = isinstance(value, list | tuple | np.ndarray) and np.asarray(value, object).ndim == rank + 1
        return self.at is not None and is_list

    def check(self, mesh: Mesh) -> None:
        """Validate the arguments against `mesh`, and raise an InputError that lists the mistakes."""
        mistakes = ErrorCollector()
        for name in ("of", "take"):
            with mistakes.at(name):
                check_choice(getattr(self, name), tuple(QUANTITY_CHOICES[name]))
        if not (isinstance(self.of, str) and self.of in OBSERVABLES):  # the other checks need the observable
            mistakes.raise_any()
        with mistakes.at("along"):
            if self.along is not None and not self.observable.is_vector:
                vectors = [name for name, observable in OBSERVABLES.items() if observable.is_vector]
                raise InputError(f"is for a {' or a '.join(vectors)}")
            if self.along is not None and not _direction(self.along, mesh).any():
                raise InputError("must not be 0")
        self._check_location(mesh, mistakes)
        self._check_when_and_cases(mistakes)
        mistakes.raise_any()
        with mistakes.at("devices"):
            self._check_devices()
        with mistakes.at("minus"):
            self._check_minus(mesh)
        self._check_subclass_arguments(mesh, mistakes)
        mistakes.raise_any()

    def direction(self, mesh: Mesh) -> Array:
        """Return `along` as a unit vector in the dimension of `mesh`."""
        along = _direction(self.along, mesh)
        return along / np.linalg.norm(along)

    def _check_location(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        """Add the mistakes in `region`, `boundary`, `at` and the names of the points to `mistakes`."""
        given = [name for name in PLACES if getattr(self, name) is not None]
        if len(given) > 1:
            mistakes.add(", ".join(given), "only one of them can be given")
        if self.observable.of_strengths:
            for name in given:
                mistakes.add(name, "a strength has no place; choose the `devices`")
        elif self.observable.is_total and given != ["boundary"]:
            mistakes.add("boundary", f"the {self.of} needs the boundary through which it leaves")
        if self.observable.is_total and self.take != "each":
            mistakes.add("take", f"the {self.of} is one number, so it has no {self.take}")
        tags.check_place(mesh, self.region, self.boundary, mistakes)
        with mistakes.at("at"):
            count = 1 if self.at is None else len(self.points(mesh))
            names = [self.name] * count if isinstance(self.name, str | None) else self.name
            if not isinstance(names, Sequence) or len(names) != count:
                mistakes.add("name", "must be a text, or a list with one for each point")

    def _check_devices(self) -> None:
        """Raise an InputError unless `devices` is a list of names, or a dict of their factors, for a strength."""
        if (devices := self.devices) is None:
            return
        if not self.observable.of_strengths:
            raise InputError('is for of = "strength"')
        factors = devices.values() if isinstance(devices, Mapping) else ()
        has_names = isinstance(devices, list | tuple | Mapping) and devices and all(isinstance(n, str) for n in devices)
        if not (has_names and all(isinstance(factor, Real) and np.isfinite(float(factor)) for factor in factors)):
            raise InputError("must be a list of names, or a table with a factor for each name")

    def _check_minus(self, mesh: Mesh) -> None:
        """Raise an InputError unless `minus` names a place that suits the quantity."""
        if self.minus is None:
            return
        if not (isinstance(self.minus, Mapping) and len(self.minus) == 1 and set(self.minus) <= set(PLACES)):
            raise InputError("must name one place, as { at = [0.5, 0] } does, or for a mean a `region` or a `boundary`")
        if self.observable.is_total or not (self.take == "mean" or (self.take == "each" and self.at is not None)):
            raise InputError('is for a quantity at points, or for one with take = "mean"')
        if self.is_length:
            raise InputError(f"a difference of two lengths {NOT_CONVEX}; give `along`")
        (other := self.operands[1]).check(mesh)
        if self.take == "each" and (other.at is None or len(other.points(mesh)) not in (1, len(self.points(mesh)))):
            raise InputError("needs `at` with one point, or with one for each of the quantity's")

    def _check_when_and_cases(self, mistakes: ErrorCollector) -> None:
        """Add the mistakes in `when` and `cases` to `mistakes`."""
        when, cases = self.when, self.cases
        is_window = isinstance(when, list | tuple) and len(when) == 2 and all(isinstance(time, Real) for time in when)
        if not (when is None or (isinstance(when, str) and when == "end") or (is_window and 0 <= when[0] <= when[1])):  # type: ignore[operator]
            mistakes.add("when", f'must be "end" or a span [a, b] with 0 <= a <= b, not {when!r}')
        if cases is not None and not (
            isinstance(cases, list | tuple) and cases and all(isinstance(c, str) for c in cases)
        ):
            mistakes.add("cases", "must be a list of names")

    def _check_subclass_arguments(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        """Add the mistakes in the arguments that a subclass defines to `mistakes`."""
        return

    def _check_value(self, mesh: Mesh, value: Any, *, vector: bool = False) -> None:
        """Raise an InputError unless a bound or target has the form that the quantity needs: number, list or field.

        With `vector`, the value at each point is a vector in the mesh's dimension.
        """
        shape = (mesh.geometric_dimension,) * vector
        if self.take != "each" or self.observable.is_total:
            if not is_number(value) or np.isnan(present_value(value)):
                raise InputError(
                    f"must be a number, since the {self.of if self.observable.is_total else self.take} is one"
                )
        elif self.is_listed(value, vector):
            if np.shape(value) != (len(self.points(mesh)), *shape) or np.isnan(np.asarray(value, float)).any():
                raise InputError("needs a number for each point")
        else:
            coefficient(mesh, value, [shape])


@dataclass(frozen=True, kw_only=True, eq=False)
class Probe(Quantity):
    """A quantity that is reported, but neither optimised nor constrained.

    The arguments are those of `Quantity`: `name`, `of`, `along`, `region`, `boundary`, `at`, `take`, `when`, `cases`.
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit(Quantity):
    """The constraint `lower <= quantity <= upper`.

    The quantity is defined by the arguments of `Quantity`: `name`, `of`, `along`, `region`, `boundary`, `at`, `take`,
    `when` and `cases`. At least one bound is required. With `take="each"`, a bound may be a field, or a list over the
    points `at`. For a mean, a spread or an outflow, a bound is a number.

    Attributes:
        lower: the lower bound, or None. A positive lower bound on a norm or a spread is not convex, and is rejected.
        upper: the upper bound, or None.
    """

    lower: Field | None = None
    upper: Field | None = None

    @property
    def bounds(self) -> tuple[Field, Field]:
        """The lower and the upper bound, with infinity in place of None."""
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper

    def _check_subclass_arguments(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        if self.lower is None and self.upper is None:
            mistakes.add("", "needs `lower` or `upper`")
        for name in ("lower", "upper"):
            with mistakes.at(name):
                if getattr(self, name) is not None:
                    self._check_value(mesh, getattr(self, name))
        if self.take == "spread" and self.is_length:
            mistakes.add("take", f"the spread of a vector's length {NOT_CONVEX}; give `along`")
        # A norm or a spread is never negative, so a lower bound of at most 0 is redundant, and is accepted.
        if (self.take == "spread" or self.is_length) and not (self.lower is None or _is_nonpositive(self.lower)):
            mistakes.add("lower", f"a lower limit on a {'length' if self.is_length else 'spread'} {NOT_CONVEX}")
        if isinstance(self.lower, Real) and isinstance(self.upper, Real) and float(self.lower) > float(self.upper):
            mistakes.add("lower, upper", "the lower bound is above the upper bound")


@dataclass(frozen=True, kw_only=True, eq=False)
class Goal(Quantity):
    """A term of the objective.

    The quantity `q` is defined by the arguments of `Quantity`: `name`, `of`, `along`, `region`, `boundary`, `at`,
    `take`, `when` and `cases`. With only a `target`, the term is `weight/2` times the integral of `|q - target|^2`, or
    times the sum over the points `at`. `Problem` raises an `InputError` for a goal that is not convex.

    Attributes:
        target: the desired value of `q`: a field, or a list over the points. For a mean or an outflow, a number.
        weight: the factor on the term, at least 0. In a sum of squares or a mean over points, it may be a list.
        minimise: "mean", "max" or "spread". The term is `weight` times that statistic of `q`, or of `|q - target|` if
            there is a target.
        maximise: "mean" or "min". The term is `-weight` times that statistic of `q`.
    """

    target: Field | None = None
    weight: float | Sequence[float] | Array = 1.0
    minimise: str | None = None
    maximise: str | None = None

    @property
    def is_squares(self) -> bool:
        """True if the goal is a least-squares tracking term."""
        return self.minimise is None and self.maximise is None

    @property
    def is_integrated(self) -> bool:
        """True if the goal is integrated over time and averaged over the load cases, False if the worst one counts."""
        return self.take != "spread" and (self.is_squares or "mean" in (self.minimise, self.maximise))

    @property
    def is_mean_modulus(self) -> bool:
        """True if the goal takes a mean of vector norms or of distances from a target."""
        is_norm = self.is_length or self.target is not None
        return super().is_mean_modulus or (is_norm and self.minimise == "mean" and not self.is_one_number)

    @property
    def statistic_dimension(self) -> Dimension | None:
        """The dimension of what a goal minimises or maximises. The greatest temperature is a reading, a spread none."""
        is_difference = self.is_spread or self.target is not None
        return self.dimension.difference if self.dimension and is_difference else self.dimension

    def term_dimension(self, *, in_time: bool) -> Dimension | None:
        """Return the dimension of the goal's term in the objective, before its weight, or None if it is unknown."""
        if self.dimension is None or not self.is_squares:
            return self.dimension and self.dimension.difference
        is_sum = self.at is not None or self.is_one_number
        measure = NUMBER if is_sum else VOLUME if self.boundary is None else AREA
        return self.dimension**2 * measure * (TIME if in_time and self.when != "end" else NUMBER)

    def _check_subclass_arguments(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        with mistakes.at("minimise"):
            if self.minimise is not None:
                check_choice(self.minimise, tuple(QUANTITY_CHOICES["minimise"]))
        with mistakes.at("maximise"):
            if self.maximise in ("max", "spread"):
                raise InputError(f"to maximise the {self.maximise} {NOT_CONVEX}")
            if self.maximise is not None:
                check_choice(self.maximise, tuple(QUANTITY_CHOICES["maximise"]))
        if self.minimise and self.maximise:
            mistakes.add("minimise, maximise", "only one of them can be given")
        if self.is_squares and self.target is None:
            mistakes.add("", "needs a `target`, `minimise` or `maximise`")
        with mistakes.at("target"):
            if self.target is not None:
                self._check_value(mesh, self.target, vector=self.is_length)
        with mistakes.at("weight"):
            self._check_weight(mesh)
        self._check_convex(mistakes)

    def _check_weight(self, mesh: Mesh) -> None:
        per_point = self.is_listed(self.weight)
        weights = [check_range(w, 0, closed=True) for w in (self.weight if per_point else [self.weight])]  # type: ignore[union-attr]
        if per_point and len(weights) != len(self.points(mesh)):
            raise InputError("needs a number for each point")
        if np.ptp(weights) and not (
            self.take == "each" and (self.is_squares or self.minimise == "mean" or self.maximise == "mean")
        ):
            refusals.refuse(refusals.WORST_POINT_GOAL, refusals.WEIGHT_BY_POINT, "")

    def _check_convex(self, mistakes: ErrorCollector) -> None:
        """Add a mistake to `mistakes` if the options make the goal nonconvex or meaningless."""
        norm_name = (
            "a vector's length" if self.is_length else "a distance from a target" if self.target is not None else ""
        )
        is_spread = self.is_spread
        if self.maximise and (norm_name or is_spread):
            mistakes.add("maximise", f"to maximise {norm_name or 'a spread'} {NOT_CONVEX}")
        elif self.take == "spread" and self.target is not None:
            mistakes.add("target", f'a target for a spread {NOT_CONVEX}; use minimise = "spread", or a limit')
        elif is_spread and norm_name:
            mistakes.add("minimise", f"the spread of {norm_name} {NOT_CONVEX}")
        elif self.is_length and self.take == "mean" and self.target is not None:
            mistakes.add("target", f"a target for a mean length {NOT_CONVEX}; give `along`")
        elif self.minimise == "spread" and (self.take != "each" or self.observable.is_total):
            mistakes.add("minimise", "one number has no spread")


def _direction(along: object, mesh: Mesh) -> Array:
    """Return `along` as a vector in the mesh's dimension, not normalised, or raise an InputError."""
    try:
        return as_points([along], mesh)[0]
    except InputError:
        raise InputError(f"must be a vector of {mesh.geometric_dimension} finite number(s)") from None


def _is_nonpositive(value: Any) -> bool:
    """Return True if `value` is a number or a list of numbers, none of them positive."""
    numbers = np.ravel(np.asarray(value, object)) if isinstance(value, Real | list | tuple | np.ndarray) else [None]
    return all(isinstance(number, Real) and number <= 0 for number in numbers)
