"""Second-order cones in the interior iteration, with the primal-dual scaling of Nesterov and Todd.

A point `x = (x_0, x_1)` lies in the cone if its head `x_0` is at least the length of its vector `x_1`. An array of
points has the heads in its first row, and a column for each place. The algebra of the cone is

    x o y = (x . y, x_0 y_1 + y_0 x_1),    eigenvalues x_0 +- |x_1|,    det x = x_0^2 - |x_1|^2,    J x = (x_0, -x_1),

with the identity `e = (1, 0)`. The central path is `s o u = barrier e`, for the multipliers `s` and their duals `u`.

`z` holds the subproblem's unknowns other than the state and the adjoint (see `subproblem.py`). A `slope` is a residual
for each entry of `z`, as from `Subproblem.bound_residual`.
"""

from dataclasses import dataclass

import numpy as np

from alfire.core.sides import ConeVector
from alfire.support.parallel import Array, total

# A determinant computed from a point's entries is rounding error below this multiple of `x_0^2`.
MIN_DETERMINANT = 1e-15


def dot(x: Array, y: Array) -> Array:
    """Return the inner product of `x` and `y` in each cone."""
    return np.einsum("cp,cp->p", x, y)


def polar(vectors: Array) -> tuple[Array, Array]:
    """Return the vectors' lengths and their unit directions. The direction of a zero vector is 0."""
    lengths = np.sqrt(dot(vectors, vectors))
    return lengths, vectors / np.where(lengths > 0, lengths, 1.0)


def product(x: Array, y: Array) -> Array:
    """Return the Jordan product `x o y`."""
    return np.vstack([dot(x, y), x[0] * y[1:] + y[0] * x[1:]])


def eigenvalues(x: Array) -> tuple[Array, Array]:
    """Return the greater and the lesser eigenvalue as two rows, and the direction of `x_1`."""
    length, direction = polar(x[1:])
    return np.stack([x[0] + length, x[0] - length]), direction


def from_eigenvalues(values: Array, direction: Array) -> Array:
    """Return the point with these eigenvalues and this direction: the inverse of `eigenvalues`."""
    return np.vstack([values[0] + values[1], (values[0] - values[1]) * direction]) / 2


def boost(w: Array, x: Array, sign: int = 1) -> Array:
    """Apply the hyperbolic rotation that takes `e` to `w`, where `det w = 1`. A `sign` of -1 applies its inverse."""
    along = sign * dot(w[1:], x[1:])
    return np.vstack([w[0] * x[0] + along, x[1:] + sign * (x[0] + along / (1 + w[0])) * w[1:]])


@dataclass(frozen=True)
class NesterovToddScaling:
    """The matrix `H = kappa (2 w w^T - J)` of each cone, with `H s = u`: the analogue of a bound's `dual / slack`."""

    kappa: Array
    w: Array

    def root_times(self, x: Array) -> Array:
        """Return `H^(1/2) x`."""
        return np.sqrt(self.kappa) * boost(self.w, x)


