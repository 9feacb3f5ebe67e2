"""The tags of a mesh's cells and facets, their names, and the regions they select.

Facet tags may overlap, as that of a pad does with that of the side on which it lies. Such tags are divided into
disjoint *subtags*, each with an internal tag, and `resolve` returns those. So a union counts each facet once.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl

from alfire.mesh.edges import with_robust_comparisons
from alfire.mesh.evaluation import conditions_in
from alfire.mesh.record import mesh_record
from alfire.support.aliases import Expression, Mesh, Region, Tags
from alfire.support.errors import ErrorCollector, InputError, suggestion
from alfire.support.parallel import anywhere

LABELS = {"cell": "Cell Sets", "facet": "Face Sets"}
# Data may jump inside a cell. A rule that is symmetric in the vertices makes its integral independent of the
# numbering, which changes with the rank count.
QUADRATURE_DEGREE = 5
# Tags from FIRST_INTERNAL on are alfire's own. On a mesh with interfaces, OUTER marks all exterior facets, and COVERED
# those that lie wholly on an interface. The two sides of each interface follow, and last come the subtags.
FIRST_INTERNAL = 10**9
OUTER, COVERED, FIRST_SIDE = range(FIRST_INTERNAL, FIRST_INTERNAL + 3)
FIRST_SUBTAG = FIRST_INTERNAL + 10**6


def names_of(mesh: Mesh, kind: str) -> Mapping[str, int]:
    """Return the tag of each name, for the `kind` "cell" or "facet"."""
    return (mesh_record(mesh).names or {}).get(kind, {})


def tags_of(mesh: Mesh, kind: str) -> list[int]:
    """Return the sorted tags of the `kind` "cell" or "facet" on all ranks. Collective."""
    plex, label = mesh.topology_dm, LABELS[kind]
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set(mesh.comm.allreduce(local)))


def describe(mesh: Mesh, kind: str) -> str:
    """Return the tags of one kind, with their names, as text for a message. Collective."""
    return listed(users_tags(mesh, kind), names_of(mesh, kind))


def first_names(names: Mapping[str, int]) -> dict[int, str]:
    """Return the first of each tag's `names`."""
    return {tag: name for name, tag in reversed(list(names.items()))}


def listed(tags: Iterable[int], names: Mapping[str, int]) -> str:
    """Return some tags, with their names, as text for a message."""
    named = first_names(names)
    return ", ".join(f"{tag} '{named[tag]}'" if tag in named else str(tag) for tag in tags) or "none"


def number_of(item: object, names: Mapping[str, int], known: Sequence[int]) -> int | None:
    """Return the one of the `known` tags that a name or a number stands for, or None."""
    tag = names.get(item, int(item) if item.isdecimal() else None) if isinstance(item, str) else item
    return int(tag) if isinstance(tag, Integral) and not isinstance(tag, bool) and tag in known else None


def users_tags(mesh: Mesh, kind: str) -> list[int]:
    """Return the sorted tags of one kind, without the internal ones. Collective."""
    return [tag for tag in tags_of(mesh, kind) if tag < FIRST_INTERNAL]


def subtags_of(mesh: Mesh, tags: Iterable[int]) -> list[int]:
    """Return the sorted, disjoint tags that make up some facet tags. Collective."""
    subtags, known = mesh_record(mesh).subtags, set(tags_of(mesh, "facet"))
    # A refined mesh from the checkpoint of an earlier release has no subtags.
    return sorted({subtag for tag in tags for subtag in known.intersection(subtags.get(tag, ())) or [tag]})


def disjoint_facets(mesh: Mesh) -> dict[int, list[int]]:
    """Return the subtags of each of the user's facet tags. Only the smallest tag with a subtag lists it. Collective."""
    subtags = {tag: subtags_of(mesh, [tag]) for tag in users_tags(mesh, "facet")}
    largest_first = [*subtags, *(tag for tag in mesh_record(mesh).subtags if tag in subtags)]
    owners = {subtag: tag for tag in largest_first for subtag in subtags[tag]}
    return {tag: owned for tag in subtags if (owned := [subtag for subtag in subtags[tag] if owners[subtag] == tag])}


