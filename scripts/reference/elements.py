"""Elements of degree 1 without Firedrake or alfire, in extended precision, on a small mesh that fills a box."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
LONG = np.longdouble


class Cell:
    """The unit simplex, or the unit cube with its corners in lexical order.

    Its rule is exact to the degree 5, unless it is given another `count` of points along each axis.
    """

    def __init__(self, dimension: int, corners: int, count: int | None = None) -> None:
        self.dimension, self.is_simplex = dimension, corners == dimension + 1
        nodes, weights = np.polynomial.legendre.leggauss(count or (4 if self.is_simplex else 3))
        picks = np.array(list(product(range(len(nodes)), repeat=dimension)), int).reshape(len(nodes) ** dimension, -1)
        self.points, self.weights = (nodes[picks].astype(LONG) + 1) / 2, (weights[picks].astype(LONG) / 2).prod(axis=1)
        for axis in range(1, dimension * self.is_simplex):  # the cube is collapsed onto the simplex
            left = 1 - self.points[:, :axis].sum(axis=1)
            self.points[:, axis] *= left
            self.weights *= left
        self.middle = np.full((1, dimension), 1 / (dimension + 1) if self.is_simplex else 0.5)

    def basis(self, points: Array) -> Array:
        if self.is_simplex:
            return np.column_stack([1 - points.sum(axis=1), points])
        bits = np.array(list(product([0, 1], repeat=self.dimension)))
        return np.where(bits, points[:, None], 1 - points[:, None]).prod(axis=2)

    def slopes(self, points: Array) -> Array:
        """By point, corner and axis. Each basis function is linear along each axis."""
        return np.stack([self.basis(points + step) - self.basis(points) for step in np.eye(self.dimension)], axis=2)


class Elements:
    """The cells are simplices or bricks. Matrices are dense.

    Integrals over a `revolved` mesh are those over the body that it sweeps out around `x = 0`.
    """

    degree = 1

    def __init__(self, points: Array, cells: Array, *, revolved: bool = False) -> None:
        self.points, self.cells, self.dimension, self.revolved = points, cells, points.shape[1], revolved
        self.cell = cell = Cell(self.dimension, cells.shape[1])
        self.inverses = np.linalg.inv(self._jacobians(cell, points[cells]))
        self.values, self.sizes = cell.basis(cell.points), self._sizes(cell, cells, points)
        self.gradients = np.einsum("qnr,crx->cqnx", cell.slopes(cell.points), self.inverses)

    @staticmethod
    def _jacobians(cell: Cell, corners: Array) -> Array:
        slopes = np.round(cell.slopes(cell.middle)[0], 12)
        return np.einsum("cnx,nr->cxr", corners - corners[:, :1], slopes)

    def _sizes(self, cell: Cell, cells: Array, points: Array) -> Array:
        """What each point of the rule stands for, in each cell."""
        girth = 2 * np.pi * self.points[cells, 0] @ cell.basis(cell.points).T if self.revolved else 1
        volumes = np.abs(np.linalg.det(self._jacobians(cell, points[cells]))) if cell.dimension else np.ones(len(cells))
        return volumes[:, None] * cell.weights * girth

    def _sum(self, cells: Array, sizes: Array, tests: Array, trials: Array) -> Array:
        matrix, shape = np.zeros((len(self.points),) * 2, LONG), (*sizes.shape, cells.shape[1])
        blocks = np.einsum("cq,cqi,cqj->cij", sizes, np.broadcast_to(tests, shape), np.broadcast_to(trials, shape))
        np.add.at(matrix, (cells[:, :, None], cells[:, None, :]), blocks)
        return matrix

    def _along(self, vectors: Array) -> Array:
        return np.einsum("cqnx,cx->cqn", self.gradients, np.broadcast_to(vectors, (len(self.cells), self.dimension)))

    def mass(self, weight: Array | float = 1.0, drifts: Array | float = 0.0) -> Array:
        """With a `weight` for each cell. Its test functions are tilted by the `drifts`."""
        tests = self.values + self._along(np.asarray(drifts))
        return self._sum(self.cells, self.sizes * np.reshape(weight, (-1, 1)), tests, self.values)

    def transport(self, diffusion: Array, flow: Array, drifts: Array | float = 0.0) -> Array:
        matrix = self._sum(self.cells, self.sizes, self.values + self._along(np.asarray(drifts)), self._along(flow))
        for slopes in np.moveaxis(self.gradients, 3, 0):
            matrix += self._sum(self.cells, self.sizes * np.reshape(diffusion, (-1, 1)), slopes, slopes)
        return matrix

    def streamlines(self, diffusion: Array, flow: Array) -> tuple[Array, Array]:
        """Each cell's drift and its share of the full one, as docs/method.md defines them."""
        rates = self.inverses @ flow
        crossing = np.abs(rates).sum(axis=1) + np.abs(rates.sum(axis=1))
        time = 1 / ((crossing if self.cell.is_simplex else 2 * np.linalg.norm(rates, axis=1)) + 1e-300) / self.degree
        shares = 1 - 1 / np.maximum(time * (flow @ flow) / diffusion, 1)
        return (shares * time)[:, None] * flow, shares

    def control_loads(self, inside: Array | float, drifts: Array, shares: Array) -> Array:
        """Of a control field: lumped, and in a fast flow by its share that of a source."""
        consistent, own = self.mass(inside * shares), self.mass(inside)
        return np.diag((own - consistent).sum(axis=1)) + consistent + self.mass(inside, drifts) - own

    def upwinded(self, matrix: Array, diffusion: Array, flow: Array) -> Array:
        """With no positive entry on the edges that touch a cell whose Peclet number is above 1."""
        corners = self.points[self.cells]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        near = np.isin(np.arange(len(matrix)), self.cells[np.linalg.norm(flow) * longest > 2 * diffusion])
        added = np.maximum(np.maximum(matrix, matrix.T), 0) * (near | near[:, None]) * (1 - np.eye(len(matrix)))
        return matrix - added + np.diag(added.sum(axis=1))

    def hats(self, points: Array, drifts: Array | float = 0.0) -> Array:
        """The basis functions at some points, a column each."""
        columns, cell = np.zeros((len(self.points), len(points)), LONG), self.cell
        drifts = np.broadcast_to(drifts, (len(self.cells), self.dimension))
        for column, point in zip(columns.T, points):
            places = np.einsum("crx,cx->cr", self.inverses, point - self.points[self.cells[:, 0]]).astype(LONG)
            rest = 1 - (places.sum(axis=1) if cell.is_simplex else places.max(axis=1))
            best = np.minimum(places.min(axis=1), rest).argmax()
            place = places[[best]]
            column[self.cells[best]] = (cell.basis(place) + cell.slopes(place) @ self.inverses[best] @ drifts[best])[0]
        return columns

    @property
    def sides(self) -> list[list[int]]:
        """The corners of each of a cell's facets."""
        d, corners = self.dimension, self.cells.shape[1]
        bits = np.array(list(product([0, 1], repeat=d)))
        bricks = [list(np.flatnonzero(axis == end)) for axis in bits.T for end in (0, 1)]
        return list(map(list, combinations(range(corners), d))) if self.cell.is_simplex else bricks

    def _on_wall(self, tag: int) -> Array:
        """The mask of the nodes on one of the box's sides, which are numbered from 1 as Firedrake numbers them."""
        axis, upper = divmod(tag - 1, 2)
        return self.points[:, axis] == (self.points[:, axis].max() if upper else 0)

    def _walls(self, tags: list[int]) -> Iterator[tuple[Array, Array, Array]]:
        """On those sides: the facets, their sizes and their basis."""
        facets = np.concatenate([self.cells[:, side] for side in self.sides])
        facet = Cell(self.dimension - 1, facets.shape[1])
        for tag in tags:
            side, axis = facets[self._on_wall(tag)[facets].all(axis=1)], (tag - 1) // 2
            yield side, self._sizes(facet, side, np.delete(self.points, axis, axis=1)), facet.basis(facet.points)

    def wall_mass(self, tags: list[int], cubed: Array | None = None) -> Array:
        """Weighted with the cube of a field's modulus, if one is given."""
        matrix = np.zeros((len(self.points),) * 2, LONG)
        for side, sizes, values in self._walls(tags):
            matrix += self._sum(
                side, sizes * (1 if cubed is None else np.abs(cubed[side] @ values.T) ** 3), values, values
            )
        return matrix
