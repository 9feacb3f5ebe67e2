"""The total flux out through a boundary, computed from the equation's residual so that all fluxes balance."""

from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.functionals import Integral
from alfire.discretisation.upwind import added_diffusion
from alfire.linalg.sparse import Map, from_rows
from alfire.mesh import tags
from alfire.mesh.elements import function
from alfire.mesh.integrals import assemble
from alfire.mesh.record import mesh_record
from alfire.mesh.sampling import interpolation_rows
from alfire.statement import refusals
from alfire.statement.equation import Boundary, Dirichlet, Operator
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Tags
from alfire.support.parallel import Array, anywhere

SHARE_ROUNDING = 1e-9  # a share of a vertex's facets that is this close to 0 or 1 counts as exactly 0 or 1
FacetTags = list[int] | None  # facet tags, or None for the whole boundary


class OutflowFunctional(Integral):
    """The outflow through a boundary.

    Attributes:
        shares: the fraction of each owned vertex's residual that leaves through the boundary.
        net_tags: the facet tags on which a boundary control's input counts as negative outflow.
    """

    def __init__(
        self,
        data: NodalData,
        forms: Forms,
        form: ufl.Form | None,
        upwind_weights: Array | float,
        shares: Array,
        net_tags: FacetTags,
    ) -> None:
        super().__init__(forms, form)
        self._upwind_weights, self.constant = upwind_weights, self.constant and not forms.contacts.varies
        self._space_of_shares = data.space.function_space
        self.shares, self.on_storage, self.net_tags = shares, -shares, net_tags
        self.on_control, self._loads = _control_derivative(data, net_tags, shares), data.loads

    def weights(self) -> Array | float:
        if not mesh_record(self.forms.space.mesh).interfaces:
            return self._upwind_weights
        return self._upwind_weights - self.forms.contacts.apply(self._shares_at_nodes, transpose=True)

    @cached_property
    def _shares_at_nodes(self) -> Array:
        """The `shares` at the nodes of the forms, which may be those of the finer model."""
        rows = interpolation_rows(self._space_of_shares, self.forms.space.function_space)
        matrix = from_rows(self.comm, rows, len(self.shares))
        return Map(matrix.mult, matrix)(self.shares)

    def with_loads_of(self, data: NodalData) -> "OutflowFunctional":
        if data.loads is self._loads:
            return self
        other = copy(self)
        other._update_loads(data)
        return other

    def _update_loads(self, data: NodalData) -> None:
        self.on_control, self._loads = _control_derivative(data, self.net_tags, self.shares), data.loads


def outflow(forms: Forms, data: NodalData, quantity: Quantity, *, net: bool = True) -> OutflowFunctional:
    """Return the functional for the outflow through a quantity's boundary.

    On a Dirichlet boundary, the diffusive outflow is minus the residual of its vertices' rows. Elsewhere the boundary
    condition gives it. An `Operator`'s convective flux is added on exterior facets. With `net`, a control's input
    through the boundary is subtracted.

    Raises:
        InputError: if the boundary lies inside the mesh and nothing can leave through it.
    """
    assert quantity.boundary is not None
    mesh, operator = forms.problem.mesh, forms.problem.operator
    chosen, is_dirichlet = tags.resolve(mesh, "facet", quantity.boundary), data.fixed | data.imposed
    dirichlet_walls = _dirichlet_walls(data)
    shares = _facet_shares(data, chosen, dirichlet_walls) * is_dirichlet
    space = fd.FunctionSpace(mesh, "CG", data.space.degree)
    test, one = function(space, shares), function(space, np.ones(len(shares)))
    natural = [part for part in forms.residual.integrals() if part.integral_type() != "cell"]
    parts = [
        ufl.replace(ufl.Form([restricted]), {forms.test: one})
        for part in natural
        for restricted in _restrict_integral(mesh, part, chosen)
    ]
    weights: Array | float = 0.0
    if anywhere(data.comm, shares):
        parts.append(-ufl.replace(forms.residual, {forms.test: test}))
        if forms is data.forms and (added := added_diffusion(data)) is not None:
            weights = -Map(added.multTranspose, added)(shares)
    if isinstance(operator, Operator):
        outer, normal = _exterior_tags(mesh, chosen), ufl.FacetNormal(mesh)
        if operator.convection is not None and outer != []:
            parts.append(
                forms.over_facets(outer, ufl.dot(operator.coefficients(mesh)["convection"], normal) * forms.state)
            )
        # Where two walls meet at a vertex, each wall gets the flux computed in its adjacent cells. Only the remainder
        # of the vertex's residual is split by facet size.
        if anywhere(data.comm, (shares > SHARE_ROUNDING) & (shares < 1 - SHARE_ROUNDING)):
            flux = quantity.observable.expression(forms, forms.state)
            for on, weight in [
                (_intersection(chosen, dirichlet_walls), function(space, 1.0 * is_dirichlet)),
                (dirichlet_walls, -test),
            ]:
                parts += [
                    forms.over_facets(exterior, flux * weight)
                    for exterior in [_exterior_tags(mesh, on)]
                    if exterior != []
                ]
    if chosen is not None and _exterior_tags(mesh, chosen) == [] and not parts and not forms.problem.walls:
        refusals.refuse(refusals.OUTFLOW, refusals.INNER_FACETS)
    return OutflowFunctional(data, forms, sum(parts) if parts else None, weights, shares, chosen if net else [])


