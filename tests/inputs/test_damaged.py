"""A valid file with lines cut, doubled, reordered or changed gives a result or an InputError, and at once."""

import contextlib
import re
from pathlib import Path

import pytest
from helpers import ROOT, WORLD, samples, write
from hypothesis import given, settings
from hypothesis import strategies as st

import alfire
from alfire.inputs.data.pixels import read_pixels
from alfire.inputs.data.source import Source
from alfire.inputs.formats.reading import read_raw, reporting_read_errors
from alfire.inputs.meshes.repair import repair
from alfire.inputs.problem_file import read_file

CASES, WRITTEN = Path(__file__).parent / "cases", Path(__file__).parent / "written"
WORDS = ["", "0", "-1", "1", "2.5", "99999999999", "1e400", "nan", "x", '"', ",", "*", "#", "<", "\0", "é"]
shares = st.integers(0, 999).map(lambda n: n / 1000)
changes = st.lists(
    st.tuples(st.sampled_from("cdswwe"), shares, shares, st.sampled_from(WORDS)),
    min_size=1,
    max_size=3,
)
DECK = """*Part, name=P\n*Node\n1, 0, 0\n3, 2, 0\n11, 0, 1\n13, 2, 1\n*Ngen, nset=G\n1, 3\n11, 13
*Element, type=CPS4, elset=Body\n1, 1, 2, 12, 11\n*Elgen\n1, 2, 1, 4\n*End Part\n*Assembly\n*Instance, name=I, part=P
1, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance\n*Nset, nset=E, instance=I, generate\n1, 3, 1\n*Surface, name=S
I.Body, S1\n*End Assembly"""
DOLFIN = """<dolfin>\n<mesh celltype="triangle" dim="2">\n<vertices size="3">\n<vertex index="0" x="0" y="0"/>
<vertex index="1" x="1" y="0"/>\n<vertex index="2" x="0" y="1"/>\n</vertices>\n<cells size="1">
<triangle index="0" v0="0" v1="1" v2="2"/>\n</cells>\n</mesh>\n</dolfin>"""
XDMF = """<Xdmf Version="3.0">\n<Domain>\n<Grid Name="a">\n<Geometry GeometryType="XY">
<DataItem Dimensions="3 2" Format="XML">\n0 0\n1 0\n0 1\n</DataItem>\n</Geometry>
<Topology TopologyType="Triangle" NumberOfElements="1">\n<DataItem DataType="Int" Dimensions="1 3" Format="XML">
0 1 2\n</DataItem>\n</Topology>\n</Grid>\n</Domain>\n</Xdmf>"""
NO_CELLS = "$Elements\n0\n$EndElements\n"
MESHES = {"deck.inp": DECK.encode(), "dolfin.xml": DOLFIN.encode(), "a.xdmf": XDMF.encode()} | {
    path.name: path.read_bytes() for path in sorted(WRITTEN.iterdir()) if path.suffix != ".med"
}
TABLES = ["ansys_txt", "comsol_txt_two_columns", "paraview_csv", "csv_markdown_fence", "thermal_matrix"]


def damaged(content, steps):
    """Each step cuts, doubles or swaps a line, changes a word of it, or ends the file there."""
    lines = content.split(b"\n")
    for step, where, other, word in steps:
        i, j = int(where * len(lines)), int(other * len(lines))
        if step == "s":
            lines[i], lines[j] = lines[j], lines[i]
        elif step == "w":
            parts = re.split(rb"([\w.]+)", lines[i])
            parts[min(2 * int(other * (len(parts) // 2)) + 1, len(parts) - 1)] = word.encode()
            lines[i] = b"".join(parts)
        else:
            lines = lines[:i] + {"c": lines[i + 1 :], "d": [lines[i], *lines[i:]], "e": []}[step] or [b""]
    return b"\n".join(lines)


@pytest.mark.parametrize("name", MESHES)
@settings(max_examples=40)
@given(changes)
def test_meshes(tmp_path_factory, name, steps):
    path = tmp_path_factory.getbasetemp() / name
    with contextlib.suppress(alfire.InputError):
        raw = read_raw(write(path, damaged(MESHES[name], steps)))
        with reporting_read_errors(path):
            mesh = repair(raw)
        assert 0 <= mesh.cells.min() <= mesh.cells.max() < len(mesh.points) and abs(mesh.points).max() < float("inf")


@pytest.mark.parametrize("name", TABLES)
@given(changes)
def test_tables(tmp_path_factory, name, steps):
    (content,) = (path.read_bytes() for path in (CASES / name).iterdir() if path.suffix in (".csv", ".txt"))
    path = write(tmp_path_factory.getbasetemp() / "a.csv", damaged(content, steps))
    with contextlib.suppress(alfire.InputError):
        assert abs(read_pixels(Source(path), [[0, 1], [0, 1]], []).points).max() == 1
    with contextlib.suppress(alfire.InputError):
        points, values = samples(path, 2, "T" * ("comsol" in name) or None)
        assert len(points) == len(values) and abs(values).max() < float("inf")


@given(changes)
def test_problem_files(tmp_path_factory, steps):
    content = damaged((ROOT / "alfire" / "inputs" / "template.toml").read_bytes(), steps)
    with contextlib.suppress(alfire.InputError):
        path = write(tmp_path_factory.getbasetemp() / "a.toml", content)
        assert isinstance(read_file(path, WORLD, 2, lambda _: None)[0], alfire.Problem)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.vtu", '<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="10000000000"/></VTKFile>'),
        (
            "a.vtk",
            "# vtk DataFile Version 4.2\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 10000000000 double\n0 0 0\n",
        ),
        ("a.xdmf", XDMF.replace('"3 2"', '"10000000000 2"')),
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n10000000000\n1 0 0 0\n$EndNodes\n" + NO_CELLS),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices\n10000000000\n0 0 0\nEnd\n"),
    ],
    ids=lambda value: value[:6],
)
def test_a_header_that_claims_too_much_is_refused(folder, name, content):
    with pytest.raises(alfire.InputError, match="damaged|cut short") as caught:
        read_raw(write(folder / name, content))
    assert "memory" not in str(caught.value)


@pytest.mark.parametrize("cells", ["2 8\n3 0 1 2\n900 0 2 3", "2 8\n1 0\n1 0\n3 0 1 2", "2 8\n3 0 1 2\n-3 0 2 3"])
def test_a_list_of_cells_with_wrong_counts_never_reaches_vtk(folder, cells):
    head = "# vtk DataFile Version 2.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n0 0 0 1 0 0 1 1 0 0 1 0\n"
    with pytest.raises(alfire.InputError, match="does not have the size that it declares"):
        read_raw(write(folder / "a.vtk", f"{head}CELLS {cells}\nCELL_TYPES 2\n5 5\n"))
