"""The panels of `convergence.png` for adaptive refinement: the final mesh, and the objective on each mesh."""

from typing import Any

import firedrake as fd
import numpy as np

from alfire.mesh import tags
from alfire.mesh.elements import basis, reference_nodes, vertex_space, with_halo
from alfire.mesh.integrals import integrate
from alfire.mesh.vertices import vertex_points
from alfire.outputs.cells import local_cells, reference_corners, vtk_order
from alfire.outputs.raster import rasterise
from alfire.result.solution import Level
from alfire.support.aliases import FunctionSpace
from alfire.support.parallel import Array, peak_point

MAX_DRAWN_VERTICES = 8000  # on a larger mesh the edges blur together, so the cell size is plotted instead
EDGE_SEGMENTS = {1: 1, 2: 6}  # the straight pieces that draw an edge, by the degree


class MeshView:
    """The data for plotting the mesh of a space. Construction is collective, but drawing is not.

    In 3D, the plot shows the z slice through the smallest cell.
    """

    def __init__(self, space: FunctionSpace) -> None:
        mesh = space.mesh()
        linear, self.dimension = vertex_space(mesh), mesh.topological_dimension
        log_sizes = np.log10(integrate(fd.TestFunction(linear) * tags.cells(mesh))) / self.dimension
        self.cut = (2, peak_point(mesh.comm, -log_sizes, vertex_points(mesh))[2]) if self.dimension == 3 else None
        sizes = fd.Function(space)
        sizes.dat.data_wo_with_halos[space.cell_node_map().values_with_halo] = (
            with_halo(linear, log_sizes)[linear.cell_node_map().values_with_halo]
            @ basis(linear, reference_nodes(space)).T
        )
        self.vertices, self.raster = linear.dim(), rasterise({"size": sizes}, self.cut)
        self.edges = None
        if self.dimension == 2 and self.vertices <= MAX_DRAWN_VERTICES:
            self.edges = np.concatenate(mesh.comm.allgather(_outlines(space)))

    def draw(self, axes: Any) -> None:
        """Draw the edges of a small 2D mesh, or else the logarithm of the cell size, on Matplotlib `axes`."""
        log_sizes, extent = self.raster.images["size"], self.raster.extent.ravel()
        axes.set_title(
            f"last mesh, {self.vertices} vertices" + (f", at z = {self.cut[1]:.3g}" if self.cut else ""), fontsize=10
        )
        if self.dimension == 1:
            axes.plot(np.linspace(*extent, len(log_sizes)), log_sizes, color="black", linewidth=1)
            axes.set(xlabel="x", ylabel="log10 of the cells' size")
        elif self.edges is not None:
            axes.plot(*self.edges.T, color="black", linewidth=0.2)
            axes.set_aspect("equal")
        else:
            image = axes.imshow(log_sizes.T, origin="lower", extent=extent, cmap="cividis")
            axes.figure.colorbar(image, ax=axes, shrink=0.8, label="log10 of the cells' size")


def _outlines(space: FunctionSpace) -> Array:
    """Return points along the outline of each owned 2D cell, with a row of NaN after each cell. Collective."""
    points, _, cells, _ = local_cells(space)
    corners = reference_corners(space.mesh())[1]
    path = np.linspace(corners, np.roll(corners, -1, 0), EDGE_SEGMENTS[space.ufl_element().degree()], False, axis=1)
    outlines = basis(space, np.vstack([*path, corners[0]]))[:, vtk_order(space)] @ points[cells]
    return np.pad(outlines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)


def draw_levels(axes: Any, levels: list[Level]) -> None:
    """Plot the objective and its estimated exact value, with error bars, against the number of vertices."""
    estimated = np.reshape(
        [
            (level.vertices, level.estimated_objective, level.uncertainty)
            for level in levels
            if level.uncertainty is not None
        ],
        (-1, 3),
    )
    axes.plot(
        [level.vertices for level in levels],
        [level.objective for level in levels],
        ".-",
        color="grey",
        label="objective on the mesh",
    )
    axes.errorbar(*estimated.T, fmt="o-", markersize=3, capsize=3, label="estimate and its uncertainty")
    axes.set(xlabel="vertices", xscale="log")
    axes.xaxis.set_minor_formatter("")
    ends = levels[0].vertices, levels[-1].vertices
    if len(str(ends[0])) == len(str(ends[1])):  # no power of ten lies between them, so the axis would have no label
        axes.set_xticks(ends, list(map(str, ends)))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
