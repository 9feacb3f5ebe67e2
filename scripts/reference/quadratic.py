"""Elements of degree 2 on straight cells, and the points at which their functions may be extreme."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from scripts.reference.elements import Array, Cell, Elements

# Gauss points along each axis of a facet, by its number of corners, for a rule of degree 5. That is exact for all but
# radiation, and there it is alfire's rule too, except on triangles.
FACET_RULES = {1: 1, 2: 3, 3: 4, 4: 3}
# Newton's method starts from a lattice with this many divisions: the fewest that put a point inside a tetrahedron.
START_DIVISIONS = 4
NEWTON_STEPS = 8  # in a brick. They converge quadratically, from an eighth of a cell away at most.
ROUNDING = 1e-12  # in a cell's own coordinates, and as a share of a Hessian's size


class QuadraticCell(Cell):
    """The Lagrange basis of degree 2, whose `nodes` are in lexical order."""

    def __init__(self, dimension: int, corners: int) -> None:
        super().__init__(dimension, corners)
        self.nodes = self.lattice(2)
        self.powers = np.round(2 * self.nodes).astype(int)
        self.coefficients = np.round(np.linalg.inv((self.nodes[:, None] ** self.powers).prod(axis=2)))  # all integers

    def lattice(self, divisions: int) -> Array:
        points = np.array(list(product(range(divisions + 1), repeat=self.dimension))) / divisions
        return points[self.holds(points)]

    def holds(self, points: Array) -> Array:
        farthest = points.sum(axis=-1) if self.is_simplex else points.max(axis=-1)
        return (points.min(axis=-1) >= -ROUNDING) & (farthest <= 1 + ROUNDING)

    def basis(self, points: Array, axes: tuple[int, ...] = ()) -> Array:
        """By point and node, differentiated along each of the `axes`."""
        powers, factors = self.powers.copy(), np.ones(len(self.powers))
        for axis in axes:
            factors, powers[:, axis] = factors * powers[:, axis], np.maximum(powers[:, axis] - 1, 0)
        table = np.stack([np.ones_like(points), points, points * points], axis=-1)
        return table[..., np.arange(self.dimension), powers].prod(axis=-1) * factors @ self.coefficients

    def slopes(self, points: Array, axes: tuple[int, ...] = ()) -> Array:
        return np.stack([self.basis(points, (*axes, axis)) for axis in range(self.dimension)], axis=-1)

    def curvatures(self, points: Array) -> Array:
        return np.stack([self.slopes(points, (axis,)) for axis in range(self.dimension)], axis=-1)

    def face_projectors(self, points: Array) -> Array:
        """By point, the projector onto the smallest face that holds it: a vertex, an edge, a facet or the cell."""
        axes = np.eye(self.dimension)
        normals = np.vstack([axes, np.ones(self.dimension) if self.is_simplex else axes])
        active = normals * (points @ normals.T == (np.arange(len(normals)) >= self.dimension))[..., None]
        return axes - np.linalg.pinv(active) @ active


class QuadraticElements(Elements):
    """`points` are the nodes, with the vertices first, and `cells` lists each cell's nodes."""

    degree = 2
    cell: QuadraticCell

    def __init__(self, points: Array, cells: Array, *, revolved: bool = False) -> None:
        self.linear = linear = Elements(points, cells, revolved=revolved)
        self.dimension, self.revolved, self.inverses, self.sizes = (
            points.shape[1],
            revolved,
            linear.inverses,
            linear.sizes,
        )
        self.cell = cell = QuadraticCell(self.dimension, cells.shape[1])
        # A node is the centre of some vertices, and is known by them.
        self._parents = linear.cell.basis(cell.nodes) > 0
        numbers = {(vertex,): vertex for vertex in range(len(points))}
        self.cells = np.array(
            [[numbers.setdefault(tuple(sorted(own[some])), len(numbers)) for some in self._parents] for own in cells]
        )
        corners = [points[list(vertices)] for vertices in numbers]
        self.points = np.array([own[0] + (own - own[0]).mean(axis=0) for own in corners])  # exact on the walls
        self.values = cell.basis(cell.points)
        self.gradients = np.einsum("qnr,crx->cqnx", cell.slopes(cell.points), self.inverses)

    def transport(self, diffusion: Array, flow: Array, drifts: Array | float = 0.0) -> Array:
        """The streamline method tests the diffusion's second derivatives too."""
        matrix = super().transport(diffusion, flow, drifts)
        if not np.any(drifts):
            return matrix
        assert not self.revolved, "the Laplacian lacks its radial term"
        laplacians = np.einsum("qnrs,crx,csx->cqn", self.cell.curvatures(self.cell.points), *[self.inverses] * 2)
        sizes = self.sizes * np.reshape(diffusion, (-1, 1))
        return matrix - self._sum(self.cells, sizes, self._along(np.asarray(drifts)), laplacians)

    def _walls(self, tags: list[int]) -> Iterator[tuple[Array, Array, Array]]:
        linear = self.linear
        for tag, side in product(tags, linear.sides):
            facet, on = (
                Cell(self.dimension - 1, len(side), FACET_RULES[len(side)]),
                self._on_wall(tag)[linear.cells[:, side]].all(1),
            )
            corners = self.cell.nodes[[np.flatnonzero(linear.cell.basis(self.cell.nodes)[:, n] == 1)[0] for n in side]]
            nodes = ~np.delete(self._parents, side, axis=1).any(axis=1)
            sizes = linear._sizes(facet, linear.cells[on][:, side], np.delete(linear.points, (tag - 1) // 2, axis=1))
            yield self.cells[on][:, nodes], sizes, self.cell.basis(facet.basis(facet.points) @ corners)[:, nodes]

    def rows(self, cells: Array, places: Array, directions: Array | None) -> Array:
        """The basis at one place in each of some cells, by component, place and node.

        With `directions`, which are given by cell, component and axis, it is the derivatives along those.
        """
        local = self.cell.basis(places)[None]
        if directions is not None:
            local = np.einsum("pnr,prx,pkx->kpn", self.cell.slopes(places), self.inverses[cells], directions[cells])
        matrix = np.zeros((*local.shape[:2], len(self.points)))
        np.put_along_axis(matrix, np.broadcast_to(self.cells[cells], local.shape), local, axis=2)
        return matrix

    def stationary_points(self, values: Array, starts: Array) -> tuple[Array, Array]:
        """The cells and the places at which a function is stationary within a face. Its extremes are among them.

        `values` are by component, cell and node. Several components stand for the square of their length.
        `starts` is a mask, by cell and point, of the lattice with START_DIVISIONS. Each point stays in its own face.
        """
        cell, (cells, numbers) = self.cell, np.nonzero(starts)
        lattice, axes = cell.lattice(START_DIVISIONS), np.eye(self.dimension)
        places, within, values = lattice[numbers], cell.face_projectors(lattice)[numbers], values[:, cells]
        for _ in range(1 if cell.is_simplex else NEWTON_STEPS):  # in a simplex, the function is quadratic
            slope = np.einsum("kpn,pnr->kpr", values, cell.slopes(places))
            hessian = np.einsum("kpn,pnrs->kprs", values, cell.curvatures(places))
            if len(values) > 1:
                value = np.einsum("kpn,pn->kp", values, cell.basis(places))
                hessian = value[..., None, None] * hessian + slope[..., None] * slope[..., None, :]
                slope = value[..., None] * slope
            slope, hessian = slope.sum(axis=0), hessian.sum(axis=0)
            size = np.abs(hessian).max(axis=(1, 2), keepdims=True) + 1e-100
            regular = within @ hessian @ within / size + axes - within + ROUNDING * axes
            step = within @ np.linalg.solve(regular, within @ slope[..., None] / size)
            places = np.clip(places - step[..., 0], -1, 2)
        inside = cell.holds(places)
        return cells[inside], places[inside]


class Region:
    """The state, or its derivatives along some `directions`, in the cells of a mask or on the wall with a tag."""

    def __init__(self, elements: QuadraticElements, place: Array | float | int, directions: Array | None) -> None:
        self.elements, self.place, self.directions = elements, place, directions
        self.lattice = elements.cell.lattice(START_DIVISIONS)
        if isinstance(place, int):
            off_wall = ~elements._on_wall(place)[elements.linear.cells]
            self.starts = off_wall @ elements.linear.cell.basis(self.lattice).T == 0
        else:
            self.starts = np.outer(np.broadcast_to(place, len(elements.cells)) > 0, np.ones(len(self.lattice), bool))

    def quadrature(self) -> tuple[Array, Array]:
        """The rows at the points of a rule that integrates their squares exactly, and its weights."""
        elements = self.elements
        if isinstance(self.place, int):
            rows, weights = [], []
            for facets, sizes, values in elements._walls([self.place]):
                rows += [values @ np.eye(len(elements.points))[nodes] for nodes in facets]
                weights += list(sizes)
            return np.concatenate(rows)[None].astype(float), np.concatenate(weights).astype(float)
        cells, numbers = np.nonzero(self.starts[:, :1] & (elements.sizes > 0))
        rows = elements.rows(cells, elements.cell.points[numbers].astype(float), self.directions)
        return rows, elements.sizes[cells, numbers].astype(float)

    def at_nodes(self) -> Array:
        """The rows at the nodes, each once."""
        cells, numbers = np.nonzero(self.starts & (2 * self.lattice % 1 == 0).all(axis=1))
        return np.unique(self.elements.rows(cells, self.lattice[numbers], self.directions), axis=1)

    def at_extremes(self, y: Array, centre: Array | float) -> Array:
        """The rows wherever the quantity of the state `y`, or its distance from a `centre`, may be extreme."""
        elements, cell = self.elements, self.elements.cell
        values = y[elements.cells][None]
        if self.directions is not None:  # a derivative lies in its cell's space too
            slopes = np.einsum("cn,qnr,crx->cqx", values[0], cell.slopes(cell.nodes), elements.inverses)
            values = np.einsum("cqx,ckx->kcq", slopes, self.directions)
        found = elements.stationary_points(values - np.reshape(centre, (-1, 1, 1)), self.starts)
        distinct = np.unique(np.column_stack(found).round(9), axis=0, return_index=True)[1]
        return elements.rows(found[0][distinct], found[1][distinct], self.directions)
