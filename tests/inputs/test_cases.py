"""Files in other programs' layouts. Gmsh and MEDCoupling wrote those in `written/`."""

from pathlib import Path

import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, peak, write
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkImagingCore import vtkRTAnalyticSource
from vtkmodules.vtkIOParallelXML import vtkXMLPImageDataWriter

import alfire
from alfire.inputs.problem_file import read_file
from alfire.mesh import tags

CASES, WRITTEN = Path(__file__).parent / "cases", Path(__file__).parent / "written"


def read(name):
    notices = []
    return read_file(CASES / name / "problem.toml", WORLD, None, notices.append)[0], " ".join(notices)


def size(mesh, region=None):
    return assemble(tags.indicator(mesh, region) * dx(domain=mesh))


def facets(mesh, on):
    return assemble(tags.over_facets(mesh, on, Constant(1)))


@pytest.mark.parametrize(
    "name",
    [
        *("ansys_txt", "comsol_txt_two_columns", "comsol_txt_wrong_column", "csv_same_point_rounding", "paraview_csv"),
        *("space_txt_units_first", "vtu_lz4", "vtu_pixel_cells", "vtu_written_by_firedrake", "comsol_nan_in_hole"),
        pytest.param("xdmf_fenics_write_checkpoint", marks=pytest.mark.everywhere),
    ],
)
def test_the_data_is_a_plane(name):
    problem, notices = read(name)
    x, y = problem.mesh.coordinates.dat.data_ro.T
    assert peak(problem.target.dat.data_ro - (300 + 10 * x + 20 * y)) < 1e-9
    notice = "line 12" if "nan" in name else "not used" if "column" in name else ""
    assert notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize(
    ("name", "regions", "boundaries", "notice"),
    [
        ("exodus_node_set", {None: 1}, {"cold": 1}, ""),
        ("exodus_triangles_in_3d", {None: 1}, {1: 4}, ""),
        ("gmsh40_ascii", {"copper": 1, "glass": 1}, {"cold side": 1}, ""),
        ("gmsh_binary_vtk", {None: 1}, {}, ""),
        ("gmsh_overlapping_surfaces", {"plate": 1}, {}, "overlap near"),
        ("gmsh_xz_plane", {None: 2}, {"cold side": 1}, "along x and z"),
        ("vtu_triangle_strip", {None: 1}, {"all": 4}, "vtkTriangleStrip"),
        ("vtu_two_pieces_mesh", {None: 1}, {"all": 4}, ""),
        ("vtu_voxel_mesh", {None: 1}, {}, ""),
        pytest.param("xdmf_dolfinx_meshtags", {1: 0.5, 2: 0.5}, {7: 1}, "", marks=pytest.mark.everywhere),
        ("toml_no_break_space", {None: 2}, {}, ""),
        ("csv_markdown_fence", {}, {}, "'date' was not used"),
        ("csv_mm_on_m_mesh", {}, {}, "span 1000 times the mesh"),
        ("csv_z_varies", {}, {}, "z varies"),
    ],
)
def test_the_mesh_is_whole(name, regions, boundaries, notice):
    problem, notices = read(name)
    assert {region: size(problem.mesh, region) for region in regions} == pytest.approx(regions)
    assert {on: facets(problem.mesh, on) for on in boundaries} == pytest.approx(boundaries)
    assert notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("abaqus_inp_no_advice", "sets have names, not numbers.* 'cold_side'"),
        ("fluent_msh", "is a Fluent mesh"),
        ("gmsh22_saveall", "'copper' is named in the file, but has no cells.*Mesh.SaveAll"),
        ("gmsh_physical_point", "'probe' is a physical point, and only curves"),
        ("thermal_matrix", "is a matrix of numbers.* `extent`.* one row for each point"),
        ("xdmf_dolfinx_two_functions_nofield", "which field to use; its fields: T, p"),
        ("xdmf_separate_facet_file", "name it as `facet_file`"),
        ("nan_bound_by_tag", "a bound is NaN"),
    ],
)
def test_a_refusal_names_its_cause(name, message):
    with pytest.raises(alfire.InputError, match=message) as caught:
        alfire.solve(read(name)[0])
    assert "damaged" not in str(caught.value) and "did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "volume", "sides"),
    [
        *(("PYRAMID5", 1 / 3, {}), ("WEDGE6", 0.5, {}), ("TET4", 1 / 6, {1: 0.5}), ("TETRA4", 1 / 6, {1: 0.5})),
        *(("TRISHELL3", 1, {}), ("partial_var", 1, {}), ("SHELL4_and_face", 1, dict.fromkeys([1, 2, 3, 4], 1))),
    ],
)
def test_exodus_element_names(name, volume, sides):
    mesh = alfire.read_mesh(CASES / "exodus_element_names" / f"x_{name}.exo", notify=lambda _: None)
    assert size(mesh) == pytest.approx(volume)
    assert {tag: facets(mesh, tag) for tag in tags.tags_of(mesh, "facet")} == pytest.approx(sides)