def resolve(mesh: Mesh, kind: str, selection: Tags) -> list[int] | None:
    """Return the sorted tags that a selection of names and numbers stands for, or None for "all". Collective.

    "on_boundary" means "all" too. On a mesh with interfaces, all facets are those of the outer boundary's subtags.

    Raises:
        InputError: if the selection is empty, has an unknown tag, or lists "all" with other tags.
    """
    items = list(selection) if isinstance(selection, list | tuple) else [selection]
    if not items:
        raise InputError("the list of tags is empty")
    names, known = names_of(mesh, kind), tags_of(mesh, kind)
    if any(
        item in ("all", "on_boundary")
        for item in items
        if isinstance(item, str) and (kind == "facet" or item not in names)
    ):
        if len(items) > 1:
            raise InputError("'all' cannot be listed with other tags")
        return subtags_of(mesh, [OUTER]) if kind == "facet" and mesh_record(mesh).interfaces else None
    resolved, unknown = set(), []
    for item in items:
        if (tag := number_of(item, names, known)) is not None:
            resolved.add(tag)
        else:
            hint = _unknown_tag_hint(mesh, kind, str(item))
            unknown.append(f"the mesh has no {kind} tag {item!r}{hint}; its {kind} tags: {describe(mesh, kind)}")
    if unknown:
        raise InputError(*unknown)
    return subtags_of(mesh, resolved) if kind == "facet" else sorted(resolved)


def _unknown_tag_hint(mesh: Mesh, kind: str, item: str) -> str:
    """Return a suffix for a message that explains why `item` is not a tag, or suggests a similar name."""
    other, remarks = "cell" if kind == "facet" else "facet", mesh_record(mesh).remarks
    if mesh_record(mesh).names is None and not item.isdecimal():
        return " (Firedrake keeps no names: call alfire.read_names(path, mesh), or use alfire.read_mesh)"
    reasons = (
        [f"that is a {other} tag"] if item in names_of(mesh, other) else [remarks[item]] if item in remarks else []
    )
    if any(item == interface.name for interface in mesh_record(mesh).interfaces):
        reasons.append("that is a contact; name one of the regions beside it")
    hint = "" if reasons else suggestion(item, [*names_of(mesh, kind), "all"])
    reasons += [remarks[key] for key in ("", f"any {kind}") if key in remarks]
    return hint or (f" ({'; '.join(reasons)})" if reasons else "")


def check_place(mesh: Mesh, region: Region, boundary: Tags | None, mistakes: ErrorCollector) -> None:
    """Record in `mistakes` any invalid tags in a region and in a boundary."""
    with mistakes.at("region"):
        if region is not None and not is_condition(region):
            resolve(mesh, "cell", region)
    with mistakes.at("boundary"):
        if boundary is not None:
            resolve(mesh, "facet", boundary)


def check_measures(mesh: Mesh, form: ufl.Form) -> None:
    """Raise an InputError if a user's form names unknown tags, or needs ghost cells that the mesh lacks."""
    for integral in form.integrals():
        where = integral.subdomain_id()
        if numbers := [
            int(tag) for tag in (where if isinstance(where, tuple) else [where]) if not isinstance(tag, str)
        ]:
            resolve(mesh, "cell" if integral.integral_type() == "cell" else "facet", numbers)
        if integral.integral_type() == "interior_facet" and mesh.comm.size > 1 and not has_overlap(mesh):
            raise InputError("an integral over inner facets needs a mesh with overlap between the ranks")


def without_subsets(form: ufl.Form) -> ufl.Form:
    """Replace each measure's `subdomain_data` by an indicator function in the integrand.

    Firedrake would restrict all the form's cell integrals to that subset, and a subset numbers the cells of one mesh
    only.
    """

    def without_subset(part: ufl.Integral) -> ufl.Integral:
        if (subset := part.subdomain_data()) is None:
            return part
        mesh = part.ufl_domain()
        integrand = cell_indicator(mesh, [subset.indices]) * part.integrand()
        return ufl.Integral(integrand, part.integral_type(), mesh, part.subdomain_id(), part.metadata(), None)

    return ufl.Form(list(map(without_subset, form.integrals())))


def has_overlap(mesh: Mesh) -> bool:
    """Return whether any rank has ghost cells. Collective."""
    return anywhere(mesh.comm, mesh.cell_set.total_size > mesh.cell_set.size)


def cells(mesh: Mesh) -> ufl.Measure:
    """Return the measure `dx` on a mesh, with the quadrature rule for data."""
    return fd.dx(domain=mesh, degree=QUADRATURE_DEGREE)


def is_condition(region: Region) -> bool:
    return isinstance(region, ufl.classes.Condition)


def indicator(mesh: Mesh, region: Region) -> Expression:
    """Return a UFL expression that is 1 in a region and 0 outside it. The region None is the whole mesh."""
    if is_condition(region):
        return ufl.conditional(region, 1.0, 0.0)
    tags = None if region is None else resolve(mesh, "cell", region)
    if tags is None:
        return ufl.as_ufl(1.0)
    inside = cell_indicator(mesh, [mesh.cell_subset(tag).indices for tag in tags])
    inside.alfire_source = (lambda other, _: indicator(other, tags)), inside.dat.data_ro.copy()  # see `ProblemTransfer`
    return inside


