"""Conditions whose edge lies on a vertex or a facet, so that rounding would decide them."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import EQ, GE, GT, LE, LT, NE, Condition, SpatialCoordinate, Sqrt
from ufl.corealg.traversal import unique_pre_traversal

from alfire.support.aliases import Expression, Mesh
from alfire.support.parallel import bounding_box

# A coordinate may be off by this share of itself, as in a file in single precision, but by no more than the second
# share of the mesh's extent. One near 0 keeps the rounding of the greatest.
RELATIVE, MOST, CANCELLED = 2e-7, 1e-6, 16 * np.finfo(float).eps
DIRECTION = np.sqrt([1.0, 2.0, 3.0])  # no edge that a person would write runs along it


def has_edges(expression: Expression) -> bool:
    return any(map(_compares_places, unique_pre_traversal(expression)))


def settled(mesh: Mesh, expression: Expression, *, edge: bool | None = None) -> Expression:
    """A point that is on the edge of a comparison but for rounding counts as exactly on it.

    With `edge` True or False, `<` and `<=` alike hold or fail there.
    """
    tests = [node for node in unique_pre_traversal(expression) if _compares_places(node)]
    if not tests:
        return expression
    x, box = fd.SpatialCoordinate(mesh), bounding_box(mesh.comm, _points(mesh))
    most, least = fd.Constant(MOST * np.ptp(box, axis=1)), fd.Constant(CANCELLED * np.abs(box).max(axis=1))
    step = ufl.as_vector(
        [w * (ufl.min_value(RELATIVE * abs(c), a) + b) for w, c, a, b in zip(DIRECTION, x, most, least)]
    )
    strict, weak = (ufl.gt(fd.Constant(float(own if edge is None else edge)), 0.5) for own in (False, True))

    def rewritten(test: Any) -> Expression:
        difference = test.ufl_operands[0] - test.ufl_operands[1]
        ahead, behind = (_moved(difference, x, x + sign * step) for sign in (1, -1))
        on_edge = ufl.Or(ufl.le(difference * ahead, 0), ufl.le(difference * behind, 0))
        if isinstance(test, EQ | NE):
            return on_edge if isinstance(test, EQ) else ufl.Not(on_edge)
        return ufl.Or(ufl.And(on_edge, weak if isinstance(test, LE | GE) else strict), ufl.And(ufl.Not(on_edge), test))

    return ufl.replace(expression, {test: rewritten(test) for test in tests})


def _points(mesh: Mesh) -> np.ndarray:
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def _compares_places(node: Expression) -> bool:
    """A comparison that holds another is settled with that one."""
    if not isinstance(node, LT | LE | GT | GE | EQ | NE) or any(
        has_type(side, Condition) for side in node.ufl_operands
    ):
        return False
    return has_type(node, SpatialCoordinate)


def _moved(expression: Expression, old: Expression, new: Expression) -> Expression:
    """The moved point may lie just outside the mesh, where a root has no value."""
    roots = {node for node in unique_pre_traversal(expression) if isinstance(node, Sqrt)}
    expression = ufl.replace(expression, {root: ufl.sqrt(abs(root.ufl_operands[0])) for root in roots})
    return ufl.replace(expression, {old: new})
