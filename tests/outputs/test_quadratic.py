"""The field files, pictures and tables of a solution of degree 2."""

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, solve_text, summary
from lxml import html
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import alfire
from alfire.cli.tables import summary_lines
from alfire.outputs import solid
from alfire.outputs.cells import local_cells, node_points, sub_simplices
from alfire.outputs.fields import write_fields
from alfire.outputs.raster import rasterise
from alfire.result.amendments import with_estimated_probes
from alfire.result.uncertain import with_uncertainty

MESHES = {
    "line": lambda: UnitIntervalMesh(3),
    "triangle": lambda: UnitSquareMesh(2, 2),
    "quad": lambda: UnitSquareMesh(2, 2, quadrilateral=True),
    "tetra": lambda: UnitCubeMesh(1, 1, 2),
    "hexahedron": lambda: UnitCubeMesh(2, 2, 1, hexahedral=True),
    "warped": lambda: warped(UnitSquareMesh(2, 2, quadrilateral=True)),
    "periodic": lambda: PeriodicUnitSquareMesh(3, 2, direction="x"),
}
# A unit source in a disk of radius 1 gives the state (1 - r^2) / 4.
DISK = """
mesh = { shape = "disk", radius = 1, resolution = 2, degree = 2 }
device = [{ radius = 2, at = [0, 0], lower = 0 }]
objective.beta = 1
limit = [{ name = "middle", at = [0, 0], lower = 0.25 }]
probe = [{ name = "half way", at = [0.3, 0.4] }]
"""


def warped(mesh):
    """Move the middle vertex of a square, so that no cell is a parallelogram."""
    points = mesh.coordinates.dat.data
    points[(points == 0.5).all(axis=1)] = 0.7, 0.6
    return mesh


def quadratic(points):
    """A quadratic field without symmetries."""
    return (0.3 + points @ [1.0, -2.0, 0.5][: points.shape[-1]]) ** 2 + points[..., 0]


def interpolant(mesh, field):
    space = FunctionSpace(mesh, "CG", 2)
    return Function(space, val=field(node_points(space)))


def vtk_samples(path):
    """Return the position and the state at one inner point of each cell, by VTK's own shape functions."""
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path.with_suffix(".pvtu" if WORLD.size > 1 else ".vtu")))
    reader.Update()
    grid, rows = reader.GetOutput(), []
    state = vtk_to_numpy(grid.GetPointData().GetArray("state"))
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        point, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.22, 0.37], point, weights)
        rows.append([*point, state[[cell.GetPointId(n) for n in range(len(weights))]] @ weights])
    return np.array(rows)[:, :3], np.array(rows)[:, 3]


class StateOnly:
    """The part of a Solution that `write_fields` and `DisplayMesh` read, with a frame for each of two times."""

    def __init__(self, state):
        self.state, self.mesh, self.degree = state, state.function_space().mesh(), 2
        self.control, self.internal, self.step_times = state, self, [0.0, 1.0]
        self.control_data = {}
        self.frames = {"state": np.outer([1, 2], state.dat.data_ro)}


@pytest.mark.everywhere
@pytest.mark.parametrize("kind", MESHES)
def test_files_and_pixels_hold_a_quadratic_field_between_the_nodes(folder, kind):
    def exact(points):
        return quadratic(points[..., 1:] if kind == "periodic" else points)

    mesh = MESHES[kind]()
    state, dimension = interpolant(mesh, exact), mesh.geometric_dimension
    write_fields(StateOnly(state), folder / "solution.pvd")
    points, values = vtk_samples(folder / "solution_1")
    assert len(values) == WORLD.allreduce(mesh.cell_set.size)
    assert values == pytest.approx(2 * exact(points[:, :dimension]), abs=1e-12)

    image = rasterise({"f": state}, (2, 0.3) if dimension == 3 else None).images["f"]
    centres = np.meshgrid(*((np.arange(n) + 0.5) / n for n in image.shape), *[0.3] * (dimension == 3), indexing="ij")
    assert np.abs(image - exact(np.stack(centres, axis=-1)).reshape(image.shape)).max() < 1e-11

    points, _, cells, _ = local_cells(state.function_space())
    simplices = sub_simplices(state.function_space(), cells)
    sizes = np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) / [1, 2, 6][dimension - 1]
    assert set(simplices.flat) == set(cells.flat) and WORLD.allreduce(sizes.sum()) == pytest.approx(1)


