"""Meshes of bodies and of STEP files, named faces, rods, and the picture of a part."""

import re

import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, in_process, solve_text, write

import alfire
from alfire.discretisation.model import Model
from alfire.inputs.geometry import meshing
from alfire.inputs.placed import layout_problem_text
from alfire.inputs.problem_file import read_file
from alfire.mesh import tags
from alfire.mesh.geometry import curved_mesh
from alfire.mesh.plex import gathered_arrays
from alfire.mesh.refined import GatheredMesh
from alfire.mesh.root import RootMesh
from alfire.outputs.part import part_figure
from alfire.support.parallel import on_root, total

pytestmark = pytest.mark.everywhere

DRAWINGS = ROOT / "tests" / "assemblies" / "drawings"
SQUARE = alfire.Body("plate", box=[[0, 4], [0, 3]])
BORE = alfire.Body("bore", ball={"at": [1, 1], "radius": 0.5}, hole=True)
PLATE = 'mesh.size = 1\nbody = [{ name = "plate", box = [[0, 4], [0, 3]] }]\n'


def size(mesh, region=None):
    return assemble(tags.indicator(curved := curved_mesh(mesh), region) * dx(domain=curved))


def length(mesh, on):
    return assemble(tags.over_facets(curved_mesh(mesh), on, Constant(1)))


@pytest.fixture
def empty_cache(folder, monkeypatch):
    monkeypatch.setenv("ALFIRE_CACHE", str(folder))


def with_gmsh_as(source, folder, monkeypatch):
    write(folder / "gmsh.py", source)
    monkeypatch.setenv("PYTHONPATH", str(folder))


