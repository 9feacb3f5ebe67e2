"""What a mesh keeps of the drawing that it was made from: its faces, and its true surfaces."""

from dataclasses import dataclass

import numpy as np

from alfire.mesh.elements import evaluate_monomials, exponents
from alfire.mesh.simplices import barycentric, search_tree
from alfire.support.parallel import Array

MATCH = 1e-10  # two points of a lattice are the same if they agree to this fraction of the greatest coordinate


@dataclass(frozen=True)
class Drawing:
    """The faces of a drawing, and corrections that move its mesh's quadratic cells onto its curves and surfaces.

    The corrections are given at an even lattice on the curved edges and facets, and are 0 at the rest of a cell's.

    Attributes:
        facet_centres: the centre of each facet on the drawing's faces.
        faces: the number of each such facet's face.
        divisions: the number of the lattice's steps along an edge, which is the degree of the interpolant.
        points: the lattice's points, on the straight cells. A drawing without curves has none.
        corrections: the displacement at each.
    """

    facet_centres: Array
    faces: Array
    divisions: int
    points: Array
    corrections: Array


class SurfaceCorrection:
    """Interpolates a drawing's corrections in the simplices with the vertices `points[simplices]`."""

    def __init__(self, drawing: Drawing, points: Array, simplices: Array) -> None:
        tree, tolerance = search_tree(drawing.points), MATCH * np.abs(points).max()
        is_on_surface = tree.query(points)[0] <= tolerance
        near = np.flatnonzero(is_on_surface[simplices].sum(axis=1) > 1)
        self._corners, self._rows = points[simplices[near]], np.full(len(simplices), -1)
        self._rows[near] = np.arange(len(near))
        self._powers = exponents(points.shape[1], drawing.divisions, tensor=False)
        lattice = self._powers / drawing.divisions
        distances, nearest = tree.query(np.column_stack([1 - lattice.sum(axis=1), lattice]) @ self._corners)
        values = drawing.corrections[nearest] * (distances <= tolerance)[:, :, None]
        self._coefficients = np.linalg.inv(evaluate_monomials(self._powers, lattice)) @ values

    def __call__(self, simplices: Array, flat: Array) -> Array:
        """Return the corrections at some points, given by their simplices and their `flat` coordinates."""
        corrections, near = np.zeros_like(flat), np.flatnonzero(self._rows[simplices] >= 0)
        rows = self._rows[simplices[near]]
        monomials = evaluate_monomials(self._powers, barycentric(self._corners[rows], flat[near])[:, 1:])
        corrections[near] = np.einsum("pm,pmx->px", monomials, self._coefficients[rows])
        return corrections