@pytest.mark.parametrize(("most", "points", "faces"), [(45, 45, 80), (44, 12, 20)])
def test_a_part_is_drawn_on_its_sub_cells_unless_they_are_too_many(monkeypatch, most, points, faces):
    monkeypatch.setattr(solid, "MOST_NODES", most)
    part = solid.DisplayMesh.of(StateOnly(interpolant(MESHES["tetra"](), quadratic)))
    assert (len(part.points), len(part.faces(np.ones(len(part.cells), bool)))) == (points, faces)
    assert part.fields["state"] == pytest.approx(quadratic(part.points)) and part.coarsened == (points < 45)


@pytest.mark.everywhere
def test_a_disk_is_saved_with_its_curved_cells(folder):
    """Straight cells would cover 3 / pi of the disk, and a linear field on them would be off by 0.02."""
    solution = with_estimated_probes(solve_text(folder, DISK), [[-0.123456] * 3], [0.00234])
    alfire.save(solution, folder / "out")
    assert [summary(folder / "out")[key] for key in ("degree", "vertices", "cells")] == [2, 19, 24]
    points, values = vtk_samples(folder / "out" / "solution_0")
    assert values == pytest.approx((1 - (points**2).sum(axis=1)) / 4, abs=2e-3)

    loaded = alfire.load(folder / "out")
    raster = rasterise({"state": loaded.state, "x": interpolant(loaded.mesh, lambda points: points[:, 0])})
    x, y = np.meshgrid(*[np.linspace(-1, 1, 2 * len(raster.images["x"]) + 1)[1::2]] * 2, indexing="ij")
    inside = np.isfinite(raster.images["x"])
    assert inside[np.hypot(x, y) < 0.999].all() and not inside[np.hypot(x, y) > 1].any()
    assert np.abs(raster.images["x"] - x)[inside].max() < 1e-10
    assert np.abs(raster.images["state"] - (1 - x**2 - y**2) / 4)[inside].max() < 2e-3

    page = html.parse(folder / "out" / "report.html").getroot()
    assert page.xpath("//tr[td = 'half way']/td")[-1].text == "-0.1235 ± 0.0023"
    assert any(line.endswith("  -0.1235 ± 0.0023") for line in summary_lines(loaded, verbose=False))


def test_the_report_warns_of_a_thin_layer(folder):
    text = 'mesh = { shape = "interval", resolution = 4 }\nequation.source = "100 * (abs(x - 0.3) < 0.001)"'
    (folder / "rod.toml").write_text(text)
    alfire.save(alfire.simulate(alfire.read_problem(folder / "rod.toml")), folder / "out", fields=False)
    warnings = html.parse(folder / "out" / "report.html").getroot().find_class("warning")
    assert any("thinner than the cells, at" in warning.text for warning in warnings)


@pytest.mark.parametrize(
    ("values", "uncertainty", "text"),
    [
        ([80.123456] * 3, 0.0317, "80.123 +- 0.032"),
        ([-1e-9, 45.3149, 80.1], 0.5, "0, 45.31, 80.1 +- 0.5"),
        ([123456.0], 2340.0, "123500 +- 2300"),
        ([1 / 3], 1e-15, "0.3333333 +- 5e-08"),
        ([0.0], 0.0, "0 +- 0"),
        ([np.inf], 0.1, "inf +- 0.1"),
        ([0.25], None, "0.25"),
    ],
)
def test_an_estimate_has_the_digits_that_its_uncertainty_allows(values, uncertainty, text):
    assert with_uncertainty(values, uncertainty) == text