def test_later_bodies_replace_earlier_ones():
    wedge = alfire.Body("wedge", polygon=[[3, 0], [6, 0], [3, 3], [3, 0]])
    mesh = alfire.mesh_geometry([SQUARE, wedge, BORE], size=1)
    assert [size(mesh, name) for name in ("plate", "wedge")] == pytest.approx([12 - 2.5 - np.pi / 4, 4.5], rel=1e-4)
    assert length(mesh, "bore") == pytest.approx(np.pi, rel=2e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_refinement_follows_the_true_surface(dimension):
    """The quadratic cells alone miss it by 1e-4 of its radius in 2D, and by 1e-3 in 3D."""
    ball = alfire.Body(ball={"at": [0] * dimension, "radius": 2})
    root = RootMesh(alfire.name_faces(alfire.mesh_geometry([ball], size=2), {"skin": [2] + [0] * (dimension - 1)}))
    first = GatheredMesh.of(root)
    finer = first.refined(np.full(len(first.cells), 2 * dimension), np.zeros((len(first.flat), 0)))[0]
    radii = np.linalg.norm(finer.positions(root)[np.unique(finer.facets[1])], axis=1)
    assert (
        len(radii) > 3 * len(np.unique(first.facets[1])) and np.abs(radii / 2 - 1).max() < {2: 1e-6, 3: 3e-5}[dimension]
    )


def test_the_platen_from_a_step_file_in_millimetres(folder):
    """Its bores are named by their nearest faces. The values are those of `test_worked_examples.py`."""
    text = (ROOT / "examples" / "platen.toml").read_text()
    bores = "".join(f'[[face]]\nname = "bore {n + 1}"\nnear = [{0.018 + 0.028 * n}, 0.04, 0.012]\n' for n in range(4))
    head = f'[mesh]\nfile = "{DRAWINGS / "platen.step"}"\n{bores}'
    solution = solve_text(folder, head + text[text.index("[[face]]") :])
    assert solution.degree == 2 and solution.objective == pytest.approx(3.2252, rel=2e-3)
    powers = [device.strength for device in solution.devices]
    assert (sum(powers), solution.state_max) == pytest.approx((157.548, 186.00), abs=0.05)


def test_the_solids_of_a_step_file_are_named_regions_and_are_joined():
    """The file is in inches: two cubes named "pin" stand on a "base" of 4 by 2 by 1."""
    hole = alfire.Body("slot", box=[[0, 0.0254], [0, 1], [-1, 0.0127]], hole=True)
    mesh = alfire.mesh_geometry([hole], file=DRAWINGS / "pins.step", size=0.03, notify=pytest.fail)
    assert tags.describe(mesh, "cell") == "1 'base', 2, 3, 4 'pin'"
    assert [size(mesh, region) / 0.0254**3 for region in ("base", "pin", 2)] == pytest.approx([7, 2, 1])


def test_a_mesh_is_kept_until_its_drawing_changes(folder, empty_cache, monkeypatch):
    count = alfire.mesh_geometry([SQUARE], size=1).coordinates.function_space().dim()
    with_gmsh_as("raise ImportError('no libGLU')", folder, monkeypatch)
    assert alfire.mesh_geometry([SQUARE], size=1).coordinates.function_space().dim() == count
    with pytest.raises(alfire.InputError, match=r"needs Gmsh, which does not load \(ImportError: no libGLU\)"):
        alfire.mesh_geometry([SQUARE, BORE], size=1)
    on_root(WORLD, lambda: [path.write_bytes(b"PK") for path in meshing.cache_folder().iterdir()])
    monkeypatch.delenv("PYTHONPATH")
    assert alfire.mesh_geometry([SQUARE], size=1).coordinates.function_space().dim() == count


def test_a_crash_of_gmsh_is_one_line(folder, empty_cache, monkeypatch):
    with_gmsh_as("import os; os.kill(os.getpid(), 11)", folder, monkeypatch)
    result = in_process("check", write(folder / "a.toml", PLATE), cwd=folder)
    assert result.returncode == 2
    assert re.fullmatch(r".*mesh: Gmsh has crashed on this drawing \(Segmentation fault\)\n", result.stderr)


@pytest.mark.parametrize("name", ["part.step", "part.brep", "part.geo"])
def test_a_script_is_not_run_whatever_its_name(folder, name):
    script = f'Printf("ran") > "{folder / "ran"}";\n'
    write(folder / name, script), write(folder / f"{name}.opt", script)
    with pytest.raises(alfire.InputError, match=f"mesh.file: .*{name}"):
        alfire.read_problem(write(folder / "a.toml", f'mesh.file = "{name}"'))
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0, 3]]", "[3, 3]]", r"body\[1\].box: has no volume: y runs from 3 to 3"),
        ("box = [[0, 4], [0, 3]]", "ball = { at = [0, 0], radius = 0 }", r"body\[1\].ball: has no volume"),
        ("box = [[0, 4], [0, 3]]", "polygon = [[0, 0], [1, 1], [1, 0], [0, 2]]", r"body\[1\].polygon: crosses itself"),
        ("box = [[0, 4], [0, 3]]", "polygon = [[0, 0], [1, 1], [2, 2]]", r"body\[1\].polygon: has no volume"),
        (", box = [[0, 4], [0, 3]]", "", r"body\[1\]: needs one of `box`"),
        (" }]", " }, { box = [[0, 5], [0, 5]] }]", r"body\[1\]: has no volume left"),
        (" }]", " }, { box = [[7, 8], [0, 1]], hole = true }]", r"body\[2\]: is a hole that cuts nothing"),
        (" }]", " }, { box = [[0, 1], [0, 1], [0, 1]] }]", r"body\[2\]: is in 3D, but the drawing is in 2D"),
        ("size = 1", "size = 1e-5", r"mesh.size: would give about 2.8e\+11 cells.* the drawing is 4 across"),
        ("size = 1", "resolution = 4", "mesh.resolution: does not apply to a drawing; use `size`"),
        ("\nbody", '\nface = [{ name = "a", where = "x > 5" }]\nbody', r"face\[1\].where: picks nothing.* to \(4, 3\)"),
        ("\nbody", '\nface = [{ name = "a", where = "z > 5" }]\nbody', r"face\[1\].where: uses a coordinate"),
        ("\nbody", '\nface = [{ name = "a", near = [5, 5] }]\nbody', r"face\[1\].near: \(5, 5\) is equally near to 2"),
        ("\nbody", '\nface = [{ name = "a", near = [[0, 1], 2] }]\nbody', r"face\[1\].near: a point must have 2"),
        ("4], [0, 3]] }]", '"w"], [0, 3]] }]\nparameters.w = 4\ncase = [{ parameters.w = 5 }]', "w: shapes the mesh"),
    ],
)
def test_a_drawing_that_cannot_be_is_refused_with_its_key(folder, old, new, message):
    with pytest.raises(alfire.InputError, match=message):
        alfire.read_problem(write(folder / "a.toml", PLATE.replace(old, new)))


def test_a_drawing_has_degree_2_unless_it_has_a_control_field(folder):
    entries = ["", "objective.target = 1\ndevice = [{ at = [1, 1] }]", "objective.target = 1", "mesh.degree = 1"]
    assert [alfire.read_problem(write(folder / "a.toml", PLATE + entry)).degree for entry in entries] == [2, 2, 1, 1]


def test_the_cells_follow_a_device(folder):
    problem = alfire.read_problem(write(folder / "a.toml", PLATE + "device = [{ at = [4, 1], radius = 0.1 }]"))
    distances = np.linalg.norm(problem.mesh.coordinates.dat.data_ro - [4, 1], axis=1)
    assert total(WORLD, np.isclose(distances, 0.1)) >= 7 and size(problem.mesh) == pytest.approx(12)


def test_a_device_leaves_the_faces_of_a_solid_whole(folder):
    """One rod lies within the block, and the other passes through its top."""
    text = """
    mesh.size = 1
    body = [{ box = [[0, 4], [0, 3], [0, 2]] }, { name = "notch", box = [[3, 4], [0, 3], [1, 2]], hole = true }]
    face = [{ name = "top", near = [1, 1, 2] }, { name = "bottom", near = [1, 1, 0] }]
    device = [{ at = [1, 1, 0.5], to = [2, 1, 0.5], radius = 0.3 }, { at = [1, 2, 1], to = [1, 2, 3], radius = 0.3 }]
    """
    notices = []
    mesh = read_file(write(folder / "a.toml", text), WORLD, None, notices.append)[0].mesh
    assert [length(mesh, name) for name in ("top", "bottom", "notch")] == pytest.approx([9, 12, 6]) and not notices


