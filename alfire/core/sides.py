"""The scalar inequalities, called sides, into which a goal or a limit is decomposed.

A side holds at a set of points, such as the vertices of a region, and has a multiplier at each. `q` denotes the values
of the term's local rows, `C` their derivative in the state, and `epigraph` the term's epigraph variables.
"""

from dataclasses import dataclass, field, fields

import numpy as np
import scipy.sparse as sp

from alfire.core.rows import ConstraintGradients, Curvature, Index, Rows
from alfire.support.parallel import Array, largest, owned_by_root, total

# A norm is regularised to `hypot(|v|, LEAST_LENGTH)`, so that its gradient is defined at 0 too.
LEAST_LENGTH = 1e-9
# A term's epigraph variables, or 0 if it has none.
Epigraph = Array | float


@dataclass(eq=False)
class Side:
    """The inequality `sign q[at] <= bound + epigraph_coefficient epigraph` at each of a set of points.

    Attributes:
        name: the key of the multiplier in a stored iterate.
        rows: the rows that give `q`.
        sign: 1 for an upper bound, and -1 for a lower one.
        at: the local rows that are constrained.
        bound: the right-hand side at each point.
        mass: the quadrature weight of each multiplier.
        box: the bounds on the multiplier. Without any, the side is an equality.
        epigraph_coefficient: the coefficient of the term's epigraph variable.
        softness: by how much the bound is relaxed for each unit of the multiplier.
        is_linear: whether the side is a linear inequality, rather than a norm or a cone.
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
    is_linear = True

    @property
    def is_dense(self) -> bool:
        """Whether each inequality couples many vertices, and so enters through a Schur complement."""
        return self.rows.is_dense

    @property
    def has_epigraph(self) -> bool:
        """Whether an epigraph variable of the term enters the inequality."""
        return bool(self.epigraph_coefficient)

    def in_distance_form(self) -> "Side":
        """Return the same inequality in a form whose `excess` is a distance, as `cuts` requires."""
        return self

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        """Return the left-hand side minus the right-hand side at each point. A positive value is a violation."""
        result = self.change(q, epigraph)
        result -= self.bound
        return result

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        """Return the derivative of `excess` in the direction `(q, epigraph)`, where `excess` was last evaluated."""
        result = self.sign * q[self.at]
        if self.epigraph_coefficient:
            result -= self.epigraph_coefficient * epigraph
        return result

    def epigraph_coefficients(self, points: Array, count: int) -> Array:
        """Return the right-hand side's derivative in the `count` epigraph variables, with a row for each point."""
        return np.full((len(points), count), self.epigraph_coefficient, float)

    def epigraph_gradient(self, duals: Array, count: int) -> Array | float:
        """Return `duals @ epigraph_coefficients` over all local points, for `count` epigraph variables."""
        return self.epigraph_coefficient * duals.sum()

    def multipliers_from(self, values: Array) -> Array:
        """Return this side's multipliers, signed to be positive where it is active, from its term's `values`."""
        return self.sign * values[self.at]

    def prices(self, duals: Array) -> Array:
        """Return the dual variable of each of this side's inequalities, from those of its term's rows."""
        return self.sign * duals[self.at]

    def summed(self, values: Array) -> Array:
        """Return, for each multiplier, the sum of `values` over the rows of its point."""
        return values[self.at]

    def add_multipliers(self, term_multipliers: Array, values: Array) -> None:
        """Add this side's multipliers `values` to those of its term's rows, in place."""
        term_multipliers[self.at] += self.sign * values

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        """Add the derivatives of `duals @ excess` to `gradients`."""
        self.rows.add_gradients(gradients, duals if self.sign > 0 else -duals, self.at)

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        """Add the Gauss-Newton Hessian of `stiffness excess^2 / 2`, and the Hessian of `duals @ excess` in `q`."""
        self.rows.add_curvature(curvature, self.rows.scattered(stiffness, self.at))

    def add_hessian_action(self, gradients: ConstraintGradients, y: Array) -> None:
        """Add the Hessian of `duals @ excess` from the last `add_curvature`, applied to the state increment `y`."""
        return

    def cuts(self, points: Array) -> tuple[sp.csr_matrix, Array]:
        """Return `(matrix, bounds)` of cutting planes that this side implies at some of its local `points`.

        The cutting planes are `matrix @ q <= bounds + epigraph_coefficient epigraph`.
        """
        columns = points if isinstance(self.at, slice) else self.at[points]
        entries = np.full(len(points), self.sign), columns, np.arange(len(points) + 1)
        return sp.csr_matrix(entries, (len(points), self.rows.size), float), self.bound[points]


