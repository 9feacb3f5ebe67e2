"""Goals, limits and probes. Each names a quantity, where it is taken, and how."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from alfire.mesh import tags
from alfire.statement.clock import is_number
from alfire.statement.devices import as_points
from alfire.statement.equation import coefficient
from alfire.statement.observables import OBSERVABLES, Observable, State
from alfire.statement.settings import check_choice, check_range
from alfire.statement.time_functions import present_value
from alfire.statement.words import WORDS
from alfire.support.aliases import Field, Mesh, Region, Tags
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import Array

NOT_CONVEX = "is not convex, so no optimum could be proved"


@dataclass(frozen=True, kw_only=True, eq=False)
class Quantity:
    """`of` is the "state", its "gradient", the "flux" `-diffusion grad s`, or the "outflow" through a `boundary`.

    `along` takes a vector's component; without it, a vector counts by its length. The place is a `region`, the facets
    `boundary`, a point or a list of points `at`, or else the whole mesh. `take` is "each" point, their "mean", or their
    "spread". With a list of points, `name` may be a list too.

    In time, `of` may be the state's "rate", and `when` is "end" or a span `(a, b)`. It counts in the named `cases`.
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
    key: str = field(default="", repr=False)  # how errors name it

    @property
    def observable(self) -> Observable:
        """The kind of quantity that `of` names."""
        return OBSERVABLES[self.of]

    @property
    def label(self) -> str:
        """One name for the entry in results and messages, even if its points have their own."""
        if self.key == "state_bounds":
            return "state"
        return self.name if isinstance(self.name, str) else self.key.replace("[", " ").removesuffix("]")

    @property
    def is_state(self) -> bool:
        """Whether it is the state itself, and so has the state's unit."""
        return isinstance(self.observable, State)

    @property
    def is_length(self) -> bool:
        return self.observable.is_vector and self.along is None

    @property
    def is_one_number(self) -> bool:
        """Whether it is linear in the places' values: a mean or a total."""
        return self.observable.is_total or (self.take == "mean" and not self.is_length)

    @property
    def is_mean_modulus(self) -> bool:
        """Whether it is the mean of lengths, or of distances from a target."""
        return self.take == "mean" and self.is_length

    @property
    def is_at_vertices(self) -> bool:
        return self.is_state and self.take == "each" and self.at is None

    @property
    def ties_vertices(self) -> bool:
        """Whether each of its values depends on all the vertices of a cell."""
        return (not self.is_state or self.at is not None) and not self.is_one_number

    def points(self, mesh: Mesh) -> Array:
        listed = isinstance(self.at, Sequence | np.ndarray) and len(self.at) and not isinstance(self.at[0], Real)
        return as_points(self.at if listed or (mesh.geometric_dimension == 1 and np.ndim(self.at)) else [self.at], mesh)

    def is_listed(self, value: Any, rank: int = 0) -> bool:
        """Whether a value, a scalar or of this `rank`, is a list with an entry for each point."""
        numbers = isinstance(value, list | tuple | np.ndarray) and np.asarray(value, object).ndim == rank + 1
        return self.at is not None and numbers

    def check(self, mesh: Mesh) -> None:
        mistakes = ErrorCollector()
        for name in ("of", "take"):
            with mistakes.at(name):
                check_choice(getattr(self, name), tuple(WORDS[name]))
        if not (isinstance(self.of, str) and self.of in OBSERVABLES):  # the other checks depend on the kind
            mistakes.raise_any()
        with mistakes.at("along"):
            if self.along is not None and not self.observable.is_vector:
                vectors = [name for name, observable in OBSERVABLES.items() if observable.is_vector]
                raise InputError(f"is for a {' or a '.join(vectors)}")
            if self.along is not None and not _direction(self.along, mesh).any():
                raise InputError("must not be 0")
        self._check_place(mesh, mistakes)
        self._check_stages(mistakes)
        mistakes.raise_any()
        self._check_use(mesh, mistakes)
        mistakes.raise_any()

    def direction(self, mesh: Mesh) -> Array:
        along = _direction(self.along, mesh)
        return along / np.linalg.norm(along)

    def _check_place(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        given = [name for name in ("region", "boundary", "at") if getattr(self, name) is not None]
        if len(given) > 1:
            mistakes.add(", ".join(given), "only one of them can be given")
        if self.observable.is_total and given != ["boundary"]:
            mistakes.add("boundary", f"the {self.of} needs the boundary through which it leaves")
        if self.observable.is_total and self.take != "each":
            mistakes.add("take", f"the {self.of} is one number, so it has no {self.take}")
        tags.check_place(mesh, self.region, self.boundary, mistakes)
        with mistakes.at("at"):
            count = 1 if self.at is None else len(self.points(mesh))
            names = [self.name] * count if isinstance(self.name, str | None) else self.name
            if not isinstance(names, Sequence) or len(names) != count:
                mistakes.add("name", "must be a text, or a list with one for each point")

    def _check_stages(self, mistakes: ErrorCollector) -> None:
        when, cases = self.when, self.cases
        pair = isinstance(when, list | tuple) and len(when) == 2 and all(isinstance(time, Real) for time in when)
        if not (when is None or (isinstance(when, str) and when == "end") or (pair and 0 <= when[0] <= when[1])):  # type: ignore[operator]
            mistakes.add("when", f'must be "end" or a span [a, b] with 0 <= a <= b, not {when!r}')
        if cases is not None and not (
            isinstance(cases, list | tuple) and cases and all(isinstance(c, str) for c in cases)
        ):
            mistakes.add("cases", "must be a list of names")

    def _check_use(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        return

    def _check_value(self, mesh: Mesh, value: Any, *, vector: bool = False) -> None:
        """A bound or a target."""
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
    """A quantity that is only reported."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit(Quantity):
    """The quantity lies between `lower` and `upper`. For "each" point they may be fields, or lists over the points."""

    lower: Field | None = None
    upper: Field | None = None

    def _check_use(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        if self.lower is None and self.upper is None:
            mistakes.add("", "needs `lower` or `upper`")
        for name in ("lower", "upper"):
            with mistakes.at(name):
                if getattr(self, name) is not None:
                    self._check_value(mesh, getattr(self, name))
        if self.take == "spread" and self.is_length:
            mistakes.add("take", f"the spread of a vector's length {NOT_CONVEX}; give `along`")
        # That a length or a spread is at least 0 goes without saying.
        if (self.take == "spread" or self.is_length) and not (self.lower is None or _at_most_0(self.lower)):
            mistakes.add("lower", f"a lower limit on a {'length' if self.is_length else 'spread'} {NOT_CONVEX}")
        if isinstance(self.lower, Real) and isinstance(self.upper, Real) and float(self.lower) > float(self.upper):
            mistakes.add("lower, upper", "the lower bound is above the upper bound")


@dataclass(frozen=True, kw_only=True, eq=False)
class Goal(Quantity):
    """With a `target` alone, it adds `weight/2` times the integral of `|q - target|^2`; over points, the sum.

    `minimise` adds `weight` times the "mean", the "max" or the "spread" of the quantity, or of `|q - target|`.
    `maximise` subtracts `weight` times its "mean" or its "min".
    """

    target: Field | None = None
    weight: float | Sequence[float] | Array = 1.0
    minimise: str | None = None
    maximise: str | None = None

    @property
    def is_squares(self) -> bool:
        return self.minimise is None and self.maximise is None

    @property
    def is_integrated(self) -> bool:
        """Whether it is summed over time and averaged over the cases. Any other goal takes the worst of them."""
        return self.take != "spread" and (self.is_squares or "mean" in (self.minimise, self.maximise))

    @property
    def is_mean_modulus(self) -> bool:
        modulus = self.is_length or self.target is not None
        return super().is_mean_modulus or (modulus and self.minimise == "mean" and not self.is_one_number)

    def _check_use(self, mesh: Mesh, mistakes: ErrorCollector) -> None:
        with mistakes.at("minimise"):
            if self.minimise is not None:
                check_choice(self.minimise, tuple(WORDS["minimise"]))
        with mistakes.at("maximise"):
            if self.maximise in ("max", "spread"):
                raise InputError(f"to maximise the {self.maximise} {NOT_CONVEX}")
            if self.maximise is not None:
                check_choice(self.maximise, tuple(WORDS["maximise"]))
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
        listed = self.is_listed(self.weight)
        weights = [check_range(w, 0, closed=True) for w in (self.weight if listed else [self.weight])]  # type: ignore[union-attr]
        if listed and len(weights) != len(self.points(mesh)):
            raise InputError("needs a number for each point")
        if np.ptp(weights) and not (
            self.take == "each" and (self.is_squares or self.minimise == "mean" or self.maximise == "mean")
        ):
            raise InputError("can differ between the points only in a sum of squares, or where their mean is the goal")

    def _check_convex(self, mistakes: ErrorCollector) -> None:
        modulus = (
            "a vector's length" if self.is_length else "a distance from a target" if self.target is not None else ""
        )
        spread = "spread" in (self.take, self.minimise)
        if self.maximise and (modulus or spread):
            mistakes.add("maximise", f"to maximise {modulus or 'a spread'} {NOT_CONVEX}")
        elif self.take == "spread" and self.target is not None:
            mistakes.add("target", f'a target for a spread {NOT_CONVEX}; use minimise = "spread", or a limit')
        elif spread and modulus:
            mistakes.add("minimise", f"the spread of {modulus} {NOT_CONVEX}")
        elif self.is_length and self.take == "mean" and self.target is not None:
            mistakes.add("target", f"a target for a mean length {NOT_CONVEX}; give `along`")
        elif self.minimise == "spread" and (self.take != "each" or self.observable.is_total):
            mistakes.add("minimise", "one number has no spread")


def _direction(along: object, mesh: Mesh) -> Array:
    try:
        return as_points([along], mesh)[0]
    except InputError:
        raise InputError(f"must be a vector of {mesh.geometric_dimension} finite number(s)") from None


def _at_most_0(value: Any) -> bool:
    numbers = np.ravel(np.asarray(value, object)) if isinstance(value, Real | list | tuple | np.ndarray) else [None]
    return all(isinstance(number, Real) and number <= 0 for number in numbers)
