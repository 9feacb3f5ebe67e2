"""Finds the layers, sources and devices that are thinner than the cells around them.

Their integrals are exact, but the elements cannot follow the state across them, and neither can the error estimate.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.map_dag import map_expr_dag

from alfire.compat.internals import with_operands
from alfire.discretisation.forms import Forms
from alfire.discretisation.loads import Loads
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.places import Purpose
from alfire.discretisation.quantities.stage_quantity import StageQuantity
from alfire.mesh import tags
from alfire.mesh.cuts.subdivision import Subdivision
from alfire.mesh.elements import by_cell, greatest_at_nodes, owned_cells, vertex_space, with_halo
from alfire.mesh.evaluation import conditions_in
from alfire.mesh.integrals import assemble
from alfire.statement.clock import depends_on_time
from alfire.statement.equation import Boundary, Dirichlet, Operator, coefficient
from alfire.statement.quantities import Goal, Limit
from alfire.support.aliases import Expression, Tags
from alfire.support.parallel import Array, anywhere, peak_point, total

# A branch of a field is resolved in a cell if it fills this fraction of some cell within RINGS rings of neighbours.
# With two rings, the tip of a wedge of 10 degrees still counts as resolved.
RESOLVED_FRACTION, RINGS = 0.5, 2
# Curved cells only approximate a round wall, so a condition that follows the wall leaves slivers below this fraction.
CURVED_SLIVER = 1e-3
# The cells of each ball that has been examined, or None if it is not small. The values of a sweep share their loads.
_cells_of_small_balls: "WeakKeyDictionary[Loads, dict[int, Array | None]]" = WeakKeyDictionary()


@dataclass(frozen=True)
class ThinFeature:
    """A branch of a field, or a region, that is thinner than the cells.

    Attributes:
        name: the field's name in a message.
        point: a point in the feature.
        cells: the owned cells that it crosses.
        conditions: the geometric conditions that define it.
    """

    name: str
    point: tuple[float, ...]
    cells: Array
    conditions: tuple[Expression, ...]


def thin_features(forms: Forms) -> Iterator[ThinFeature]:
    """Yield the thin features in one case's equation and control. Collective."""
    for name, on, field in _fields(forms):
        for term in _terms(field):
            if not (conditions := conditions_in(term)):
                continue
            cuts = forms.space.subdivision(conditions, on)
            if not anywhere(forms.space.comm, cuts.is_cut):
                continue
            is_thin, (entities, _, part_of_piece) = _thin_parts(cuts, term), cuts.parts
            if anywhere(forms.space.comm, is_thin):
                pieces = cuts.pieces[is_thin[part_of_piece]]
                centres = cuts.entities.positions(pieces.cells, pieces.corners).mean(axis=1)
                point = peak_point(forms.space.comm, pieces.shares, centres)
                yield ThinFeature(name, point, np.unique(cuts.entities.cells[entities[is_thin]]), conditions)


def small_balls(data: NodalData, quantities: Iterable[StageQuantity]) -> Iterator[ThinFeature]:
    """Yield the balls and rods that are smaller than the cells, where a limit, a peak or a probe sees their own peak.

    Away from a small ball the state is that of a point source, which the elements approximate well. Collective.
    """
    problem, space = data.forms.problem, data.space
    balls = {number: device for number, device in enumerate(problem.devices) if device.radius and not device.boundary}
    if not balls or space.mesh.topological_dimension == 1:
        return
    loads = abs(data.loads.without_supg)
    sees_lows, sees_highs = space.comm.allreduce(_watched_nodes(space.local_size, quantities) @ loads) > 0
    known, sizes = _cells_of_small_balls.setdefault(data.loads, {}), None
    for number, device in balls.items():
        if (sees_lows[number] and device.bounds[0] < 0) or (sees_highs[number] and device.bounds[1] > 0):
            shape = data.loads.shapes[number]
            if number not in known:
                if sizes is None:
                    sizes = by_cell(assemble(fd.TestFunction(fd.FunctionSpace(space.mesh, "DG", 0)) * space.dx))
                load = loads[:, [number]].toarray()[:, 0]
                nearby = with_halo(space.function_space, load)[owned_cells(space.function_space)].any(axis=1)
                size = shape.size
                if device.to is not None:  # a rod is as thin as a length of it that equals its diameter
                    size *= min(1.0, 2 * device.radius / math.dist(np.ravel(device.at), device.to))
                is_small = size < RESOLVED_FRACTION * total(space.comm, sizes[nearby]) / total(space.comm, nearby)
                known[number] = np.flatnonzero(nearby) if is_small else None
            if (cells := known[number]) is not None:
                yield ThinFeature(repr(problem.device_names[number]), tuple(shape.centre), cells, ())


def _watched_nodes(count: int, quantities: Iterable[StageQuantity]) -> Array:
    """Return two rows over `count` local nodes, which are 1 where a low and where a high value of the state counts."""
    watched = np.zeros((2, count))
    for quantity in (each for each in quantities if each.stated.is_state and each.purpose == Purpose.EXTREMES):
        stated, sides = quantity.stated, [True, True]
        if isinstance(stated, Limit) and stated.take == "each":
            sides = [stated.lower is not None, stated.upper is not None]
        elif isinstance(stated, Goal) and stated.target is None and not stated.is_spread:
            sides = [bool(stated.maximise), not stated.maximise]
        if not any(sides) or (isinstance(stated, Goal) and (stated.is_squares or not quantity.has_extremes)):
            continue
        if stated.at is not None:
            watched[np.ix_(sides, quantity.support() > 0)] = 1
        elif quantity.has_extremes:
            watched[np.ix_(sides, quantity.places.chosen)] = 1
    return watched


