"""The scalar inequalities into which a term is taken apart. Each has a multiplier at each of its places."""

from dataclasses import dataclass, field, fields

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import ConstraintGradients, Curvature, Index, Rows
from alfire.support.parallel import Array, largest, owned_by_root, total

# The tangent to a length takes the length as at least this, so that it is defined at 0 too.
LEAST_LENGTH = 1e-9
Epigraph = Array | float  # a term's levels, or 0


@dataclass(eq=False)
class Side:
    """`sign q[at] <= bound + epigraph_coefficient epigraph`. The multiplier lies in the `box`, and has the weight `mass`.

    With a `softness`, the side gives way by so much for each unit of the multiplier.
    """

    name: str
    rows: Rows
    sign: int
    at: Index
    bound: Array
    mass: Array
    box: tuple[Array | float, Array | float] = (0.0, np.inf)
    epigraph_coefficient: float = 0.0
    softness: Array | float = 0.0
    flat = True

    @property
    def is_dense(self) -> bool:
        """Whether it is one inequality that ties many vertices."""
        return self.rows.is_dense

    @property
    def has_epigraph(self) -> bool:
        """Whether a level of its term enters the inequality."""
        return bool(self.epigraph_coefficient)

    def measured(self) -> "Side":
        """The same inequality, with an excess that is a distance, as `cuts` needs."""
        return self

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        result = self.change(q, epigraph)
        result -= self.bound
        return result

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        """The derivative of `excess`, where that was last taken."""
        result = self.sign * q[self.at]
        if self.epigraph_coefficient:
            result -= self.epigraph_coefficient * epigraph
        return result

    def epigraph_coefficients(self, places: Array, count: int) -> Array:
        """By how much each of the term's `count` levels lifts the side at some places."""
        return np.full((len(places), count), self.epigraph_coefficient, float)

    def paid(self, duals: Array, count: int) -> Array | float:
        """The product of `duals` with all its `epigraph_coefficients`."""
        return self.epigraph_coefficient * duals.sum()

    def along(self, values: Array) -> Array:
        """The multipliers of this side among a term's, if they are positive."""
        return self.sign * values[self.at]

    def prices(self, duals: Array) -> Array:
        """Return the dual variable of each of this side's inequalities, from those of its term's rows."""
        return self.sign * duals[self.at]

    def summed(self, values: Array) -> Array:
        """Return, for each multiplier, the sum of `values` over the rows of its place."""
        return values[self.at]

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole[self.at] += self.sign * values

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        self.rows.add_gradients(gradients, duals if self.sign > 0 else -duals, self.at)

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        """Of `stiffness excess^2 / 2`, and the side's own bend under multipliers of these `duals`."""
        self.rows.add_curvature(curvature, self.rows.scattered(stiffness, self.at))

    def add_bend(self, gradients: ConstraintGradients, y: Array) -> None:
        """That bend, times a change of the state."""
        return

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """For some places, linear inequalities `matrix @ q <= bounds + epigraph_coefficient epigraph` that follow from this side."""
        columns = places if isinstance(self.at, slice) else self.at[places]
        entries = np.full(len(places), self.sign), columns, np.arange(len(places) + 1)
        return sp.csr_matrix(entries, (len(places), self.rows.size), float), self.bound[places]


@dataclass(eq=False)
class BandSide(Side):
    """`sign (q - epigraphs[middles]) <= bound + epigraph_coefficient epigraphs[0]`: each place has the middle of its own band."""

    middles: Array = field(default_factory=lambda: np.zeros(0, int))

    @property
    def has_epigraph(self) -> bool:
        return True

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        if not isinstance(epigraph, np.ndarray):
            return self.sign * q
        return self.sign * (q - epigraph[self.middles]) - self.epigraph_coefficient * epigraph[0]

    def epigraph_coefficients(self, places: Array, count: int) -> Array:
        return self.sign * np.eye(count)[self.middles[places]] + self.epigraph_coefficient * np.eye(1, count)

    def paid(self, duals: Array, count: int) -> Array:
        return (
            self.sign * np.bincount(self.middles, duals, count)
            + self.epigraph_coefficient * duals.sum() * np.eye(1, count)[0]
        )


@dataclass(eq=False)
class NormSide(Side):
    """`|q - centre| <= bound + epigraph_coefficient epigraph` for a vector at each place. `centre` has a row for each component.

    It serves the methods that work with tangents, through `excess` and `cuts`. The subproblem takes a `SmoothNormSide`, or the
    conic form that `ConeVector` describes.
    """

    centre: Array = field(default_factory=lambda: np.zeros((0, 0)))
    flat = False

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        return self._lengths(q) - self.bound - self.epigraph_coefficient * epigraph

    def prices(self, duals: Array) -> Array:
        return np.linalg.norm(duals.reshape(self.centre.shape), axis=0)

    def summed(self, values: Array) -> Array:
        return values.reshape(self.centre.shape).sum(axis=0)

    def _lengths(self, q: Array) -> Array:
        """Return `|q - centre|` at each place, and keep its gradient as `normals`."""
        vectors = q.reshape(self.centre.shape) - self.centre
        lengths = np.hypot(np.linalg.norm(vectors, axis=0), LEAST_LENGTH)
        self.normals = vectors / lengths
        return lengths

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """Return the tangents at the point where `excess` was last evaluated."""
        normals, (width, count) = self.normals[:, places], self.centre.shape
        entries = (
            normals.T.ravel(),
            (places[:, None] + count * np.arange(width)).ravel(),
            width * np.arange(len(places) + 1),
        )
        bounds = self.bound[places] + np.einsum("cp,cp->p", normals, self.centre[:, places])
        return sp.csr_matrix(entries, (len(places), self.rows.size)), bounds