@pytest.mark.parametrize("path", sorted(WRITTEN.iterdir()), ids=lambda path: path.name)
def test_two_blocks_as_other_programs_wrote_them(path):
    mesh = alfire.read_mesh(path, notify=lambda _: None)
    copper, glass, cold = (1, 2, 7) if path.suffix in (".mesh", ".vtk") else ("copper", "glass", "cold")
    assert [size(mesh, copper), size(mesh, glass), facets(mesh, cold), facets(mesh, "all")] == pytest.approx(
        [1, 2, 1, 14]
    )
    assert assemble(tags.over_facets(mesh, cold, SpatialCoordinate(mesh)[0])) == pytest.approx(0)


@pytest.mark.everywhere
def test_a_facet_file_and_scales(folder):
    case = CASES / "xdmf_separate_facet_file"
    text = f'mesh = {{ file = "{case}/plate.xdmf", facet_file = "{case}/plate_facets.xdmf", scale = 2 }}\n'
    text += f'objective.target = {{ file = "{CASES}/csv_mm_on_m_mesh/data.csv", scale = "2 / 1000" }}'
    problem, _ = read_file(write(folder / "a.toml", text), WORLD, None, pytest.fail)
    assert [size(problem.mesh, 1), facets(problem.mesh, 7), assemble(problem.target * dx)] == pytest.approx(
        [2, 2, 4 * 315]
    )


@pytest.mark.everywhere
def test_names_for_a_mesh_that_firedrake_read():
    path = ROOT / "meshes" / "plate.msh"
    mesh = Mesh(str(path))
    with pytest.raises(alfire.InputError, match="call alfire.read_names"):
        size(mesh, "steel")
    alfire.read_names(path, mesh)
    assert (size(mesh, "steel"), facets(mesh, "outer edge")) == pytest.approx((0.06 * 0.07, 0.92))


def test_abaqus_instances_sets_and_surfaces(folder):
    write(folder / "nodes.inc", "1, 0, 0\n2, 1., 0\n7, 1, 1\n9, 0, 1\n")
    text = """*Heading\n*Part, name=Tile\n*Node\n*Include, input=nodes.inc\n*Element, type=DC2D4\n5, 1, 2,\n7, 9
*Elset, elset=Body, generate\n5, 5, 1\n*End Part\n*Assembly, name=A\n*Instance, name=One, part=Tile\n*End Instance
*Instance, name=Two,\n part=Tile\n3., 0., 0.\n3., 0., 0., 3., 0., 1., 90.\n*End Instance
*Elset, elset=_S, internal, instance=Two\n5,\n*Surface, type=ELEMENT, name=Hot\n_S, S1\nOne.body, S4
*Nset, nset=Top\nOne.7, One.9\n*End Assembly\n*Tie, name=t\na, b"""
    notices = []
    mesh = alfire.read_mesh(write(folder / "a.inp", text), notify=notices.append)
    x, y = SpatialCoordinate(mesh)
    moments = [assemble(tags.over_facets(mesh, on, value)) for on, value in [("Hot", x), ("Top", y)]]
    assert [size(mesh, "Body"), assemble(x * dx), *moments] == pytest.approx([2, 3, 3, 1])
    assert "*TIE" in notices[0] and "2 separate pieces" in notices[1]


