"""The total that leaves through a boundary, from the equation's own residual, so that all flows balance."""

from copy import copy

import firedrake as fd
import numpy as np
import ufl

from alfire.discretisation.forms import Forms
from alfire.discretisation.nodal_data import NodalData
from alfire.discretisation.quantities.functionals import Integral
from alfire.discretisation.upwind import added_diffusion
from alfire.linalg.sparse import Map
from alfire.mesh import tags
from alfire.mesh.elements import function, vertex_space
from alfire.mesh.integrals import assemble
from alfire.statement.equation import Boundary, Dirichlet, Operator
from alfire.statement.quantities import Quantity
from alfire.support.aliases import Tags
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere

WHOLE = 1e-9  # a share of a vertex's facets that is so near to 0 or to 1 is that
Walls = list[int] | None  # facet tags, or None for the whole boundary


class OutflowFunctional(Integral):
    """An outflow that is net of what the controls put in through the walls `netted`."""

    def __init__(
        self,
        data: NodalData,
        forms: Forms,
        form: ufl.Form | None,
        weights: Array | float,
        shares: Array,
        netted: Walls,
    ) -> None:
        """`shares` has the part of each own vertex's residual that leaves through the boundary."""
        super().__init__(forms, form, weights)
        self.shares, self.on_storage, self.netted = shares, -shares, netted
        self.on_control, self._loads = _on_control(data, netted, shares), data.loads

    def with_loads_of(self, data: NodalData) -> "OutflowFunctional":
        if data.loads is self._loads:
            return self
        other = copy(self)
        other._follow(data)
        return other

    def _follow(self, data: NodalData) -> None:
        self.on_control, self._loads = _on_control(data, self.netted, self.shares), data.loads


def outflow(forms: Forms, data: NodalData, quantity: Quantity, *, net: bool = True) -> OutflowFunctional:
    """Under a Dirichlet value it is what the vertices' rows leave over. Elsewhere the condition states it.

    It is `net` of what a control puts in through that boundary.
    """
    assert quantity.boundary is not None
    mesh, operator = forms.problem.mesh, forms.problem.operator
    chosen, held = tags.resolve(mesh, "facet", quantity.boundary), data.fixed | data.imposed
    holding = _holding(data)
    shares = _shares(data, chosen, holding) * held
    test, one = function(vertex_space(mesh), shares), function(vertex_space(mesh), np.ones(len(shares)))
    natural = [part for part in forms.residual.integrals() if part.integral_type() != "cell"]
    parts = [ufl.replace(ufl.Form([own]), {forms.test: one}) for part in natural for own in _within(part, chosen)]
    weights: Array | float = 0.0
    if anywhere(data.comm, shares):
        parts.append(-ufl.replace(forms.residual, {forms.test: test}))
        if forms is data.forms and (added := added_diffusion(data)) is not None:
            weights = -Map(added.multTranspose, added)(shares)
    if isinstance(operator, Operator):
        outer, normal = _outer(mesh, chosen), ufl.FacetNormal(mesh)
        if operator.convection is not None and outer != []:
            parts.append(
                forms.over_facets(outer, ufl.dot(operator.coefficients(mesh)["convection"], normal) * forms.state)
            )
        # A vertex where two walls meet gives each what its own cells see. Only the rest is shared by size.
        if anywhere(data.comm, (shares > WHOLE) & (shares < 1 - WHOLE)):
            leaving = quantity.observable.expression(forms, forms.state)
            for on, weight in [(_common(chosen, holding), function(vertex_space(mesh), 1.0 * held)), (holding, -test)]:
                parts += [forms.over_facets(own, leaving * weight) for own in [_outer(mesh, on)] if own != []]
    if chosen is not None and _outer(mesh, chosen) == [] and not parts and not forms.problem.walls:
        raise InputError("boundary: lies inside the mesh, where nothing leaves; take the mean flux along its normal")
    return OutflowFunctional(data, forms, sum(parts) if parts else None, weights, shares, chosen if net else [])


def _holding(data: NodalData) -> Walls:
    """The tags of the facets with a Dirichlet value, or None for the whole boundary."""
    problem, region = data.forms.problem, data.forms.problem.control_region
    walls = [condition.on for condition in problem.conditions if isinstance(condition, Dirichlet)]
    walls += [device.wall for device in problem.devices if device.enters == "dirichlet" and device.wall is not None]
    walls += [region.on] if isinstance(region, Boundary) and region.enters == "dirichlet" else []
    if problem.bcs is None and not problem.walls:
        return None
    if problem.bcs is None and not isinstance(freed := tags.union(data.mesh, problem.walls), str):
        walls += [tag for tag in tags.tags_of(data.mesh, "facet") if tag not in freed and tags.is_outer(data.mesh, tag)]
    found = tags.union(data.mesh, walls)
    return None if isinstance(found, str) else found


def _common(one: Walls, other: Walls) -> Walls:
    return other if one is None else one if other is None else sorted(set(one) & set(other))


def _outer(mesh: fd.MeshGeometry, chosen: Walls) -> Tags:
    """Those on the true boundary."""
    return "all" if chosen is None else [tag for tag in chosen if tags.is_outer(mesh, tag)]


def _shares(data: NodalData, chosen: Walls, wall: Walls) -> Array:
    """Of each vertex's facets on a `wall`, the part that is `chosen`."""
    part, whole = (
        np.zeros(len(data.mass)) if on == [] else data.space.facet_mass(on or "all")
        for on in (_common(chosen, wall), wall)
    )
    return np.minimum(part / np.where(whole > 0, whole, np.inf), 1.0)


def _within(part: ufl.Integral, chosen: Walls) -> list[ufl.Integral]:
    """An integral over facets, cut down to the `chosen` ones."""
    own, outer = part.subdomain_id(), part.integral_type() == "exterior_facet"
    if chosen is None:
        return [part] * outer
    listed = chosen if isinstance(own, str) else own if isinstance(own, tuple) else [own]
    return [
        part.reconstruct(subdomain_id=tag) for tag in listed if tag in chosen and (outer or not isinstance(own, str))
    ]


def _on_control(data: NodalData, chosen: Walls, shares: Array) -> Array:
    """What a control loads on a held vertex leaves at once. What it puts through the boundary itself enters."""
    problem, forms, mesh = data.forms.problem, data.forms, data.mesh

    def entering(wall: Tags | None) -> Array | float:
        return 0.0 if wall is None else _shares(data, chosen, tags.resolve(mesh, "facet", wall))

    if problem.devices:
        own = [(load @ (shares - entering(d.wall)))[0] for d, load in zip(problem.devices, data.loads.devices.T)]
        return data.comm.allreduce(np.array(own))
    if isinstance(region := problem.control_region, Boundary):
        return (shares - entering(region.on)) * (region.enters != "dirichlet")
    if not forms.has_supg:
        return shares
    supg_term = assemble(forms.control_supg_term(fd.TrialFunction(forms.space.function_space)), mat_type="aij").petscmat
    moved = Map(supg_term.multTranspose, supg_term)
    return shares + (moved(shares) - shares * moved(np.ones(len(shares)))) / np.where(
        data.coupling, data.coupling, np.inf
    )