@dataclass(eq=False)
class BandSide(Side):
    """One edge of a band: `sign (q - epigraph[middles]) <= bound + epigraph_coefficient epigraph[0]`.

    Attributes:
        middles: for each point, the index of the epigraph variable that is the midpoint of its band.
    """

    middles: Array = field(default_factory=lambda: np.zeros(0, int))

    @property
    def has_epigraph(self) -> bool:
        return True

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        if not isinstance(epigraph, np.ndarray):
            return self.sign * q
        return self.sign * (q - epigraph[self.middles]) - self.epigraph_coefficient * epigraph[0]

    def epigraph_coefficients(self, points: Array, count: int) -> Array:
        return self.sign * np.eye(count)[self.middles[points]] + self.epigraph_coefficient * np.eye(1, count)

    def epigraph_gradient(self, duals: Array, count: int) -> Array:
        return (
            self.sign * np.bincount(self.middles, duals, count)
            + self.epigraph_coefficient * duals.sum() * np.eye(1, count)[0]
        )


@dataclass(eq=False)
class NormSide(Side):
    """The inequality `|q - centre| <= bound + epigraph_coefficient epigraph` on a vector at each point.

    This form serves the cutting-plane methods, through `excess` and `cuts`. The subproblem uses a `SmoothNormSide`
    instead, or the conic form that `ConeVector` describes.

    Attributes:
        centre: the centres of the balls, with shape (components, points).
    """

    centre: Array = field(default_factory=lambda: np.zeros((0, 0)))
    is_linear = False

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        return self._lengths(q) - self.bound - self.epigraph_coefficient * epigraph

    def prices(self, duals: Array) -> Array:
        return np.linalg.norm(duals.reshape(self.centre.shape), axis=0)

    def summed(self, values: Array) -> Array:
        return values.reshape(self.centre.shape).sum(axis=0)

    def _lengths(self, q: Array) -> Array:
        """Return `|q - centre|` at each point, and store its gradient as `normals`."""
        vectors = q.reshape(self.centre.shape) - self.centre
        lengths = np.hypot(np.linalg.norm(vectors, axis=0), LEAST_LENGTH)
        self.normals = vectors / lengths
        return lengths

    def cuts(self, points: Array) -> tuple[sp.csr_matrix, Array]:
        """Return the tangent planes at the `q` for which `excess` was last evaluated."""
        normals, (width, count) = self.normals[:, points], self.centre.shape
        entries = (
            normals.T.ravel(),
            (points[:, None] + count * np.arange(width)).ravel(),
            width * np.arange(len(points) + 1),
        )
        bounds = self.bound[points] + np.einsum("cp,cp->p", normals, self.centre[:, points])
        return sp.csr_matrix(entries, (len(points), self.rows.size)), bounds


@dataclass(eq=False)
class MeanNormSide(NormSide):
    """The single inequality `shares @ |q - centre| <= bound + epigraph_coefficient epigraph`, owned by rank 0.

    Attributes:
        shares: the weight of each local point in the mean.
    """

    shares: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_dense(self) -> bool:
        return True

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        # Subtracting `LEAST_LENGTH` underestimates each norm, so that a feasible limit stays feasible.
        mean = total(self.rows.comm, self.shares @ (self._lengths(q) - LEAST_LENGTH))
        return owned_by_root(self.rows.comm, np.array([mean])) - self.bound - self.epigraph_coefficient * epigraph

    def prices(self, duals: Array) -> Array:
        """Return the single dual variable. A point's duals have that norm times its share, or less at a kink."""
        comm = self.rows.comm
        return owned_by_root(comm, np.array([largest(comm, super().prices(duals) / self.shares)]))

    def cuts(self, points: Array) -> tuple[sp.csr_matrix, Array]:
        """Return the local part of the single tangent plane, or no row if `points` is empty on every rank."""
        row = (self.normals * self.shares).reshape(1, -1)
        bounds = self.bound + total(self.rows.comm, row @ self.centre.ravel())
        return sp.csr_matrix(row[: int(total(self.rows.comm, len(points)))]), bounds[points]


