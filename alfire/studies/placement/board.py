"""The problem whole on every rank, linearised at the convex optimum, for trying many layouts quickly."""

from functools import lru_cache

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from alfire.discretisation.points import integrate
from alfire.inputs.formats.raw import distinct_rows
from alfire.inputs.meshes.root import Root
from alfire.model import tags
from alfire.model.equation import Boundary
from alfire.studies.run import Run
from alfire.support import balls
from alfire.support.elements import own_cells, with_halo
from alfire.support.locator import Locator, Surface
from alfire.support.parallel import Array

RESPONSES_KEPT = 400


class Site:
    """Where the centres may lie, and what a ball puts on the vertices. Those are numbered as `Root` numbers them."""

    def __init__(self, run: Run, root: Root) -> None:
        problem, self.root, self.points = run.assembled.problem, root, root.points
        self.locator, self.wall = Locator(root.points[root.simplices]), None
        if isinstance(problem.control_region, Boundary):
            chosen = tags.resolve(problem.mesh, "facet", problem.control_region.on)
            pieces = np.concatenate([root.facets[tag] for tag in chosen]) if chosen else _rim(root.simplices)
            self.wall = Surface(root.points[pieces])
        else:
            # Only the cells that lie wholly within the region.
            space = fd.FunctionSpace(problem.mesh, "DG", 0)
            outside = (fd.Constant(1) - tags.indicator(problem.mesh, problem.control_region)) * fd.TestFunction(space)
            missing = with_halo(space, integrate(outside * run.assembled.forms.dx))[own_cells(space)[:, 0]]
            self.within = np.concatenate(run.comm.allgather(missing == 0))[root.parents]
            pieces = root.simplices[self.within]
        self.dimension, self.spots = pieces.shape[1] - 1, root.points[pieces].mean(axis=1)
        rim = _rim(pieces) if self.dimension and len(pieces) else []
        self.rim = Surface(root.points[rim]) if len(rim) else None
        self.extent = np.ptp(root.points, axis=0).max()

    def settled(self, centres: Array) -> Array:
        return centres if self.wall is None else self.wall.nearest(centres)[0]

    def room(self, centres: Array) -> Array:
        """Each centre's distance from the region's edge, negative outside it."""
        if self.rim is None:
            return np.full(len(centres), self.extent)
        centres = self.settled(centres)
        distances = np.linalg.norm(self.rim.nearest(centres)[0] - centres, axis=1)
        if self.wall is not None:
            return distances
        simplices, weights = self.locator.thoroughly(centres)
        return np.where(self.within[simplices] & (weights.min(axis=1) > -1e-12), distances, -distances)

    def loads(self, centres: Array, offsets: Array, shares: Array, like: Array | None = None) -> sp.csc_matrix:
        """A column for each centre. Points beyond the mesh count at its edge.

        A centre may be hardly moved from an earlier one, whose number is in `like`. Its points then keep their cells.
        """
        points = centres[:, None] + offsets if self.wall is None else balls.on_wall(self.wall, centres, offsets)
        first, like = np.unique(np.arange(len(centres)) if like is None else like, return_inverse=True)
        simplices = self.locator(points[first].reshape(-1, centres.shape[1]))[0].reshape(len(first), -1)[like].ravel()
        weights = self.locator.within(simplices, points.reshape(-1, centres.shape[1]))
        weights = np.maximum(weights, 0)
        weights *= (np.tile(shares, len(centres)) / weights.sum(axis=1))[:, None]
        starts = np.arange(len(centres) + 1) * len(shares) * weights.shape[1]
        return sp.csc_matrix(
            (weights.ravel(), self.root.simplices[simplices].ravel(), starts), (len(self.points), len(centres))
        )


def _rim(simplices: Array) -> Array:
    """The sides that only one of them has."""
    sides = np.concatenate([np.delete(simplices, corner, axis=1) for corner in range(simplices.shape[1])])
    first, _, counts = distinct_rows(sides)
    return sides[first[counts == 1]]


class Board:
    """The state and the objective for a load on the vertices, at the solver's unit size."""

    def __init__(self, run: Run, root: Root) -> None:
        assembled, discrete, iterate, comm = run.assembled, run.discrete, run.loop.verdict().iterate, run.comm
        head, self.units, self.size = discrete.extras.head, discrete.units, len(root.points)
        discrete.equation.linearise(iterate.y)
        numbers = np.concatenate(comm.allgather(root.numbers[assembled.free]))
        order = np.argsort(numbers)

        def whole(values: Array) -> Array:
            return np.concatenate(comm.allgather(head(values)))[order]

        def stacked(rows: sp.csr_matrix) -> sp.csr_matrix:
            return sp.vstack(comm.allgather(rows), "csr")[order]

        self.free = numbers[order]
        self.factors = splu(
            stacked(assembled.equation.stencil.rows("K"))[:, order].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.1,
        )
        self.load, self.adjoint = whole(discrete.coupling * iterate.u), whole(iterate.p)
        self.idle = whole(iterate.y) - self.factors.solve(self.load)
        self.observed, self.target, self.floor, self.ceiling = map(
            whole, (discrete.observed, discrete.target, *discrete.state_bounds)
        )
        self.sensors, self.readings, self.weights = sp.csr_matrix((len(order), 0)), np.zeros(0), np.zeros(0)
        if (readings := discrete.readings) is not None:
            self.sensors, self.readings, self.weights = stacked(readings.matrix), readings.values, readings.weights
        self.beta, self.scale = discrete.beta, discrete.state_scale(iterate.y)
        self.response = lru_cache(RESPONSES_KEPT)(self._response)

    def state(self, load: Array) -> Array:
        return self.idle + self.factors.solve(load[self.free])

    def cost(self, y: Array) -> tuple[float, Array]:
        """The tracking term without its constant, and its derivative in the load."""
        miss, misses = y - self.target, self.sensors.T @ y - self.readings
        value = (self.observed @ miss**2 + self.weights @ misses**2) / 2
        return float(value), self.pulled(self.observed * miss + self.sensors @ (self.weights * misses))

    def pulled(self, force: Array) -> Array:
        result = np.zeros(self.size)
        result[self.free] = self.factors.solve(force, trans="T")
        return result

    def _response(self, vertex: int) -> Array:
        """The derivative of the state at a free vertex in the load."""
        return self.pulled(1.0 * (np.arange(len(self.free)) == vertex))

    def excess(self, y: Array) -> Array:
        return np.maximum(self.floor - y, y - self.ceiling)
