"""Input files of Abaqus and CalculiX, in the ways that their manuals allow."""

import numpy as np
import pytest
from helpers import solve_text, write

import alfire
from alfire.inputs.formats.reading import read_raw
from alfire.inputs.meshes.repair import repair

# The rectangle [0, 2] x [0, 1] in two cells. The numbers have gaps.
NODES = "*Node, nset=All\n1, 0, 0\n2, 1, 0\n3, 2, 0\n11, 0, 1\n12, 1, 1\n13, 2, 1\n"
CELLS = "*Element, type=DC2D4, elset=Body\n1, 1, 2, 12, 11\n5, 2, 3, 13, 12\n"
PLATE = NODES + CELLS
SHELLS = PLATE.replace("DC2D4", "S4R")
LEFT, BOTTOM = [(0, 0.5)], [(0.5, 0), (1.5, 0)]


def assembly(part, sets="", instances="*Instance, name=P-1, part=P\n*End Instance\n"):
    return f"*Part, name=P\n{part}*End Part\n*Assembly, name=Assembly\n{instances}{sets}*End Assembly\n"


def read(folder, text):
    return repair(read_raw(write(folder / "a.inp", text)))


def middles(mesh, kind, name):
    tag = mesh.names[kind][name]
    corners = mesh.cells[mesh.cell_tags[tag]] if kind == "cell" else mesh.facet_tags[tag]
    return sorted(map(tuple, mesh.points[corners].mean(axis=1).round(9).tolist()))


def area(mesh):
    x, y = mesh.points[mesh.cells].T
    return np.abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)).sum() / 2


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (PLATE + "*Element, type=SPRINGA, elset=S\n9, 1, 13\n*Spring, elset=S\n\n10.\n", "SPRINGA"),
        (PLATE + "*Element, type=MASS, elset=M\n9, 1\n", "MASS"),
        (PLATE + "*Node\n99, 5, 5\n*Element, type=B21\n9, 13, 99\n", "B21"),
        (PLATE + "*Orientation, name=O\n1., 0., 0., 0., 1., 0.\n", ""),
        (PLATE + "*Submodel, type=node, input=global.frd\nAll\n", ""),
        (PLATE + "*Step\n*Cload\n*Include, input=loads.inp\n*End Step\n", "loads.inp"),
        (PLATE + "*Nset, nset=Some, generate\n1, 99999999, 1\n", ""),
        (NODES + CELLS.replace("11\n", "11, 0, 0\n").replace("12\n", "12, 7, 7\n"), ""),
        ("*Node\n13, 9, 9\n" + PLATE, ""),
        (PLATE.lower().replace("\n", "\r\n** a comment\r\n").replace("2, 1, 0", "2, 1.d0,"), ""),
        ("*Node\n1, 0, 0\n3, 2, 0\n11, 0, 1\n13, 2, 1\n*Ngen\n1, 3\n11, 13\n" + CELLS, ""),
        (NODES + "*Element, type=CPS4\n1, 1, 2, 12, 11\n*Elgen\n1, 2, 1, 4\n", ""),
        (NODES + "*Element, type=CPS4\n1, 1, 2, 12, 11\n2, 2, 3, 13, 13\n3, 2, 13, 12, 2\n", "collapsed"),
    ],
)
def test_the_body_is_read_and_the_rest_is_passed_over(folder, text, notice):
    mesh = read(folder, text)
    assert area(mesh) == pytest.approx(2) and len(mesh.points) == 6
    assert notice in " ".join(mesh.notices) and bool(notice) == bool(mesh.notices)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        (assembly(PLATE, "*Nset, nset=E, instance=P-1\n1, 11\n*Elset, elset=E, instance=P-1\n1,\n"), LEFT),
        (assembly(PLATE, "*Nset, nset=E, internal, instance=P-1, generate\n1, 3, 1\n"), BOTTOM),
        (PLATE + "*Nset, nset=E, generate\n1, 10\n", BOTTOM),
        (PLATE + "*Surface, name=E\nBody, S1\n", BOTTOM),
        (SHELLS + "*Surface, name=E\nBody, S3\n", BOTTOM),
        (SHELLS + "*Surface, name=E\n1, S6\n", LEFT),
        (SHELLS + "*Surface, name=E\n1, E4\n", LEFT),
    ],
)
def test_a_set_marks_its_edges(folder, text, edges):
    assert middles(read(folder, text), "facet", "E") == edges


def test_names_are_local_to_their_part(folder):
    mesh = read(folder, assembly(PLATE, "*Elset, elset=Body, instance=P-1\n5,\n"))
    assert middles(mesh, "cell", "Body") == [(1.5, 0.5)]
    assert middles(mesh, "cell", "P-1.Body") == [(0.5, 0.5), (1.5, 0.5)]


def test_a_name_that_two_parts_use_is_refused_with_the_full_names(folder):
    instances = "*Instance, name=A, part=P\n*End Instance\n*Instance, name=B, part=Q\n5, 0, 0\n*End Instance\n"
    write(folder / "a.inp", f"*Part, name=Q\n{PLATE}*End Part\n" + assembly(PLATE, "", instances))
    with pytest.raises(alfire.InputError, match="say which: A.Body, B.Body"), pytest.warns(UserWarning):
        solve_text(folder, 'mesh = { file = "a.inp", refine = 1 }\nobjective = { target = 1, region = "Body" }')


def test_collapsed_hexahedra_are_wedges(folder):
    nodes = "".join(f"{1 + i + 2 * j + 4 * k}, {i}, {j}, {k}\n" for i, j, k in np.ndindex(2, 2, 2))
    mesh = read(folder, f"*Node\n{nodes}*Element, type=C3D8\n1, 1, 2, 4, 4, 5, 6, 8, 8\n2, 1, 4, 3, 3, 5, 8, 7, 7\n")
    assert np.abs(np.linalg.det(np.diff(mesh.points[mesh.cells], axis=1))).sum() / 6 == pytest.approx(1)


@pytest.mark.everywhere
@pytest.mark.parametrize("revolved", [False, True])
def test_axisymmetric_elements_on_a_plane_get_a_notice(folder, revolved, recwarn):
    write(folder / "a.inp", PLATE.replace("DC2D4", "DCAX4"))
    mesh = f'mesh = {{ file = "a.inp", refine = 1, axisymmetric = {str(revolved).lower()} }}'
    solve_text(folder, mesh + "\nobjective = { target = 1, beta = 0.01 }\ncontrol = { lower = 0, upper = 1 }")
    assert any("`mesh.axisymmetric` is not set" in str(warning.message) for warning in recwarn) != revolved


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLATE + "*Nset, nset=B, generate\n1, 1000000000000, 1\n", "the set 'B' runs to"),
        (PLATE + "*Elgen\n1, 100000, 1, 1, 100000\n", "would make 1e.10 nodes or elements"),
        (PLATE + "*Ncopy, old set=All, change number=100, shift\n0, 1\n", "NCOPY"),
        ("*Node\n*Include, input=nodes.inp\n" + CELLS, "nodes.inp"),
        (PLATE + "*Include, input=a.inp\n", "includes itself"),
        (NODES + CELLS.replace("13", "14"), "node 14"),
    ],
)
def test_a_refusal_names_its_cause(folder, text, message):
    with pytest.raises(alfire.InputError, match=message):
        read(folder, text)