@dataclass(eq=False)
class SmoothNormSide(NormSide):
    """The inequality `|q - centre| <= bound` for `bound > 0`, written as `(|q - centre|^2 - bound^2) / (2 bound) <= 0`.

    This form is smooth, so Newton's method applies.
    """

    def excess(self, q: Array, epigraph: Epigraph) -> Array:
        self.normals = (q.reshape(self.centre.shape) - self.centre) / self.bound
        return self.bound * (np.einsum("cp,cp->p", self.normals, self.normals) - 1) / 2

    def in_distance_form(self) -> Side:
        return NormSide(**{part.name: getattr(self, part.name) for part in fields(NormSide)})

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        return np.einsum("cp,cp->p", self.normals, q.reshape(self.centre.shape))

    def multipliers_from(self, values: Array) -> Array:
        return np.linalg.norm(values.reshape(self.centre.shape), axis=0)

    def add_multipliers(self, term_multipliers: Array, values: Array) -> None:
        term_multipliers += (self.normals * values).ravel()

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        self.rows.add_gradients(gradients, (self.normals * duals).ravel())

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        self.bend = duals / self.bound
        weights = self.normals[:, None] * self.normals * stiffness
        self.rows.add_curvature(curvature, weights + np.eye(len(weights))[:, :, None] * self.bend)

    def add_hessian_action(self, gradients: ConstraintGradients, y: Array) -> None:
        self.rows.add_gradients(
            gradients, (self.bend * self.rows.change(y, 0.0, 0.0).reshape(self.centre.shape)).ravel()
        )


@dataclass(eq=False)
class ConeVector(Side):
    """The multipliers `nu_i` of the vectors `q_i - bound_i`, which lie in second-order cones `|nu_i| <= head_i`.

    Since `head |v| = max(nu . v for |nu| <= head)`, they represent a norm exactly, including its kink at 0.

    Attributes:
        radii: the heads are `radii` times the multipliers of `price`, or `radii` alone if `price` is None.
        width: the number of components of each vector.
        price: the side that holds the multipliers of the bound on the norms.
    """

    radii: Array = field(default_factory=lambda: np.zeros(0))
    width: int = 1
    price: "ConePrice | None" = None
    is_linear = False

    def summed(self, values: Array) -> Array:
        return np.tile(values.reshape(self.width, -1).sum(axis=0), self.width)

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        """Add `C^T stiffness C`, where `stiffness` has the shape (width, width, points)."""
        self.rows.add_curvature(curvature, stiffness if self.width > 1 else stiffness[0, 0])


@dataclass(eq=False)
class ConePrice(Side):
    """The multiplier, called a price, of the bound `bound + epigraph_coefficient epigraph` on norms.

    This multiplier acts on the state only through the heads of a `ConeVector`.

    Attributes:
        radii: the `radii` of the `ConeVector`.
        width: the `width` of the `ConeVector`.
        shared: whether a mean of all the norms is bounded, with one multiplier that rank 0 owns. Otherwise each point
            has a multiplier.
    """

    radii: Array = field(default_factory=lambda: np.zeros(0))
    width: int = 1
    shared: bool = False
    is_linear = False

    @property
    def is_dense(self) -> bool:
        return self.shared

    def change(self, q: Array, epigraph: Epigraph) -> Array:
        return np.zeros(len(self.mass)) - self.epigraph_coefficient * epigraph

    def summed(self, values: Array) -> Array:
        return np.zeros(len(self.mass))

    def multipliers_from(self, values: Array) -> Array:
        """Return the least price for which the term's multipliers `values` lie in their cones."""
        prices = np.linalg.norm(values.reshape(self.width, -1), axis=0) / self.radii
        return np.full(len(self.mass), largest(self.rows.comm, prices)) if self.shared else prices

    def add_multipliers(self, term_multipliers: Array, values: Array) -> None:
        return

    def add_gradients(self, gradients: ConstraintGradients, duals: Array) -> None:
        return

    def add_curvature(self, curvature: Curvature, stiffness: Array, duals: Array) -> None:
        return