def cell_indicator(mesh: Mesh, groups: Sequence[np.ndarray]) -> fd.Function:
    """Return a piecewise constant Function that is 1 in the given groups of local cells, and 0 elsewhere."""
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for cells in groups:
        inside.dat.data_wo_with_halos[inside.cell_node_map().values_with_halo[cells]] = 1.0
    return inside


def over_facets(mesh: Mesh, on: Tags, integrand: Expression) -> ufl.Form:
    """Return the integral over tagged facets, which may lie inside the mesh. "all" is the exterior boundary.

    A tag may have no facets, as on the seam of a periodic mesh.
    """
    tags, integrand = resolve(mesh, "facet", on), ufl.as_ufl(integrand)
    # On exterior facets the assembly decides the geometric conditions, with the same allowance for rounding.
    on_exterior = with_robust_comparisons(mesh, integrand, spared=conditions_in(integrand))
    if tags is None:
        return on_exterior * fd.ds(domain=mesh, degree=QUADRATURE_DEGREE)
    parts = []
    if exterior := tuple(tag for tag in tags if is_outer(mesh, tag)):
        parts.append(on_exterior * fd.ds(exterior, domain=mesh, degree=QUADRATURE_DEGREE))
    if interior := tuple(tag for tag in tags if is_inner(mesh, tag)):
        on_interior = ufl.avg(with_robust_comparisons(mesh, integrand))
        parts.append(on_interior * fd.dS(interior, domain=mesh, degree=QUADRATURE_DEGREE))
    return sum(parts) if parts else fd.Constant(0.0) * on_exterior * fd.ds(domain=mesh, degree=QUADRATURE_DEGREE)


def is_outer(mesh: Mesh, tag: int) -> bool:
    """Return whether any facet with this tag lies on the exterior boundary. Collective."""
    return anywhere(mesh.comm, _adjacent_cell_counts(mesh, tag) == 1)


def is_inner(mesh: Mesh, tag: int) -> bool:
    """Return whether any facet with this tag lies between two cells that share it. Collective."""
    return anywhere(mesh.comm, _adjacent_cell_counts(mesh, tag) == 2)


def is_exposed(mesh: Mesh, subtag: int) -> bool:
    """Return whether a subtag lies on the exterior boundary, and not on an interface. Collective."""
    outer = resolve(mesh, "facet", "all")
    return is_outer(mesh, subtag) if outer is None else subtag in outer


def _adjacent_cell_counts(mesh: Mesh, tag: int) -> np.ndarray:
    """Return for each local facet with a tag its number of adjacent cells: 1 on the exterior boundary, else 2."""
    plex, label = mesh.topology_dm, LABELS["facet"]
    start, end = plex.getHeightStratum(1)
    points = plex.getStratumIS(label, tag).indices if plex.getStratumSize(label, tag) else []
    return np.array([1 if plex.getLabelValue("exterior_facets", p) == 1 else 2 for p in points if start <= p < end])


def union(mesh: Mesh, selections: Sequence[Tags]) -> str | list[int]:
    """Return the union of several selections of facets: a sorted list of tags, or "all"."""
    resolved = [resolve(mesh, "facet", selection) for selection in selections]
    return "all" if None in resolved else sorted({tag for selected in resolved for tag in selected or []})


def members(mesh: Mesh, tag: int) -> np.ndarray:
    """Return a mask of this rank's owned cells that have a tag."""
    inside = np.zeros(mesh.cell_set.total_size, bool)
    inside[mesh.cell_subset(tag).indices] = True
    return inside[: mesh.cell_set.size]


def facet_vertices(mesh: Mesh, tag: int | None) -> np.ndarray:
    """Return the vertices, in cyclic order, of each local facet with a tag, or on the exterior boundary for None."""
    plex, section = mesh.topology_dm, fd.FunctionSpace(mesh, "CG", 1).dm.getLocalSection()
    label, value = ("exterior_facets", 1) if tag is None else (LABELS["facet"], tag)
    count = 4 if mesh.ufl_cell().cellname == "hexahedron" else mesh.topological_dimension
    start, end = plex.getHeightStratum(1)
    marked = plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else []
    # A closure ends with its vertices.
    rows = [list(map(section.getOffset, plex.getTransitiveClosure(f)[0][-count:])) for f in marked if start <= f < end]
    return np.array(rows, int).reshape(-1, count)
