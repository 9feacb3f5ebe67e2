"""The scalar inequalities into which a term is taken apart. Each has a multiplier at each of its places."""

from dataclasses import dataclass, field, fields

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import Curvature, Forces, Index, Rows
from alfire.support.parallel import Array, largest, roots_share, total

LEAST_ROUNDED = 1e-9  # a length is rounded off within this at least, so that it has a derivative at 0
# A vector whose normal is shorter than the first lies at its kink. A spring then gives the second for a normal of 1.
AT_KINK, SPRING = 0.99, 1e-5
SHARPENING = 0.2  # in a full interior step, a kink's rounding falls at most to this share
Level = Array | float  # a term's levels, or 0


@dataclass
class Side:
    """`sign q[at] <= bound + lift level`. The multiplier lies in the `box`, and has the weight `mass`.

    With a `softness`, the side gives way by so much for each unit of the multiplier.
    """

    name: str
    rows: Rows
    sign: int
    at: Index
    bound: Array
    mass: Array
    box: tuple[Array | float, Array | float] = (0.0, np.inf)
    lift: float = 0.0
    softness: Array | float = 0.0
    flat, rounding = True, 0.0

    @property
    def wide(self) -> bool:
        """Whether it is one inequality that ties many vertices."""
        return self.rows.wide

    def measured(self) -> "Side":
        """The same inequality, with an excess that is a distance, as `cuts` needs."""
        return self

    def soften(self, barrier: float, least: float, length: float) -> None:
        """Round a kink off as far as suits an interior iterate with this barrier, after a step of this length."""
        return

    def hold_kinks(self) -> None:
        """Prepare for Newton's method from where `excess` was last taken."""
        return

    def excess(self, q: Array, level: Level) -> Array:
        result = self.change(q, level)
        result -= self.bound
        return result

    def change(self, q: Array, level: Level) -> Array:
        """The derivative of `excess`, where that was last taken."""
        result = self.sign * q[self.at]
        if self.lift:
            result -= self.lift * level
        return result

    def lifts(self, places: Array, count: int) -> Array:
        """By how much each of the term's `count` levels lifts the side at some places."""
        return np.full((len(places), count), self.lift, float)

    def paid(self, masses: Array, count: int) -> Array | float:
        """The product of `masses` with all its `lifts`."""
        return self.lift * masses.sum()

    def along(self, values: Array) -> Array:
        """The multipliers of this side among a term's, if they are positive."""
        return self.sign * values[self.at]

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole[self.at] += self.sign * values

    def add_forces(self, forces: Forces, masses: Array) -> None:
        self.rows.add_forces(forces, masses if self.sign > 0 else -masses, self.at)

    def add_curvature(self, curvature: Curvature, stiffness: Array, masses: Array) -> None:
        """Of `stiffness excess^2 / 2`, and the side's own bend under multipliers of these `masses`."""
        self.rows.add_curvature(curvature, self.rows.scattered(stiffness, self.at))

    def add_bend(self, forces: Forces, y: Array) -> None:
        """That bend, times a change of the state."""
        return

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """For some places, linear inequalities `matrix @ q <= bounds + lift level` that follow from this side."""
        columns = places if isinstance(self.at, slice) else self.at[places]
        entries = np.full(len(places), self.sign), columns, np.arange(len(places) + 1)
        return sp.csr_matrix(entries, (len(places), self.rows.size), float), self.bound[places]


@dataclass
class Banded(Side):
    """`sign (q - levels[middles]) <= bound + lift levels[0]`: each place has the middle of its own band."""

    middles: Array = field(default_factory=lambda: np.zeros(0, int))

    def change(self, q: Array, level: Level) -> Array:
        if not isinstance(level, np.ndarray):
            return self.sign * q
        return self.sign * (q - level[self.middles]) - self.lift * level[0]

    def lifts(self, places: Array, count: int) -> Array:
        return self.sign * np.eye(count)[self.middles[places]] + self.lift * np.eye(1, count)

    def paid(self, masses: Array, count: int) -> Array:
        return self.sign * np.bincount(self.middles, masses, count) + self.lift * masses.sum() * np.eye(1, count)[0]


