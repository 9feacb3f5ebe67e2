"""Rewrites a form so that Firedrake integrates it exactly over the parts of cut cells, by moment fitting.

Within one part of a cut cell, every condition is constant. The integral over that part is thus the integral over the
whole cell of the integrand with the conditions fixed, times the part's indicator function. The indicator is replaced by
its L2 projection onto polynomials, which changes nothing if the rest of the integrand is such a polynomial.

Each *pass* is a form that takes one part of each cell. The conditions' outcomes and the weights are its coefficients,
so all passes share one kernel, and so do all forms that differ only in their conditions.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import has_type

from alfire.mesh.cuts.subdivision import Subdivision, subdivision
from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.elements import basis, broken_space, cell_function, moments
from alfire.mesh.entities import Simplices
from alfire.mesh.evaluation import conditions_in, geometric_parts, lowered, may_be_undefined
from alfire.support.aliases import Expression, FunctionSpace, Mesh
from alfire.support.parallel import Array, anywhere, largest, total

MAX_WEIGHT_DEGREE = 4  # that of a mass matrix of degree 2, and of a stiffness matrix of degree 3
# By the entities' dimension, how far the pieces may miss a curved edge, as a fraction of a cell. The misses to either
# side largely cancel. These hold for weights of degree 2, and fall with the square of the degree, so that a finer
# model shows the error of a coarser one.
TOLERANCES = {0: 1.0, 1: 1e-9, 2: 2e-4, 3: 1e-2}
BATCH = 2_000_000  # the number of values of basis functions that are computed at once
RANK_TOLERANCE = 1e-10  # a facet's Gram matrix is singular; its eigenvalues below this fraction of the largest are 0
ON_SIDE = 1e-9  # the function that is 0 on one side of a cell is below this at that side's quadrature points
MIN_CELLS_FOR_SUBSETS = 2000  # on fewer cells, visiting them all in each pass costs less than compiling another kernel
HOLDS, FAILS, SAMPLED = 1.0, 0.0, -1.0  # the outcomes of a condition in a pass; SAMPLED leaves it to each point


def tolerance_for(dimension: int, degree: int = 2) -> float:
    """Return the tolerance of the subdivision that serves weights of some degree, on entities of some dimension."""
    return TOLERANCES[dimension] / max(degree / 2, 1) ** 2


def conditions_of(form: ufl.Form) -> tuple[Expression, ...]:
    """Return the geometric conditions in a form."""
    integrands = [part.integrand() for part in form.integrals()]
    return conditions_in(*(integrand for integrand in integrands if has_type(integrand, ufl.classes.Condition)))


def passes(form: ufl.Form, *, subsets: bool = True) -> list[ufl.Form]:
    """Return forms whose sum is `form`, with its cut cells and exterior facets integrated part by part. Collective.

    They hold for the present values of the Constants in the form's conditions. With `subsets`, a form may visit
    only the cells that it needs, and must be assembled by itself.
    """
    groups = defaultdict[object, list[ufl.Integral]](list)
    for part in form.integrals():
        is_subdivided = part.integral_type() in ("cell", "exterior_facet") and part.subdomain_data() is None
        conditions = conditions_of(ufl.Form([part])) if is_subdivided else ()
        key = (conditions, part.integral_type(), part.subdomain_id(), _weight_degree(part)) if conditions else None
        groups[key].append(part)
    if groups.keys() <= {None}:
        return [form]
    forms = [ufl.Form(groups.pop(None))] if None in groups else []
    return forms + [each for parts in groups.values() for each in _passes(parts, subsets)]


def decided_by_cell(mesh: Mesh, expression: Expression, tolerance: float) -> Expression:
    """Return an expression whose geometric conditions are constant in each cell that they do not cut. Collective.

    A cell's nodes then take that cell's side of a jump which follows its facets.
    """
    if not (conditions := conditions_in(expression)):
        return expression
    cuts = subdivision(mesh, None, conditions, tolerance)
    space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(conditions))
    outcomes = cell_function(space, slice(None), np.where(cuts.is_cut[:, None], SAMPLED, cuts.patterns))
    return ufl.replace(expression, _fixed(mesh, conditions, outcomes, has_sampled=True))


def _fixed(
    mesh: Mesh, conditions: tuple[Expression, ...], outcomes: fd.Function, *, has_sampled: bool
) -> dict[Expression, Expression]:
    """Map each condition to one that reads its outcome from a component of `outcomes`. Collective."""
    fixed = {condition: ufl.gt(outcomes[index], (HOLDS + FAILS) / 2) for index, condition in enumerate(conditions)}
    for index, condition in enumerate(conditions if has_sampled else ()):
        is_sampled = ufl.lt(outcomes[index], (SAMPLED + FAILS) / 2)
        fixed[condition] = ufl.Or(fixed[condition], ufl.And(is_sampled, with_robust_comparisons(mesh, condition)))
    return fixed


def _weight_degree(integral: ufl.Integral) -> int:
    """Return the degree of the weights: half that of the integral's rule, and at most MAX_WEIGHT_DEGREE."""
    if (degree := integral.metadata().get("quadrature_degree")) is None:  # the form compiler will choose one to suit
        functions = [*extract_arguments(integral.integrand()), *extract_coefficients(integral.integrand())]
        mass_degree = 2 * max([1, *(function.ufl_element().embedded_superdegree for function in functions)])
        return min(mass_degree, MAX_WEIGHT_DEGREE)
    return min(degree // 2, MAX_WEIGHT_DEGREE)


def _passes(integrals: list[ufl.Integral], subsets: bool) -> Iterator[ufl.Form]:
    """Yield the passes for integrals that agree in their conditions, their subdomain and their weights' degree."""
    first, form = integrals[0], ufl.Form(integrals)
    mesh, conditions, degree = first.ufl_domain(), conditions_of(form), _weight_degree(first)
    on_facets = first.integral_type() != "cell"
    tolerance = tolerance_for(mesh.topological_dimension - on_facets, degree)
    cuts = subdivision(mesh, "all" if on_facets else None, conditions, tolerance)
    space = broken_space(mesh, degree)
    # An entry is an entity that is not cut, or a part of one that is. The entries of a cell go into successive passes.
    whole, (entities, patterns) = np.flatnonzero(~cuts.is_cut), cuts.whole_and_parts()
    cells, weights = cuts.entities.cells[entities], _weights(cuts, space)
    order = np.argsort(cells, kind="stable")
    numbers = np.empty(len(cells), int)
    numbers[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    outcomes = np.full((mesh.cell_set.size, len(conditions)), FAILS)
    outcomes[cells[numbers == 0]] = patterns[numbers == 0]
    mixed = np.unique(cells[numbers > 0])
    sampled = mixed[_has_undefined_branch(integrals, *cuts.entities.cell_boxes(mixed))]
    has_sampled = anywhere(mesh.comm, len(sampled))
    is_restricted = subsets and not on_facets and first.subdomain_id() in ("everywhere", "otherwise")
    is_restricted &= total(mesh.comm, mesh.cell_set.size) >= MIN_CELLS_FOR_SUBSETS
    for number in range(int(largest(mesh.comm, numbers)) + 1):
        chosen = np.flatnonzero(numbers == number)
        is_whole = chosen < len(whole)
        by_cell = np.column_stack([outcomes, np.zeros(len(outcomes))])
        by_cell[cells[chosen]] = np.column_stack([patterns[chosen], is_whole])
        by_cell[sampled, :-1] = SAMPLED
        data = cell_function(
            fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(conditions) + 1), slice(None), by_cell[:, None]
        )
        weight = data[len(conditions)] + cell_function(
            space, cells[chosen[~is_whole]], weights[chosen[~is_whole] - len(whole)]
        )
        if on_facets:
            weight *= _side_indicator(cuts, entities[chosen])
        fixed = _fixed(mesh, conditions, data, has_sampled=has_sampled)
        # Firedrake takes one subset for all integrals of a kind in a form, so only the first one carries it.
        subset = op2.Subset(mesh.cell_set, cells[chosen]) if is_restricted and number > 0 else None
        integrands = [weight * ufl.replace(part.integrand(), fixed) for part in integrals]
        yield ufl.Form(
            [
                ufl.Integral(
                    integrand,
                    part.integral_type(),
                    mesh,
                    part.subdomain_id(),
                    part.metadata(),
                    subset if part is first else None,
                )
                for integrand, part in zip(integrands, integrals)
            ]
        )


def _side_indicator(cuts: Subdivision, facets: Array) -> Expression:
    """Return an expression that is 1 on the given facets, of which no two share a cell, and 0 on the other sides."""
    entities = cuts.entities
    space = broken_space(entities.mesh, 1, variant="equispaced")
    on_side = np.zeros((len(facets), len(entities.reference_corners)))
    np.put_along_axis(on_side, entities.side_corners[entities.sides[facets]], 1.0, axis=1)
    return ufl.conditional(ufl.gt(cell_function(space, entities.cells[facets], on_side), 1 - ON_SIDE), 1.0, 0.0)


def _has_undefined_branch(integrals: list[ufl.Integral], low: Array, high: Array) -> Array:
    """Return for each box whether a branch may be undefined in it, as `sqrt(x)` is in `where(x > 0, sqrt(x), 0)`.

    A pass evaluates each branch all over the cell, so such cells keep the plain quadrature rule.
    """
    classes, undefined = ufl.classes, np.zeros(len(low), bool)
    kinds = classes.Condition, classes.MathFunction, classes.Power, classes.Division
    for part in (part for integral in integrals for part in geometric_parts(integral.integrand(), *kinds)):
        if len(low) and not (isinstance(part, classes.Condition) or part.ufl_shape or part.ufl_free_indices):
            undefined |= may_be_undefined(lowered(part), low, high)
    return undefined


def _weights(cuts: Subdivision, space: FunctionSpace) -> Array:
    """Return the L2 projection of each part's indicator function onto a discontinuous space, by part and node."""
    degree, entities = space.ufl_element().degree(), cuts.entities
    if ("weights", degree) not in cuts.cache:
        part_entities, _, part_of_piece = cuts.parts
        # The polynomials of a quadrilateral or a hexahedron have a higher total degree. The pieces' rule stops at twice
        # the degree, since more points cost much, and a hexahedron's highest moments hardly count.
        total_degree = degree * (1 if entities.mesh.ufl_cell().is_simplex else entities.dimension)
        weights = _piece_moments(space, cuts.pieces, part_of_piece, len(part_entities), min(total_degree, 2 * degree))
        sides = entities.sides[part_entities]
        for side, first in zip(*np.unique(sides, return_index=True)):
            points, rule = entities.simplices(part_entities[[first]]).quadrature(2 * total_degree)
            values = basis(space, points.reshape(-1, points.shape[2]))
            inverse_gram = np.linalg.pinv(values.T * rule.ravel() @ values, RANK_TOLERANCE, hermitian=True)
            weights[sides == side] = weights[sides == side] @ inverse_gram
        cuts.cache["weights", degree] = weights
    return cast(Array, cuts.cache["weights", degree])


def _piece_moments(space: FunctionSpace, pieces: Simplices, groups: Array, count: int, degree: int) -> Array:
    """Integrate a space's basis over `count` groups of pieces in the reference cell, with a rule of some `degree`."""
    sums = np.zeros((count, space.cell_node_map().arity))
    step = max(BATCH // (sums.shape[1] * pieces[:0].quadrature(degree)[1].shape[1]), 1)
    for batch in (slice(start, start + step) for start in range(0, len(pieces), step)):
        np.add.at(sums, groups[batch], moments(space, *pieces[batch].quadrature(degree)))
    return sums