@dataclass(eq=False)
class MeanNormSide(NormSide):
    """`shares @ |q - centre| <= bound + epigraph_coefficient epigraph`: one inequality, which rank 0 owns."""

    shares: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_dense(self) -> bool:
        return True

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        # Taking `LEAST_LENGTH` off again errs on the short side, so that a limit which can be kept stays so.
        mean = total(self.rows.comm, self.shares @ (self._lengths(q) - LEAST_LENGTH))
        return owned_by_root(self.rows.comm, np.array([mean])) - self.bound - self.epigraph_coefficient * epigraph

    def prices(self, duals: Array) -> Array:
        """Return the one dual variable: a place's rows carry it times their share, or less at a kink."""
        comm = self.rows.comm
        return owned_by_root(comm, np.array([largest(comm, super().prices(duals) / self.shares)]))

    def cuts(self, places: Array) -> tuple[sp.csr_matrix, Array]:
        """Return this rank's part of the one tangent, or no row if no rank asks for it."""
        row = (self.normals * self.shares).reshape(1, -1)
        bounds = self.bound + total(self.rows.comm, row @ self.centre.ravel())
        return sp.csr_matrix(row[: int(total(self.rows.comm, len(places)))]), bounds[places]


@dataclass(eq=False)
class SmoothNormSide(NormSide):
    """`|q - centre| <= bound` for a bound above 0, written as `(|q - centre|^2 - bound^2) / (2 bound) <= 0`.

    That form is smooth, so Newton's method can take it.
    """

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        self.normals = (q.reshape(self.centre.shape) - self.centre) / self.bound
        return self.bound * (np.einsum("cp,cp->p", self.normals, self.normals) - 1) / 2

    def measured(self) -> Side:
        return NormSide(**{part.name: getattr(self, part.name) for part in fields(NormSide)})

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        return np.einsum("cp,cp->p", self.normals, q.reshape(self.centre.shape))

    def along(self, values: Array) -> Array:
        return np.linalg.norm(values.reshape(self.centre.shape), axis=0)

    def add_multipliers(self, whole: Array, values: Array) -> None:
        whole += (self.normals * values).ravel()

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        self.rows.add_gradients(gradients, (self.normals * duals).ravel())

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        self.bend = duals / self.bound
        weights = self.normals[:, None] * self.normals * stiffness
        self.rows.add_curvature(curvature, weights + np.eye(len(weights))[:, :, None] * self.bend)

    def add_bend(self, gradients: ConstraintGradients, y: Array) -> None:
        self.rows.add_gradients(
            gradients, (self.bend * self.rows.change(y, 0.0, 0.0).reshape(self.centre.shape)).ravel()
        )


@dataclass(eq=False)
class ConeVector(Side):
    """The multipliers `nu_i` of the vectors `q_i - bound_i`, which lie in second-order cones: `|nu_i| <= head_i`.

    Since `head |v| = max(nu . v for |nu| <= head)`, they state a length exactly, with its kink at 0. The heads are
    `radii` times the multipliers of `price`, or `radii` alone if there is no `price`.
    """

    radii: Array = field(default_factory=lambda: np.zeros(0))
    width: int = 1
    price: "ConePrice | None" = None
    flat = False

    def summed(self, values: Array) -> Array:
        return np.tile(values.reshape(self.width, -1).sum(axis=0), self.width)

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        """Add `C^T stiffness C`, where `stiffness` has a matrix for each place along its last axis."""
        self.rows.add_curvature(curvature, stiffness if self.width > 1 else stiffness[0, 0])


@dataclass(eq=False)
class ConePrice(Side):
    """The multiplier of the bound `bound + epigraph_coefficient epigraph` on lengths. It acts on the state only through a `ConeVector`.

    Each place has its own price, unless one price is `shared` by a mean of all the lengths. Rank 0 owns that one.
    `radii` and `width` are those of the `ConeVector`.
    """

    radii: Array = field(default_factory=lambda: np.zeros(0))
    width: int = 1
    shared: bool = False
    flat = False

    @property
    def is_dense(self) -> bool:
        return self.shared

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        return np.zeros(len(self.mass)) - self.epigraph_coefficient * epigraph

    def summed(self, values: Array) -> Array:
        return np.zeros(len(self.mass))

    def along(self, values: Array) -> Array:
        """Return the least price for which the term's multipliers `values` lie in their cones."""
        prices = np.linalg.norm(values.reshape(self.width, -1), axis=0) / self.radii
        return np.full(len(self.mass), largest(self.rows.comm, prices)) if self.shared else prices

    def add_multipliers(self, whole: Array, values: Array) -> None:
        return

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        return

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        return