@dataclass
class Round(Side):
    """`|q - centre| <= bound`, for vectors and a bound above 0. `centre` has a row for each component.

    It is taken in squares. A length is straight along its own direction, so Newton's steps would leap through 0.
    """

    centre: Array = field(default_factory=lambda: np.zeros((0, 0)))
    flat = False

    def excess(self, q: Array, level: Level) -> Array:
        self.normals = (q.reshape(self.centre.shape) - self.centre) / self.bound
        return self.bound * (np.einsum("cp,cp->p", self.normals, self.normals) - 1) / 2

    def measured(self) -> Side:
        return Cone(**{part.name: getattr(self, part.name) for part in fields(Round)})

    def change(self, q: Array, level: Level) -> Array:
        return np.einsum("cp,cp->p", self.normals, q.reshape(self.centre.shape)) - self.lift * level

    def along(self, values: Array) -> Array:
        return np.linalg.norm(values.reshape(self.centre.shape), axis=0)

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole += (self.normals * values).ravel()

    def add_forces(self, forces: Forces, masses: Array) -> None:
        self.rows.add_forces(forces, (self.normals * masses).ravel())

    def add_curvature(self, curvature: Curvature, stiffness: Array, masses: Array) -> None:
        self.bend = masses / self.bound
        weights = self.normals[:, None] * self.normals * stiffness
        self.rows.add_curvature(curvature, weights + np.eye(len(weights))[:, :, None] * self.bend)

    def add_bend(self, forces: Forces, y: Array) -> None:
        self.rows.add_forces(forces, (self.bend * self.rows.change(y, 0.0, 0.0).reshape(self.centre.shape)).ravel())

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """The tangents where `excess` was last taken."""
        normals, (width, count) = self.normals[:, places], self.centre.shape
        entries = (
            normals.T.ravel(),
            (places[:, None] + count * np.arange(width)).ravel(),
            width * np.arange(len(places) + 1),
        )
        bounds = self.bound[places] + np.einsum("cp,cp->p", normals, self.centre[:, places])
        return sp.csr_matrix(entries, (len(places), self.rows.size)), bounds