class Cones:
    """The cones of one term in a subproblem's unknowns `z`, and their block of its Newton system.

    The entries `vectors` of `z` are the cones' vectors. The heads are the side's radii, times the entries `prices` if
    the side has any. A price is the scalar multiplier of a bound on lengths: each cone has its own, or all have one
    `shared` price. So the cones' points are an affine function `s = G z + g`.
    """

    def __init__(self, side: ConeVector, vectors: slice, prices: slice | None) -> None:
        self.side, self.vectors, self.prices, self.comm = side, vectors, prices, side.rows.comm
        self.mass = side.mass[: len(side.radii)]
        self.shared = side.price is not None and side.price.shared
        self.local_prices = prices is not None and not self.shared
        self.price_mass = total(self.comm, side.price.mass) if side.price and self.shared else 1.0

    def points(self, z: Array, *, is_step: bool = False) -> Array:
        """Return `G z + g`, or `G z` for a step."""
        price: Array | float = 0.0 if is_step else 1.0
        if self.prices is not None:
            price = total(self.comm, z[self.prices]) if self.shared else z[self.prices]
        return np.vstack([self.side.radii * price, z[self.vectors].reshape(self.side.width, -1)])

    def subtract_transposed(self, duals: Array, slope: Array) -> None:
        """Subtract `G^T duals` from `slope` in place. Both are densities, that is, divided by their weights."""
        slope[self.vectors] -= duals[1:].ravel()
        if self.prices is not None:
            heads = self.side.radii * duals[0]
            slope[self.prices] -= total(self.comm, self.mass @ heads) / self.price_mass if self.shared else heads

    def factorise(self, scaling: NesterovToddScaling, curvature: Array) -> None:
        """Diagonalise `G^T H G + diag(curvature)` for each cone. `curvature` has an entry for each entry of `z`.

        Orthogonally to the direction `n` of `w_1`, the eigenvalue of `H` is `kappa`. If each cone has its own price,
        the other two are `kappa (w_0 +- |w_1|)^2`, with eigenvectors `(1, +-n)`. Otherwise only the vectors are
        eliminated, and their eigenvalue along `n` is `kappa (1 + 2 |w_1|^2)`. The formulas avoid subtraction, because
        the eigenvalues differ by a factor of `1 / barrier^2`.
        """
        kappa, head, diagonal = scaling.kappa, scaling.w[0], curvature[self.vectors][: len(self.mass)]
        length, self.normals = polar(scaling.w[1:])
        self.across = 1 / (kappa + diagonal)
        if self.local_prices:
            eigenvalue_ratio = (head + length) ** 2
            self.inverses = 1 / (kappa * np.stack([eigenvalue_ratio, 1 / eigenvalue_ratio]) + diagonal)
            self.along = self.inverses.mean(axis=0)
            return
        radial = kappa * (1 + 2 * length**2)
        self.along = 1 / (radial + diagonal)
        if self.shared:
            # `following` is the change of the vectors for a unit rise of the shared multiplier. Eliminating them leaves
            # that multiplier the Schur complement `price_curvature`.
            radii = self.side.radii
            self.following = (-2 * kappa * head * length * self.along * radii * self.normals).ravel()
            complements = (kappa**2 + radial * diagonal) * self.along
            self.price_curvature = total(self.comm, self.mass @ (radii**2 * complements)) / self.price_mass

    def stiffen_price(self, compliance: Array) -> None:
        """Add the cones' curvature to that of a shared price, whose inverse is in `compliance`."""
        if self.shared:
            compliance[self.prices] = 1 / (1 / compliance[self.prices] + self.price_curvature)

    def stiffness(self) -> Array:
        """Return the weight matrix that eliminating each cone gives its rows, with shape `(width, width, cones)`."""
        radial = self.normals[:, None] * self.normals
        return self.mass * (self.along * radial + self.across * (np.eye(self.side.width)[:, :, None] - radial))

    def solve(self, slope: Array, out: Array) -> None:
        """Write the factorised block's inverse times `slope` into the cones' entries of `out`."""
        vectors = slope[self.vectors].reshape(self.side.width, -1)
        radial = dot(self.normals, vectors)
        result = self.across * (vectors - radial * self.normals)
        if self.local_prices:
            heads = slope[self.prices]
            in_plane = from_eigenvalues(self.inverses * np.stack([heads + radial, heads - radial]), self.normals)
            out[self.prices], out[self.vectors] = in_plane[0], (result + in_plane[1:]).ravel()
        else:
            out[self.vectors] = (result + self.along * radial * self.normals).ravel()