@pytest.mark.parametrize("values", [[0, 0, 7, 0, 0], [0, 7, 0, 0, 0]])
def test_dolfin_facet_markers(folder, values):
    """Sorted, the edges are 01 02 03 12 23. As they come, they are 12 02 01 23 03, and 02 is the inner one."""
    vertices = "".join(
        f'<vertex index="{i}" x="{x}" y="{y}"/>' for i, (x, y) in enumerate([(0, 0), (1, 0), (1, 2), (0, 2)])
    )
    cells = '<triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="3" v1="0" v2="2"/>'
    inside = '<value cell_index="1" local_entity="0" value="4"/>'
    inside = f'<domains><mesh_value_collection type="uint" dim="1">{inside}</mesh_value_collection></domains>'
    mesh = f'<mesh celltype="triangle" dim="2"><vertices>{vertices}</vertices><cells>{cells}</cells>{inside}</mesh>'
    entities = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    write(
        folder / "a_facet_region.xml", f'<dolfin><mesh_function type="uint" dim="1">{entities}</mesh_function></dolfin>'
    )
    notices = []
    mesh = alfire.read_mesh(write(folder / "a.xml", f"<dolfin>{mesh}</dolfin>"), notify=notices.append)
    assert [facets(mesh, 4), facets(mesh, 7), len(notices)] == pytest.approx([1, 2, 0] if values[2] else [1, 5**0.5, 1])


def test_a_periodic_section_gets_a_notice(folder):
    text = (CASES / "gmsh40_ascii" / "plate.msh").read_text() + "$Periodic\n1\n1 6 4\n0\n$EndPeriodic\n"
    with pytest.warns(UserWarning, match="Periodic section was not applied"):
        alfire.read_mesh(write(folder / "a.msh", text))


def test_gmsh_sections_may_be_repeated(folder):
    nodes = "$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes\n"
    cells = "".join(f"$Elements\n1 1 {n} {n}\n2 1 2 1\n{n} 1 {n + 1} {n + 2}\n$EndElements\n" for n in (1, 2))
    path = write(folder / "a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n" + nodes + cells)
    assert size(alfire.read_mesh(path)) == pytest.approx(1)


def test_a_control_point_of_a_bezier_cell_is_no_node(folder):
    text = "# vtk DataFile Version 4.2\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 6 double\n"
    text += "0 0 0 1 0 0 0 1 0 0.5 -0.2 0 0.5 0.5 0 0 0.5 0\nCELLS 1 7\n6 0 1 2 3 4 5\nCELL_TYPES 1\n76\n"
    with pytest.warns(UserWarning, match="taken as straight"):
        assert size(alfire.read_mesh(write(folder / "a.vtk", text), refine=1)) == pytest.approx(0.5)


def test_ghost_layers_are_left_out(folder):
    source, writer = vtkRTAnalyticSource(), vtkXMLPImageDataWriter()
    source.SetWholeExtent(0, 8, 0, 8, 0, 0)
    source.Update()
    whole = vtk_to_numpy(source.GetOutput().GetPointData().GetScalars()).copy()
    writer.SetFileName(str(path := folder / "a.pvti"))
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetNumberOfPieces(2), writer.SetEndPiece(1), writer.SetGhostLevel(1), writer.Write()
    mesh = alfire.read_mesh(path)
    x, y = mesh.coordinates.dat.data_ro.T.astype(int)
    assert size(mesh) == pytest.approx(64) and alfire.read_data(path, mesh).dat.data_ro == pytest.approx(
        whole[x + 9 * y]
    )