def material_edges(forms: Forms) -> tuple[Expression, ...]:
    """Return the steady geometric conditions at which the diffusion jumps, so that the state has a kink."""
    operator = forms.problem.operator
    if isinstance(operator, Operator):
        fields = [operator.coefficients(forms.problem.mesh)["diffusion"]]
    else:
        fields = [part.integrand() for part in forms.operator.integrals_by_type("cell")]
    return tuple(condition for condition in conditions_in(*fields) if not depends_on_time(condition))


def cut_cells(forms: Forms) -> Array:
    """Return the mask of the owned cells in which a field of the equation or the control jumps. Collective."""
    is_cut = np.zeros(forms.space.mesh.cell_set.size, bool)
    for _, on, field in _fields(forms):
        for conditions in filter(None, map(conditions_in, _terms(field))):
            cuts = forms.space.subdivision(conditions, on)
            is_cut[cuts.entities.cells[cuts.is_cut]] = True
    return is_cut


def _fields(forms: Forms) -> Iterator[tuple[str, Tags | None, Expression]]:
    """Yield each field of the equation and the control: its name, its facets or None for the cells, and its value."""
    problem, mesh = forms.problem, forms.problem.mesh
    if isinstance(problem.operator, Operator):
        yield from ((f"the {name}", None, value) for name, value in problem.operator.coefficients(mesh).items())
    else:
        yield from (("the operator", None, part.integrand()) for part in forms.operator.integrals_by_type("cell"))
    yield "the source", None, coefficient(mesh, problem.source)
    yield "the capacity", None, problem.whole_capacity
    for condition in (condition for condition in problem.conditions if not isinstance(condition, Dirichlet)):
        values = (value for name, value in vars(condition).items() if name != "on")
        yield from (("a boundary condition", condition.on, coefficient(mesh, value, laws=True)) for value in values)
    if not isinstance(problem.control_region, Boundary) and tags.is_condition(problem.control_region):
        yield "the control's region", None, tags.indicator(mesh, problem.control_region)
    for name, device in zip(problem.device_names, problem.devices):
        if device.at is None and (tags.is_condition(device.region) or device.profile is not None):
            profile = coefficient(mesh, 1.0 if device.profile is None else device.profile)
            yield repr(name), device.boundary, tags.indicator(mesh, device.region) * profile


def _terms(field: Expression) -> list[Expression]:
    """Return the terms of a sum. Each is examined by itself, since the overlap of two is no feature."""
    return (
        [term for part in field.ufl_operands for term in _terms(part)]
        if isinstance(field, ufl.classes.Sum)
        else [field]
    )


def _branch(field: Expression, conditions: tuple[Expression, ...], pattern: tuple[bool, ...]) -> Expression:
    """Return the expression that a field is where its conditions have the outcomes of a `pattern`."""
    outcomes = dict(zip(conditions, pattern))

    def chosen(node: Expression, *operands: Expression) -> Expression:
        if node in outcomes:
            return ufl.gt(int(outcomes[node]), 0.5)
        if isinstance(node, ufl.classes.Conditional) and node.ufl_operands[0] in outcomes:
            return operands[1 if outcomes[node.ufl_operands[0]] else 2]
        return with_operands(node, list(operands)) if operands else node

    try:
        return map_expr_dag(chosen, field)
    except (ArithmeticError, ValueError):  # UFL folds numbers, and the branch may divide by 0
        # The branch only serves as a key, and this one differs for each pattern.
        return ufl.as_vector(list(map(float, pattern)))


def _distinct_rows(rows: Array) -> tuple[list[tuple[bool, ...]], Array]:
    """Return the distinct rows, and each row's index among them. Only the first of each run of equal rows is sorted."""
    begins_run = np.ones(len(rows), bool)
    begins_run[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    distinct, of_run = np.unique(rows[begins_run], axis=0, return_inverse=True)
    return list(map(tuple, distinct.tolist())), of_run.ravel()[np.cumsum(begins_run) - 1]


def _thin_parts(cuts: Subdivision, field: Expression) -> Array:
    """Return for each of the subdivision's parts whether the field's branch there is thin. A branch of 0 never is."""
    entities, mesh, whole_count = cuts.entities, cuts.entities.mesh, np.sum(~cuts.is_cut)
    owners, patterns = cuts.whole_and_parts()
    fractions = np.append(np.ones(whole_count), np.bincount(cuts.parts.of_piece, cuts.pieces.shares))
    local, pattern_numbers = _distinct_rows(patterns)
    on_any_rank = sorted({pattern for of_rank in mesh.comm.allgather(local) for pattern in of_rank})
    branches = {pattern: _branch(field, cuts.conditions, pattern) for pattern in on_any_rank}
    space = vertex_space(mesh)
    vertices = np.take_along_axis(owned_cells(space)[entities.cells], entities.side_corners[entities.sides], axis=1)
    is_thin = np.zeros(len(owners), bool)
    for branch in dict.fromkeys(branches.values()):
        if not isinstance(branch, ufl.classes.Zero):
            has_branch = np.array([branches[pattern] == branch for pattern in local], bool)[pattern_numbers]
            best = np.bincount(owners[has_branch], fractions[has_branch], len(entities))
            for _ in range(RINGS):
                best = with_halo(space, greatest_at_nodes(space, vertices, best[:, None]))[vertices].max(axis=1)
            is_thin |= has_branch & (best[owners] < RESOLVED_FRACTION)
    is_curved = mesh.coordinates.ufl_element().degree() > 1
    return (is_thin & (fractions > CURVED_SLIVER * is_curved))[whole_count:]