class ConePair:
    """The primal `point` and the `dual` of an interior iterate in each of one term's `cones`.

    `weight` is each cone's weight in the barrier parameter. Near the boundary of a cone, computing a determinant from
    the entries would suffer cancellation. So the `determinants` of both points are updated multiplicatively, as a
    bound's slack is. A step is stored in scaled form, as the pair `H^(1/2) ds` and `H^(-1/2) du`.
    """

    def __init__(self, cones: Cones, weight: Array) -> None:
        self.cones, self.weight = cones, weight

    def place(self, z: Array, dual: Array) -> None:
        """Set the primal points from `z`, and the dual points to `dual`."""
        self.point, self.dual = self.cones.points(z), dual.copy()
        self.determinants = np.stack([_determinant(self.point), _determinant(self.dual)])

    def _place_centred(self, z: Array, barrier: float) -> None:
        """Set the primal points `s` from `z`, and the dual points to `barrier s^-1`, as on the central path."""
        point = self.cones.points(z)
        self.place(z, barrier * np.vstack([point[0], -point[1:]]) / _determinant(point))

    def begin(self, z: Array, prices: Array) -> None:
        """Start on the cones' axes with a barrier of 1. `prices` is laid out as `z`, which is changed to match."""
        z[self.cones.vectors] = 0.0
        if self.cones.prices is not None:
            z[self.cones.prices] = prices[self.cones.prices]
        self._place_centred(z, 1.0)

    def begin_near(self, z: Array, slope: Array, barrier: float) -> None:
        """Move the nearly optimal `z` inside the cones, to the centred pair with the same difference `s - u`."""
        cones = self.cones
        vectors = slope[cones.vectors].reshape(cones.side.width, -1)
        heads = np.maximum(polar(vectors)[0], slope[cones.prices] if cones.local_prices else 0.0)
        values, direction = eigenvalues(cones.points(z) - np.vstack([heads, vectors]))
        root = np.hypot(values, 2 * barrier**0.5)
        point = from_eigenvalues(np.where(values > 0, root + values, 4 * barrier / (root + np.abs(values))), direction)
        if cones.local_prices:
            z[cones.prices] = point[0] / 2
        elif cones.shared:
            z[cones.prices] = np.maximum(z[cones.prices], barrier**0.5)
        z[cones.vectors] = (point[1:] * cones.points(z)[0] / point[0]).ravel()
        self._place_centred(z, barrier)

    def products(self) -> Array:
        """Return `s . u` at each place, as a sum of terms that are not negative."""
        (s, s_direction), (u, u_direction) = polar(self.point[1:]), polar(self.dual[1:])
        aligned = self.determinants[0] * self.dual[0] ** 2 + self.determinants[1] * s**2
        misfit = s_direction + u_direction
        return aligned / (self.point[0] * self.dual[0] + s * u) + s * u * dot(misfit, misfit) / 2

    def scale(self, curvature: Array) -> None:
        """Compute the scaling `H` and the point `scaled = H^(1/2) s = H^(-1/2) u`, and factorise the cones' block."""
        roots = np.sqrt(self.determinants)
        s, u, self.scaled_determinant = self.point / roots[0], self.dual / roots[1], roots[0] * roots[1]
        gamma = np.sqrt((1 + self.products() / self.scaled_determinant) / 2)
        self.scaling = NesterovToddScaling(roots[1] / roots[0], np.vstack([u[0] + s[0], u[1:] - s[1:]]) / (2 * gamma))
        self.unit = np.vstack([gamma, ((gamma + u[0]) * s[1:] + (gamma + s[0]) * u[1:]) / (s[0] + u[0] + 2 * gamma)])
        self.scaled = np.sqrt(self.scaled_determinant) * self.unit
        self.cones.factorise(self.scaling, curvature)

    def _jordan_divide(self, change: Array) -> Array:
        """Solve `scaled o x = change`. Then `x` is the sum of the two scaled steps that alter `s o u` by `change`."""
        scaled = self.scaled
        head = (scaled[0] * change[0] - dot(scaled[1:], change[1:])) / self.scaled_determinant
        return np.vstack([head, (change[1:] - head * scaled[1:]) / scaled[0]])

    def second_order(self, step: Array, target: float) -> Array:
        """Return the sum of the scaled steps of Mehrotra's corrector to the affine `step`, for the barrier `target`."""
        change = -product(*step)
        change[0] += target
        return self._jordan_divide(change)

    def recentring(self, step: Array, length: float, low: float, high: float) -> Array:
        """Return the sum of the scaled steps of Gondzio's centrality corrector.

        The corrector moves the complementarity products after `length` times `step` into `[low, high]`.
        """
        values, direction = eigenvalues(product(*(self.scaled + length * step)))
        change = np.maximum(np.clip(values, low, high) - values, -high) / length
        return self._jordan_divide(from_eigenvalues(change, direction))

    def push(self, summed: Array, slope: Array) -> None:
        """Add to `slope` the right-hand side of a corrector whose two scaled steps add up to `summed`."""
        self.cones.subtract_transposed(self.scaling.root_times(summed), slope)

    def complete(self, dz: Array, step: Array) -> None:
        """Fill in the scaled `step` that belongs to `dz`. On entry `step[1]` holds the sum of its two parts."""
        step[0] = self.scaling.root_times(self.cones.points(dz, is_step=True))
        step[1] -= step[0]

    def _relative_eigenvalues(self, step: Array) -> Array:
        """Return the eigenvalues of both parts of a scaled step, relative to the point that it starts from."""
        relative = [eigenvalues(boost(self.unit, part, -1))[0] for part in step]
        return np.stack(relative) / np.sqrt(self.scaled_determinant)

    def inverse_step_to_boundary(self, step: Array) -> float:
        """Return 1 over the length at which a scaled step leaves one of this rank's cones, or 0 if it never does."""
        return float(-self._relative_eigenvalues(step).min(initial=0.0))

    def advance(self, z: Array, step: Array) -> None:
        """Take a scaled step, which has led to `z`."""
        self.determinants *= (1 + self._relative_eigenvalues(step)).prod(axis=1)
        self.point = self.cones.points(z)
        self.dual += self.scaling.root_times(step[1])
        for x, determinant in zip((self.point, self.dual), self.determinants):
            x[0] = np.sqrt(determinant + dot(x[1:], x[1:]))

    def release(self, z: Array) -> None:
        """Zero the multipliers in `z` of each inactive cone: one whose head is below the slack of its length bound."""
        if self.cones.prices is not None:
            slack = self.determinants[1] / (2 * self.dual[0])
            z[self.cones.vectors] *= np.tile(self.point[0] >= slack, self.cones.side.width)


def _determinant(x: Array) -> Array:
    """Return `x_0^2 - |x_1|^2`, but no less than its rounding error."""
    return np.maximum(x[0] ** 2 - dot(x[1:], x[1:]), MIN_DETERMINANT * x[0] ** 2)