@dataclass
class Cone(Round):
    """`|q - centre| <= bound + lift level`, which may fall to 0, so that the optimum lies at the kink.

    Its lengths are rounded off within `rounding`. Newton's method bears that only if the bend follows a lagging
    estimate of each length's direction, as Chan, Golub and Mulet found for the total variation.
    """

    rounding = LEAST_ROUNDED
    held: Array | None = None
    lagging: tuple[Array, Array, Array] | None = None  # the vectors, their reach and their directions at the last bend

    def hold_kinks(self) -> None:
        """Newton's method cannot follow a rounding as fine as the gap asks for.

        So a vector that lies at its kink is held there by a spring, which is stretched by its last direction. That is
        the augmented Lagrange method for the equation `q = centre`.
        """
        if self.lagging is not None:
            self.stretch = self._pointing()
            self.held = np.linalg.norm(self.stretch, axis=0) < AT_KINK

    def soften(self, barrier: float, least: float, length: float) -> None:
        self.held = None
        if self.lagging is not None:  # a rounding that rose with the barrier would feed it
            barrier = min(self.rounding, max(barrier, SHARPENING**length * self.rounding))
        self.rounding = max(barrier, least, LEAST_ROUNDED)

    def excess(self, q: Array, level: Level) -> Array:
        return self._rounded(q) - self.bound - self.lift * level

    def measured(self) -> Side:
        return self

    def along(self, values: Array) -> Array:
        """Within the rounding, a vector of multipliers is shorter than the side's own, as its direction is."""
        if self.lagging is None:
            return super().along(values)
        return super().along(values) / np.maximum(np.linalg.norm(self._pointing(), axis=0), LEAST_ROUNDED)

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole += (self._pointing() * values).ravel()

    def _pointing(self) -> Array:
        """The directions of the vectors of multipliers.

        Near a kink, the least error of an interior iterate turns a normal round. The lagging directions are those with
        which the last step met the adjoint equation.
        """
        return self.normals if self.lagging is None or self.held is not None else self._directions()

    def _directions(self) -> Array:
        """The normals, as the last bend foretells them."""
        if self.lagging is None:
            return np.zeros_like(self.normals)
        before, reach, directions = self.lagging
        normals, change = before / reach, self.vectors - before
        crossed = sum(a * np.einsum("cp,cp->p", b, change) for a, b in [(directions, normals), (normals, directions)])
        directions = (self.vectors - crossed / 2) / reach
        return directions / np.maximum(np.linalg.norm(directions, axis=0), 1.0)

    def _rounded(self, q: Array) -> Array:
        self.vectors = q.reshape(self.centre.shape) - self.centre
        self.reach = np.hypot(np.linalg.norm(self.vectors, axis=0), self.rounding)
        self.normals = self.vectors / self.reach
        if self.held is None:
            return self.reach
        self.normals = np.where(self.held, self.stretch + self.vectors / SPRING, self.normals)
        return np.where(self.held, np.einsum("cp,cp->p", self.vectors, self.stretch + self.normals) / 2, self.reach)

    def _bent(self, masses: Array) -> Array:
        directions = self._directions()
        self.lagging, crossed = (self.vectors, self.reach, directions), directions[:, None] * self.normals
        self.bend = np.eye(len(crossed))[:, :, None] - (crossed + crossed.transpose(1, 0, 2)) / 2
        self.bend *= masses / self.reach
        if self.held is not None:
            self.bend = np.where(self.held, np.eye(len(crossed))[:, :, None] * masses / SPRING, self.bend)
        return self.bend

    def add_curvature(self, curvature: Curvature, stiffness: Array, masses: Array) -> None:
        self.rows.add_curvature(curvature, self._bent(masses) + self.normals[:, None] * self.normals * stiffness)

    def add_bend(self, forces: Forces, y: Array) -> None:
        q = self.rows.change(y, 0.0, 0.0).reshape(self.centre.shape)
        self.rows.add_forces(forces, np.einsum("cdp,dp->cp", self.bend, q).ravel())


@dataclass
class Summed(Cone):
    """`shares @ |q - centre| <= bound + lift level`: one inequality, which rank 0 owns. `row_mass` is the rows' own."""

    shares: Array = field(default_factory=lambda: np.zeros(0))
    row_mass: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def wide(self) -> bool:
        return True

    def _own(self, parts: Array) -> Array:
        return roots_share(self.rows.comm, np.array([total(self.rows.comm, self.shares @ parts)]))

    def excess(self, q: Array, level: Level) -> Array:
        # A rounded length is too long. Less its rounding it is too short, so that a limit which can be kept stays so.
        return self._own(self._rounded(q) - self.rounding) - self.bound - self.lift * level

    def change(self, q: Array, level: Level) -> Array:
        return self._own(super().change(q, 0.0)) - self.lift * level

    def along(self, values: Array) -> Array:
        masses = Round.along(self, values * self.row_mass)
        return largest(self.rows.comm, masses / self.shares) / self.mass

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole += (self._pointing() * self.shares).ravel() * total(self.rows.comm, self.mass * values) / self.row_mass

    def add_forces(self, forces: Forces, masses: Array) -> None:
        super().add_forces(forces, self.shares * total(self.rows.comm, masses))

    def add_curvature(self, curvature: Curvature, stiffness: Array, masses: Array) -> None:
        bend = self._bent(self.shares * total(self.rows.comm, masses))
        self.rows.add_curvature(curvature, bend if len(bend) > 1 else bend[0, 0])

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """One row on every rank, with its own part of it; or none."""
        row = (self.normals * self.shares).reshape(1, -1)
        bounds = self.bound + total(self.rows.comm, row @ self.centre.ravel())
        return sp.csr_matrix(row[: int(total(self.rows.comm, len(places)))]), bounds[places]
