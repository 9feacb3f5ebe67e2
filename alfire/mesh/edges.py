"""Evaluation of UFL conditions on the coordinates that is robust against rounding.

The *edge* of a comparison such as `x < 0.5` is the set where its two sides are equal. If a vertex or a facet lies on
that edge, rounding would otherwise decide the comparison there.
"""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import EQ, GE, GT, LE, LT, NE, Condition, SpatialCoordinate, Sqrt
from ufl.corealg.traversal import unique_pre_traversal

from alfire.support.aliases import Expression, Mesh
from alfire.support.parallel import bounding_box

# A coordinate may be off by the fraction RELATIVE_ERROR of itself, as in a file in single precision, but by at most
# MAX_ERROR times the mesh's extent. CANCELLED times the greatest coordinate is added, since a coordinate near 0 may
# carry the rounding error of that one.
RELATIVE_ERROR, MAX_ERROR, CANCELLED = 2e-7, 1e-6, 16 * np.finfo(float).eps
DIRECTION = np.sqrt([1.0, 2.0, 3.0])  # of the perturbation; no edge that a person would write is parallel to it


def has_coordinate_comparisons(expression: Expression) -> bool:
    """Return whether an expression contains a comparison that depends on the coordinates."""
    return any(map(_compares_coordinates, unique_pre_traversal(expression)))


def with_robust_comparisons(
    mesh: Mesh, expression: Expression, *, edge: bool | None = None, spared: Iterable[Expression] = ()
) -> Expression:
    """Rewrite an expression so that a point within rounding of a comparison's edge counts as exactly on it.

    By default, `<=` holds on the edge and `<` does not. With `edge` True both hold there, and with False both fail.
    The conditions `spared` are left as they are. Collective if the expression `has_coordinate_comparisons`.
    """
    skipped = {node for condition in spared for node in unique_pre_traversal(condition)}
    comparisons = [
        node for node in unique_pre_traversal(expression) if _compares_coordinates(node) and node not in skipped
    ]
    if not comparisons:
        return expression
    x, box = fd.SpatialCoordinate(mesh), bounding_box(mesh.comm, _points(mesh))
    most, least = fd.Constant(MAX_ERROR * np.ptp(box, axis=1)), fd.Constant(CANCELLED * np.abs(box).max(axis=1))
    step = ufl.as_vector(
        [w * (ufl.min_value(RELATIVE_ERROR * abs(c), a) + b) for w, c, a, b in zip(DIRECTION, x, most, least)]
    )
    strict, weak = (ufl.gt(fd.Constant(float(default if edge is None else edge)), 0.5) for default in (False, True))

    def rewritten(comparison: Any) -> Expression:
        difference = comparison.ufl_operands[0] - comparison.ufl_operands[1]
        ahead, behind = (_substitute_point(difference, x, x + sign * step) for sign in (1, -1))
        on_edge = ufl.Or(ufl.le(difference * ahead, 0), ufl.le(difference * behind, 0))
        if isinstance(comparison, EQ | NE):
            return on_edge if isinstance(comparison, EQ) else ufl.Not(on_edge)
        return ufl.Or(
            ufl.And(on_edge, weak if isinstance(comparison, LE | GE) else strict), ufl.And(ufl.Not(on_edge), comparison)
        )

    return ufl.replace(expression, {comparison: rewritten(comparison) for comparison in comparisons})


def rounding_step(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the displacement that rounding may have given points of a mesh with the bounding `box`."""
    errors = np.minimum(RELATIVE_ERROR * np.abs(points), MAX_ERROR * np.ptp(box, axis=1))
    return DIRECTION[: len(box)] * (errors + CANCELLED * np.abs(box).max(axis=1))


def _points(mesh: Mesh) -> np.ndarray:
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def _compares_coordinates(node: Expression) -> bool:
    """Return whether a node is a comparison that depends on the coordinates, and contains no other condition.

    A comparison that contains another is made robust through the inner one.
    """
    if not isinstance(node, LT | LE | GT | GE | EQ | NE) or any(
        has_type(side, Condition) for side in node.ufl_operands
    ):
        return False
    return has_type(node, SpatialCoordinate)


def _substitute_point(expression: Expression, old: Expression, new: Expression) -> Expression:
    """Replace the coordinates `old` by `new`.

    Square roots take the modulus of their argument, since the new point may lie just outside the mesh.
    """
    roots = {node for node in unique_pre_traversal(expression) if isinstance(node, Sqrt)}
    expression = ufl.replace(expression, {root: ufl.sqrt(abs(root.ufl_operands[0])) for root in roots})
    return ufl.replace(expression, {old: new})