def _dirichlet_walls(data: NodalData) -> FacetTags:
    """Return the tags of the facets with a Dirichlet value, or None for the whole boundary."""
    problem, region = data.forms.problem, data.forms.problem.control_region
    walls = [condition.on for condition in problem.conditions if isinstance(condition, Dirichlet)]
    walls += [device.wall for device in problem.devices if device.enters == "dirichlet" and device.wall is not None]
    walls += [region.on] if isinstance(region, Boundary) and region.enters == "dirichlet" else []
    if problem.bcs is None and not problem.walls:
        return tags.resolve(data.mesh, "facet", "all")
    if problem.bcs is None and not isinstance(control_walls := tags.union(data.mesh, problem.walls), str):
        subtags = tags.subtags_of(data.mesh, tags.tags_of(data.mesh, "facet"))
        walls += [subtag for subtag in subtags if subtag not in control_walls and tags.is_exposed(data.mesh, subtag)]
    wall_tags = tags.union(data.mesh, walls)
    return None if isinstance(wall_tags, str) else wall_tags


def _intersection(one: FacetTags, other: FacetTags) -> FacetTags:
    return other if one is None else one if other is None else sorted(set(one) & set(other))


def _exterior_tags(mesh: fd.MeshGeometry, chosen: FacetTags) -> Tags:
    """Return the `chosen` tags on the outer boundary, or "all" for the whole of that."""
    return "all" if chosen is None else [tag for tag in chosen if tags.is_exposed(mesh, tag)]


def _facet_shares(data: NodalData, chosen: FacetTags, wall: FacetTags) -> Array:
    """Return for each vertex the fraction of its facet mass on `wall` that lies on the `chosen` facets."""
    chosen_mass, wall_mass = (
        np.zeros(len(data.mass)) if on == [] else data.space.facet_mass(on or "all")
        for on in (_intersection(chosen, wall), wall)
    )
    return np.minimum(chosen_mass / np.where(wall_mass > 0, wall_mass, np.inf), 1.0)


def _restrict_integral(mesh: fd.MeshGeometry, integral: ufl.Integral, chosen: FacetTags) -> list[ufl.Integral]:
    """Restrict a facet integral to the `chosen` facets. Return one integral for each tag that remains."""
    subdomain, is_exterior = integral.subdomain_id(), integral.integral_type() == "exterior_facet"
    if chosen is None:
        return [integral] * is_exterior
    listed = chosen if isinstance(subdomain, str) else tags.subtags_of(mesh, np.ravel(subdomain).tolist())
    return [
        integral.reconstruct(subdomain_id=tag)
        for tag in listed
        if tag in chosen and (is_exterior or not isinstance(subdomain, str))
    ]


def _control_derivative(data: NodalData, chosen: FacetTags, shares: Array) -> Array:
    """Return the outflow's derivative with respect to each node's control times its mass, or each device's strength.

    A load on a Dirichlet vertex leaves at once, by that vertex's entry in `shares`. A load applied through the `chosen`
    boundary itself is an inflow, and is subtracted.
    """
    problem, forms, mesh = data.forms.problem, data.forms, data.mesh

    def entering(wall: Tags | None) -> Array | float:
        return 0.0 if wall is None else _facet_shares(data, chosen, tags.resolve(mesh, "facet", wall))

    if problem.devices:
        derivatives = [
            (load @ (shares - entering(d.wall)))[0] for d, load in zip(problem.devices, data.loads.devices.T)
        ]
        return data.comm.allreduce(np.array(derivatives))
    if isinstance(region := problem.control_region, Boundary):
        return (shares - entering(region.on)) * (region.enters != "dirichlet")
    if not forms.has_supg:
        return shares
    supg_term = assemble(forms.control_supg_term(fd.TrialFunction(forms.space.function_space)), mat_type="aij").petscmat
    times_transpose = Map(supg_term.multTranspose, supg_term)
    return shares + (times_transpose(shares) - shares * times_transpose(np.ones(len(shares)))) / np.where(
        data.coupling, data.coupling, np.inf
    )
