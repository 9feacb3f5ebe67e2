import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, WORLD, solve_text, write

import alfire
from alfire.mesh import shapes, tags
from alfire.support.parallel import on_root

pytestmark = pytest.mark.everywhere


def grid(counts, kind):
    """The unit square or cube in quadrilaterals or hexahedra, half of them turned inside out."""
    index = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    points = np.stack(np.meshgrid(*(np.linspace(0, 1, n + 1) for n in counts), indexing="ij"), axis=-1).reshape(
        index.size, -1
    )
    ring = [index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]]
    cells = np.stack(
        ring if kind == "quad" else [c[..., :-1] for c in ring] + [c[..., 1:] for c in ring], axis=-1
    ).reshape(np.prod(counts), -1)
    cells[::2] = cells[::2][:, [0, 3, 2, 1, 4, 7, 6, 5][: cells.shape[1]]]
    return np.pad(points, ((0, 0), (0, 3 - len(counts))), constant_values=7.0), cells


def save(path, mesh, **options):
    on_root(WORLD, lambda: meshio.write(path, mesh, **options))
    return path


def size(mesh, region=None):
    return assemble(tags.indicator(mesh, region) * dx(domain=mesh))


def facets(mesh, on):
    return assemble(tags.over_facets(mesh, on, Constant(1)))


def tagged_square():
    points, quads = grid((8, 8), "quad")
    triangles = np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
    lines = np.array([[i + shift, i + shift + 1] for shift in (0, 36) for i in range(8)])
    physical = [1 + (points[triangles].mean(axis=1)[:, 0] > 0.5), np.repeat([5, 6], 8)]
    names = {"cold part": [1, 2], "warm": [2, 2], "left wall": [5, 1], "seam": [6, 1]}
    return meshio.Mesh(
        np.vstack([points, [9, 9, 9]]),
        [("triangle", triangles), ("line", lines)],
        cell_data={"gmsh:physical": physical, "gmsh:geometrical": physical},
        field_data={k: np.array(v) for k, v in names.items()},
    )


PROBLEM = """
mesh = {{ file = "{}", refine = 1 }}
equation.diffusion = {{ 1 = 2, 2 = [[1, 0], [0, 3]] }}
boundary = [{{ on = 5, dirichlet = 0.1 }}, {{ on = 6, neumann = 0.2 }}, {{ on = "all", robin = 1 }}]
objective = {{ target = "x + y", beta = 1e-2, region = 2 }}
control = {{ lower = -5, upper = 5, region = [1, 2] }}
state.upper = 0.6
"""


def test_each_format_gives_one_objective(folder):
    files = {
        "a.msh": {"file_format": "gmsh22", "binary": False},
        "b.msh": {"file_format": "gmsh22", "binary": True},
        "c.vtu": {},
        "d.xdmf": {},
    }
    for name, options in files.items():
        save(folder / name, tagged_square(), **options)
    write(folder / "crlf.msh", (folder / "a.msh").read_bytes().replace(b"\n", b"\r\n"))
    objectives = [solve_text(folder, PROBLEM.format(name)).objective for name in [*files, "crlf.msh"]]
    assert objectives == pytest.approx([objectives[0]] * 5, rel=1e-9)


def test_names_and_interior_curves(folder):
    mesh = alfire.read_mesh(save(folder / "a.msh", tagged_square(), file_format="gmsh22"), refine=1)
    assert (size(mesh, "cold part"), size(mesh, ["warm", 1])) == pytest.approx((0.5, 1))
    assert [facets(mesh, on) for on in ("all", "left wall", "seam", [5, 6])] == pytest.approx([4, 1, 1, 2])
    problem = alfire.Problem(mesh, 0.0, beta=1e3, bcs=[alfire.Dirichlet("left wall"), alfire.Dirichlet("seam", 1.0)])
    assert assemble(alfire.solve(problem).state * dx) == pytest.approx(0.75)
    with pytest.raises(alfire.InputError, match="did you mean 'seam'"):
        facets(mesh, "seem")


@pytest.mark.parametrize("binary", [None, True])
def test_gmsh_4(folder, binary):
    path = ROOT / "meshes" / "plate.msh"
    if binary:
        path = save(folder / "a.msh", meshio.read(path), file_format="gmsh", binary=True)
    mesh = alfire.read_mesh(path)
    assert (size(mesh, "steel"), facets(mesh, "outer edge")) == pytest.approx((0.06 * 0.07, 0.92))


