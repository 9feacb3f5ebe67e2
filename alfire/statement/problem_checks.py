"""Checks of a problem's mesh, bounds, regions and boundary conditions. Each raises an InputError."""

from typing import Any

import firedrake as fd
import numpy as np

from alfire.compat.internals import stated_value
from alfire.mesh import tags
from alfire.statement import refusals
from alfire.statement.clock import depends_on_time
from alfire.statement.equation import SCALAR_STATE, Boundary, Condition, Dirichlet, coefficient
from alfire.support.aliases import Mesh, Region
from alfire.support.annotation import untaped
from alfire.support.errors import InputError
from alfire.support.parallel import anywhere, bounding_box

ON_THE_AXIS = 1e-9  # a radius below this fraction of the largest radius counts as 0


@untaped
def as_dirichlet(bc: fd.DirichletBC) -> Dirichlet:
    """Convert a Firedrake `DirichletBC` to a `Dirichlet` with the same facets and value.

    Firedrake's `function_arg` is the interpolant of an expression at the current time. So a time-dependent value is
    taken as the user wrote it, unless `homogenize` has since replaced it by 0.
    """
    value = bc.function_arg
    if isinstance(value, fd.Function) and depends_on_time(stated_value(bc)):
        value = stated_value(bc)
    return Dirichlet(bc.sub_domain, value)


def check_mesh(mesh: Mesh) -> None:
    """Raise an InputError unless the argument is a Firedrake mesh of a kind that alfire solves on."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded:
        raise InputError("mesh: extruded meshes are not supported")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("mesh: curves and surfaces in a space of higher dimension are not supported")


def check_axisymmetric_mesh(mesh: Mesh) -> None:
    """Raise an InputError unless the mesh is 2D and lies in `x >= 0`, as an axisymmetric section must. Collective."""
    if mesh.geometric_dimension != 2:
        refusals.refuse(refusals.AXISYMMETRY, refusals.NOT_2D, "")
    low, high = bounding_box(mesh.comm, mesh.coordinates.dat.data_ro)[0]
    if low < -ON_THE_AXIS * high:
        raise InputError(f"x is the radius, but the mesh reaches to x = {low:.4g}; mesh only one half of the section")


def check_bounds(mesh: Mesh, bounds: Any) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("must be a pair (lower, upper)")
    for bound in bounds:
        if bound is not None:
            coefficient(mesh, bound)


def check_region(mesh: Mesh, region: Region | Boundary, *, allow_boundary: bool) -> None:
    """Raise an InputError if the region has unknown tags, or is a `Boundary` where only cells are allowed."""
    if isinstance(region, Boundary):
        if not allow_boundary:
            raise InputError("must be made of cells; only the control can act on a Boundary")
        tags.resolve(mesh, "facet", region.on)
    elif region is not None and not tags.is_condition(region):
        tags.resolve(mesh, "cell", region)


def check_firedrake_condition(bc: fd.DirichletBC) -> None:
    """Raise an InputError unless `bc` constrains a scalar on exactly the facets of its `sub_domain`. Collective."""
    space = bc.function_space()
    if space.value_shape or space.component is not None:
        raise InputError(f"a DirichletBC is on a vector or mixed space, or on a component of one, but {SCALAR_STATE}")
    # Firedrake derives `nodes` from `sub_domain` and stores them on first use. A user may have set or overridden them.
    if anywhere(space.comm, "nodes" in vars(bc) or type(bc).nodes is not fd.DirichletBC.nodes):
        facets = tags.resolve(space.mesh(), "facet", bc.sub_domain) or "on_boundary"
        differing = np.setxor1d(bc.nodes, space.boundary_nodes(facets))
        if anywhere(space.comm, differing < space.dof_dset.size):  # a user's list need not have other ranks' nodes
            raise InputError(
                f"{type(bc).__name__}.nodes are not the nodes of its sub_domain, {', '.join(map(str, bc.sub_domain))}. "
                "alfire holds the state only on whole facets, so give those facets a tag of their own"
            )


def check_condition(mesh: Mesh, condition: Any) -> None:
    """Raise an InputError if a boundary condition has the wrong type, unknown tags or invalid data."""
    if isinstance(condition, fd.DirichletBC):
        check_firedrake_condition(condition)
        condition = as_dirichlet(condition)
    if not isinstance(condition, Condition):
        raise InputError(f"must hold DirichletBC, Dirichlet, Neumann, Robin or Film conditions, not {condition!r}")
    tags.resolve(mesh, "facet", condition.on)
    for name, value in vars(condition).items():
        if name != "on":
            coefficient(mesh, value, laws=name != "value")