def test_faces_may_overlap_other_tags(folder):
    """The flux is 1 all along the top, of which the pad is a quarter."""
    text = """
    mesh = { shape = "rectangle", resolution = 8 }
    face = [{ name = "pad", where = "y > 0.99 and x < 0.25" }, { name = "floor", near = [0.4, -0.5] }]
    boundary = [{ on = ["top", "pad"], neumann = 1 }, { on = "floor", film = 2, ambient = 5 }]
    probe = [{ of = "outflow", boundary = "pad" }, { of = "outflow", boundary = "bottom" }]
    """
    solution = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text)))
    assert solution.state_max == pytest.approx(5 + 1 / 2 + 1)
    assert [reading.mean for reading in solution.probes] == pytest.approx([-0.25, 1])
    assert {flow.name: flow.inflow for flow in solution.balance} == pytest.approx(
        {"pad": 0.25, "the rest of top": 0.75, "floor": -1}
    )


def test_a_face_whose_edge_cuts_facets_gets_a_notice():
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    notices = []
    assert length(
        alfire.name_faces(mesh, {"pad": And(y > 0.99, x < 0.4)}, notify=notices.append), "pad"
    ) == pytest.approx(0.25)
    assert "the face 'pad' lacks about 33% of its area" in notices[0]


@pytest.mark.parametrize("radius", [0, 1e-6, 0.1])
def test_a_rod_has_its_total_and_its_moments_however_thin(radius):
    """The elements hold linear functions, so the load's first moment is the rod's centre."""
    ends = np.array([[0.2, 0.3, 0.25], [0.7, 0.6, 0.8]])
    model = Model(
        alfire.Problem(UnitCubeMesh(4, 2, 2), 0.0, devices=[alfire.Device(at=ends[0], to=ends[1], radius=radius)])
    )
    load, (shape,) = model.first.data.loads.devices.toarray()[:, 0], model.first.data.loads.shapes
    assert total(WORLD, load) == pytest.approx(1, rel=1e-12)
    assert WORLD.allreduce(load @ model.space.points) == pytest.approx(ends.mean(axis=0), rel=1e-12)
    variance = WORLD.allreduce(load @ (model.space.points[:, 0] - 0.45) ** 2)  # that of the rod, and of interpolating
    assert 0 < variance - 0.5**2 / 12 - radius**2 / 4 * (1 - 0.5**2 / np.sum(np.diff(ends, axis=0) ** 2)) <= 0.25**2 / 4
    assert shape.size == pytest.approx(np.linalg.norm(ends[1] - ends[0]) * (np.pi * radius**2 or 1))


def test_a_limit_on_a_rod_that_is_thinner_than_the_cells_gets_a_warning():
    rod = alfire.Device(at=[0.1, 0.5], to=[0.9, 0.5], radius=0.01, strength=1)
    solution = alfire.simulate(alfire.Problem(UnitSquareMesh(8, 8), devices=[rod], state_bounds=(None, 1)))
    assert "thinner than the cells" in solution.warnings[0]


def test_a_layout_on_a_drawing_is_a_problem_file(folder):
    path = write(folder / "a.toml", PLATE.partition("\n")[2] + "objective.target = 1")
    text = layout_problem_text(path, folder, [{"at": [1.0, 1.0], "radius": 0.2}], {}, {})
    assert alfire.read_problem(write(folder / "placed.toml", text)).devices[0].radius == 0.2


def test_a_rod_across_a_plate_is_a_line_source(folder):
    """Between two cold sides, it gives the peak `Q / 4`. One outside the plate is refused."""
    text = """
    mesh = { shape = "rectangle", resolution = 8 }
    boundary = [{ on = ["left", "right"], dirichlet = 0 }]
    device = [{ at = [0.5, 0], to = [0.5, 1], strength = 2 }]
    """
    solution = alfire.simulate(alfire.read_problem(write(folder / "a.toml", text)))
    assert solution.state_max == pytest.approx(0.5) and solution.devices[0].ends == ((0.5, 0), (0.5, 1))
    with pytest.raises(alfire.InputError, match="lies outside the mesh"):
        alfire.simulate(alfire.read_problem(write(folder / "a.toml", text.replace("0.5", "1.5"))))


def test_check_writes_a_picture_whatever_the_names(folder):
    text = PLATE + 'face = [{ name = "$5 edge", near = [2, 0] }]'
    result = in_process("check", write(folder / "a.toml", text), "--output", folder / "out")
    assert result.returncode == 0 and (folder / "out" / "part.png").stat().st_size > 10_000


def test_each_region_face_and_contact_of_a_solid_is_labelled():
    mesh = alfire.read_problem(ROOT / "examples" / "module.toml").mesh
    if arrays := gathered_arrays(mesh):
        labels = {text.get_text() for axes in part_figure(mesh, arrays, alfire.Units()).axes for text in axes.texts}
        assert labels >= {"1 'sink'", "2 'base'", "3 'die 1'", "6 'die 4'", "1 'cooled'", "contact 'grease'"}
