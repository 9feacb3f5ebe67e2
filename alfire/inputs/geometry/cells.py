"""Chooses the size of the cells of a drawing in Gmsh's current model, and makes valid quadratic cells."""

from contextlib import suppress

import gmsh
import numpy as np

from alfire.inputs.geometry.request import Request, Unmeshable
from alfire.inputs.geometry.solids import Solids

# By the elements' degree and the dimension: about how many cells a part without curves gets, and how many edges a full
# circle gets. Either gives errors of about a percent with degree 1, and a tenth of that with degree 2.
DEFAULT_CELLS = {1: {1: 256, 2: 6000, 3: 30_000}, 2: {1: 32, 2: 800, 3: 3000}}
CIRCLE_EDGES = {1: {1: 0, 2: 32, 3: 16}, 2: {1: 0, 2: 12, 3: 10}}
CELL_MEASURES = {0: 1.0, 1: 1.0, 2: 0.433, 3: 0.2}  # of Gmsh's cells and facets of size 1, by their dimension
MAX_CELLS = 10_000_000  # Gmsh takes some 10 minutes and 10 GB for these
CELLS_PER_FACET = 3  # a surface with small facets has at least so many small cells for each
# A curved cell is valid if its Jacobian's least determinant is this fraction of the straight cell's.
MIN_JACOBIAN = 0.05
# If some curved cells are not valid, as in a thin curved wall, the circles get these multiples of their edges in turn.
RETRY_FACTORS = (1, 1.5, 2.25, 3.4)
mesh = gmsh.model.mesh


def generate(solids: Solids, request: Request) -> None:
    """Mesh the solids.

    Raises:
        Unmeshable: if there would be too many cells, or no valid mesh is found.
    """
    dimension, finer = solids.dimension, 2.0**request.refine
    volume = sum(gmsh.model.occ.getMass(*solid) for solid in solids.volumes)
    size = (volume / DEFAULT_CELLS[request.degree][dimension] / CELL_MEASURES[dimension]) ** (1 / dimension)
    size = (size if request.size is None else request.size * solids.scale) / finer
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    failure = ""
    for factor in RETRY_FACTORS:
        edges = round(CIRCLE_EDGES[request.degree][dimension] * factor * finer)
        _refuse_too_many(solids, request, volume, size, edges)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", edges)
        mesh.clear()
        if not (failure := _try_to_mesh(solids)):
            return
    raise Unmeshable("", f"Gmsh finds no valid mesh: {failure}. Try a smaller `size`, and look for slivers of solids")


def _refuse_too_many(solids: Solids, request: Request, volume: float, size: float, circle_edges: int) -> None:
    """Raise Unmeshable if the cells would be more than MAX_CELLS, as far as that can be told before meshing."""
    dimension = solids.dimension
    with np.errstate(all="ignore"):
        count = volume / CELL_MEASURES[dimension] / np.float64(size) ** dimension
        for entity in gmsh.model.getEntities(dimension - 1) if dimension > 1 else ():
            curvature = np.abs(
                gmsh.model.getCurvature(*entity, np.mean(gmsh.model.getParametrizationBounds(*entity), 0))
            )
            length = np.fmin(size, 2 * np.pi / circle_edges / curvature.max())
            count += (
                CELLS_PER_FACET
                * gmsh.model.occ.getMass(*entity)
                / CELL_MEASURES[dimension - 1]
                / length ** (dimension - 1)
            )
    if count > MAX_CELLS:
        key = "size" if request.size is not None else "refine" if request.refine else ""
        extent = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max() / solids.scale
        raise Unmeshable(
            key,
            f"would give about {count:.2g} cells, and the limit is {MAX_CELLS:,}; the drawing is {extent:.4g} across",
        )


def _try_to_mesh(solids: Solids) -> str:
    """Mesh with the present options. Return why the mesh is not valid, or ""."""
    try:
        mesh.generate(solids.dimension)
    except Exception as error:
        return " ".join(str(error).split())
    if not all(len(mesh.getElements(*solid)[0]) for solid in solids.volumes):
        return "a solid got no cells"
    if solids.dimension == 1:
        return ""
    mesh.setOrder(2)
    if not _are_valid(solids):
        with suppress(Exception):
            mesh.optimize("HighOrder")
    return "" if _are_valid(solids) else "some curved cells are turned inside out"


def _are_valid(solids: Solids) -> bool:
    cells = np.concatenate([mesh.getElements(*solid)[1][0] for solid in solids.volumes])
    return bool(mesh.getElementQualities(cells, "minSJ").min() > MIN_JACOBIAN)