def test_gmsh_4_with_untagged_and_doubly_tagged_entities(folder):
    text = """$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 3 "a"\n2 2 "a"\n$EndPhysicalNames
$Entities\n0 1 2 0\n1 0 0 0 1 0 0 1 3 0\n1 0 0 0 1 1 0 2 1 2 0\n2 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes
$Elements\n3 3 1 3\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3\n2 2 2 1\n3 1 3 4\n$EndElements\n"""
    mesh = alfire.read_mesh(write(folder / "a.msh", text))
    assert [size(mesh), size(mesh, 1), size(mesh, "a"), facets(mesh, "a")] == pytest.approx([1, 0.5, 0.5, 1])


def test_exodus_side_sets(folder):
    def write_exodus():
        import netCDF4

        points, cells = grid((3, 3), "quad")
        meshio.write(folder / "a.exo", meshio.Mesh(points, [("quad", cells)]))
        with netCDF4.Dataset(folder / "a.exo", "a") as file:
            file.createDimension("sets", 1)
            for name, value in {"ss_prop1": 40, "elem_ss1": 2, "side_ss1": 4}.items():
                file.createVariable(name, "i4", ("sets",))[:] = value

    on_root(WORLD, write_exodus)
    mesh = alfire.read_mesh(folder / "a.exo")
    assert assemble(tags.over_facets(mesh, 40, 1 - SpatialCoordinate(mesh)[0])) == pytest.approx(1 / 3)


@pytest.mark.parametrize("kind", ["quad", "hexahedron", "mixed 2D", "mixed 3D", "second order"])
def test_other_cells_solve(folder, kind):
    solid = kind in ("hexahedron", "mixed 3D")
    points, cells = grid((3, 3, 3) if solid else (6, 6), "hexahedron" if solid else "quad")
    blocks = [(kind, cells)]
    if kind == "mixed 2D":
        blocks = [("quad", cells[5:]), ("triangle", np.concatenate([cells[:5, [0, 1, 2]], cells[:5, [0, 2, 3]]]))]
    elif kind == "mixed 3D":
        blocks = [
            ("hexahedron", cells[3:]),
            ("wedge", np.concatenate([cells[:3, [0, 1, 2, 4, 5, 6]], cells[:3, [0, 2, 3, 4, 6, 7]]])),
        ]
    elif kind == "second order":
        middles = (points[cells] + points[np.roll(cells, -1, axis=1)]).reshape(-1, 3) / 2
        blocks = [("quad8", np.hstack([cells, len(points) + np.arange(len(middles)).reshape(-1, 4)]))]
        points = np.vstack([points, middles])
    notices = []
    mesh = alfire.read_mesh(
        save(folder / "a.msh", meshio.Mesh(points, blocks), file_format="gmsh22"), refine=1, notify=notices.append
    )
    assert len(notices) == (" " in kind)
    assert (size(mesh), facets(mesh, "all")) == pytest.approx((1, 6 if solid else 4))
    plane = sum(SpatialCoordinate(mesh))
    solution = alfire.solve(
        alfire.Problem(mesh, plane, beta=10.0, bcs=alfire.Dirichlet("all", plane), exact_state=plane)
    )
    assert solution.errors["state_l2"] < 1e-10
    alfire.save(solution, folder / "out", plots=False)
    assert assemble(alfire.load(folder / "out").state * dx) == pytest.approx(1.5 if solid else 1)


def test_bad_meshes_are_refused_with_their_cause(folder):
    points, cells = grid((2, 2), "quad")
    points[:, 2] = points[:, 0] ** 2
    good = (ROOT / "meshes" / "plate.msh").read_bytes()
    for path, message in [
        (save(folder / "bent.vtu", meshio.Mesh(points, [("quad", cells)])), "surface in 3D"),
        (write(folder / "short.msh", good[:50000]), "not a whole Gmsh mesh"),
        (write(folder / "noise.vtu", "noise"), "cannot be read"),
        (folder / "missing.msh", "does not exist"),
        (write(folder / "part.step", ""), "must end in"),
    ]:
        with pytest.raises(alfire.InputError, match=message):
            alfire.read_mesh(path)
    with pytest.raises(alfire.InputError, match="limit"):
        alfire.read_mesh(ROOT / "meshes" / "plate.msh", refine=30)


def test_shapes():
    box, disk = shapes.box([[0, 4], [0, 2], [1, 2]], 4, WORLD), shapes.disk(2.0, 5, WORLD)
    assert [facets(box, name) for name in ("left", "back", "top", "all")] == pytest.approx([2, 4, 8, 28])
    assert assemble(tags.over_facets(box, "top", SpatialCoordinate(box)[2])) == pytest.approx(16)
    assert [FunctionSpace(mesh, "CG", 1).dim() for mesh in (box, disk)] == [5 * 3 * 2, 1 + 3 * 5 * 6]
    assert size(disk) == pytest.approx(15 * 4 * np.sin(2 * np.pi / 30))
