"""Random meshes and tables, written by other libraries in each layout, read back as they were."""

import meshio
import numpy as np
import pytest
from helpers import samples
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import alfire
from alfire.inputs.data.gridded import samples_of
from alfire.inputs.formats.reading import read_grids, read_raw
from alfire.inputs.meshes.repair import repair

few = settings(max_examples=8)
seeds, dimensions = st.integers(0, 10**6), st.sampled_from([2, 3])


class Random:
    """Simplices with tags from 1 to 3, some outer facets with the tag 7, and a linear field."""

    def __init__(self, seed, d):
        rng = np.random.default_rng(seed)
        self.d, self.points = d, np.round(rng.uniform(-1, 1, (rng.integers(8, 30), d)), 4)
        mesh = Delaunay(self.points)
        self.cells, self.facets = mesh.simplices, mesh.convex_hull[:3]
        self.tags = np.sort(rng.integers(1, 4, len(self.cells)))
        self.padded, self.slope = np.pad(self.points, ((0, 0), (0, 3 - d))), rng.normal(size=d)
        self.kinds = ["line", "triangle", "tetra"][d - 2 :][:2]

    def check_mesh(self, path, *, named=False, facets=True):
        def shapes(points, cells):
            return {frozenset(map(tuple, np.round(points[cell], 6).tolist())) for cell in cells}

        clean = repair(read_raw(path))
        assert all("not taken as part" in text for text in clean.notices)  # in a deck, meshio's facets are shells
        assert len(clean.points) == len(self.points) and len(clean.cells) == len(self.cells)
        for tag in set(self.tags):
            found = clean.cells[clean.cell_tags[clean.names["cell"][f"set{tag}"] if named else tag]]
            assert shapes(clean.points, found) == shapes(self.points, self.cells[self.tags == tag])
        if facets:
            found = clean.facet_tags[clean.names["facet"]["set7"] if named else 7]
            assert shapes(clean.points, found) == shapes(self.points, self.facets)

    def check_field(self, path):
        centres = self.points[self.cells].mean(axis=1)
        content = read_grids(path, fields=True)
        values, outside = samples_of(content, self.d, "T", []).at(centres)
        assert not outside.any() and values == pytest.approx(centres @ self.slope, abs=1e-5)
        assert samples_of(content, self.d, "tags", []).at(centres)[0].tolist() == self.tags.tolist()

    def vtk(self, part=slice(None)):
        grid, points = vtkCommonDataModel.vtkUnstructuredGrid(), vtkCommonCore.vtkPoints()
        points.SetData(numpy_to_vtk(self.padded, deep=True))
        grid.SetPoints(points)
        for cell in [*self.facets, *self.cells][part]:
            grid.InsertNextCell({2: 3, 3: 5, 4: 10}[len(cell)], len(cell), cell.tolist())
        words = vtkCommonCore.vtkStringArray()
        for _ in self.points:
            words.InsertNextValue("a word")
        tags, field = (
            numpy_to_vtk(a, deep=True) for a in (np.append([7] * 3, self.tags)[part], self.points @ self.slope)
        )
        for data, array, name in [
            (grid.GetCellData(), tags, "tags"),
            (grid.GetPointData(), field, "T"),
            (grid.GetPointData(), words, "label"),
        ]:
            array.SetName(name)
            data.AddArray(array)
        return grid


def written(writer, data, path, *choices):
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for choice in choices:
        getattr(writer, choice)()
    assert writer.Write()
    return path


@given(
    seeds,
    dimensions,
    st.sampled_from(["SetDataModeToAscii", "SetDataModeToBinary", "SetDataModeToAppended", "EncodeAppendedDataOff"]),
    st.sampled_from([f"SetCompressorTypeTo{name}" for name in ("None", "ZLib", "LZ4", "LZMA")]),
    st.sampled_from(["SetHeaderTypeToUInt32", "SetHeaderTypeToUInt64", "SetByteOrderToBigEndian"]),
    st.sampled_from(["whole", "pvd", "pieces"]),
)
def test_vtu(tmp_path_factory, seed, d, mode, compressor, header, layout):
    mesh, folder = Random(seed, d), tmp_path_factory.mktemp("vtu")
    parts = [slice(None)] if layout == "whole" else [slice(6), slice(6, None)]
    paths = [
        written(
            vtkIOXML.vtkXMLUnstructuredGridWriter(),
            mesh.vtk(part),
            folder / f"{n}.vtu",
            *(["SetDataModeToAscii"] if layout == "pieces" else [mode, compressor, header]),
        )
        for n, part in enumerate(parts)
    ]
    path = folder / "all.pvd" if layout == "pvd" else paths[0]
    if layout == "pvd":
        sets = '<DataSet timestep="0" file="gone.vtu"/>' + "".join(
            f'<DataSet timestep="2.5" file="{p.name}"/>' for p in paths
        )
        path.write_text(f'<VTKFile type="Collection"><Collection>{sets}</Collection></VTKFile>')
    elif layout == "pieces":
        first, second = (p.read_text() for p in paths)
        piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
        path.write_text(first.replace("</UnstructuredGrid>", piece + "</UnstructuredGrid>"))
    mesh.check_mesh(path)
    mesh.check_field(path)


@few
@given(seeds, dimensions, st.sampled_from(["SetFileTypeToASCII", "SetFileTypeToBinary"]), st.sampled_from([42, 51]))
def test_legacy_vtk(tmp_path_factory, seed, d, mode, version):
    mesh, writer = Random(seed, d), vtkIOLegacy.vtkUnstructuredGridWriter()
    writer.SetFileVersion(version)
    path = written(writer, mesh.vtk(), tmp_path_factory.mktemp("vtk") / "a.vtk", mode)
    mesh.check_mesh(path)
    mesh.check_field(path)


@few
@given(seeds, dimensions)
def test_image_data(tmp_path_factory, seed, d):
    rng, image = np.random.default_rng(seed), vtkCommonDataModel.vtkImageData()
    counts, spacing, origin = (
        np.pad(rng.integers(2, 6, d), (0, 3 - d), constant_values=1),
        rng.uniform(0.1, 2, 3),
        rng.normal(size=3),
    )
    image.SetDimensions(*counts), image.SetSpacing(*spacing), image.SetOrigin(*origin)
    points = np.array([image.GetPoint(i)[:d] for i in range(counts.prod())])
    image.GetPointData().SetScalars(numpy_to_vtk(points @ np.arange(1.0, d + 1), deep=True))
    path = written(vtkIOXML.vtkXMLImageDataWriter(), image, tmp_path_factory.mktemp("vti") / "a.vti")
    inside = rng.uniform(points.min(axis=0), points.max(axis=0), (20, d))
    assert samples_of(read_grids(path, fields=True), d, None, []).at(inside)[0] == pytest.approx(
        inside @ np.arange(1, d + 1)
    )


LAYOUTS = {
    "ascii.msh": {"file_format": "gmsh22", "binary": False},
    "binary.msh": {"file_format": "gmsh22", "binary": True},
    "hdf.xdmf": {},
    "xml.xdmf": {"data_format": "XML"},
    "binary.xdmf": {"data_format": "Binary"},
    "a.mesh": {},
    "a.inp": {},
    "a.med": {},
    "a.exo": {},
}


@pytest.mark.parametrize("name", LAYOUTS)
@few
@given(seeds, dimensions)
def test_what_meshio_writes(tmp_path_factory, name, seed, d):
    mesh, path = Random(seed, d), tmp_path_factory.mktemp("meshio") / name
    blocks, tags = list(zip(mesh.kinds, (mesh.facets, mesh.cells))), [np.full(3, 7), mesh.tags]
    key = {".msh": "gmsh:physical", ".mesh": "medit:ref", ".med": "cell_tags"}.get(path.suffix, "tags")
    content = meshio.Mesh(mesh.padded, blocks, cell_data={key: [-t for t in tags] if name == "a.med" else tags})
    if path.suffix == ".msh":
        content.cell_data["gmsh:geometrical"] = tags
    elif path.suffix == ".xdmf":
        content.point_data["T"] = mesh.points @ mesh.slope
    elif path.suffix == ".med":
        content.cell_tags = {-tag: [f"set{tag}", "every"] for tag in (1, 2, 3, 7)}
    elif path.suffix == ".inp":
        content.cell_sets = {f"set{tag}": [np.flatnonzero(t == tag) for t in tags] for tag in {7, *mesh.tags}}
    elif path.suffix == ".exo":  # it numbers the blocks from 0
        mesh.tags = np.unique(mesh.tags, return_inverse=True)[1]
        content = meshio.Mesh(
            mesh.padded, [(mesh.kinds[1], mesh.cells[mesh.tags == tag]) for tag in np.unique(mesh.tags)]
        )
    meshio.write(path, content, **LAYOUTS[name])
    mesh.check_mesh(path, named=path.suffix in (".inp", ".med"), facets=path.suffix != ".exo")
    if path.suffix == ".xdmf":
        mesh.check_field(path)


# Each header has a counter or another field, the coordinates, and the temperature.
HEADERS = [
    ("Node Number", "X Location (m)", "Y Location (m)", "Z Location (m)", "T (°C)"),
    ("nodenumber", "x-coordinate", "y-coordinate", "z-coordinate", "T"),
    ("Point ID", "Points_0", "Points_1", "Points_2", "T"),
    ("vtkOriginalPointIds", "Points:0", "Points:1", "Points:2", "T"),
    ("t (s)", "x", "y", "z", "T (K) @ t=0.5"),
    ("k (W/(m*K))", "X [ m ]", "Y [ m ]", "Z [ m ]", "T [ K ]"),
    ("Heat Flux (W/m^2)", "Position[X] (m)", "Position[Y] (m)", "Position[Z] (m)", "T (K)"),
]


@given(
    seeds,
    dimensions,
    st.sampled_from(HEADERS),
    st.sampled_from([",", ", ", "\t", "    ", ";"]),
    st.sampled_from(["", "% "]),
)
def test_tables_of_other_solvers(tmp_path_factory, seed, d, header, separator, comment):
    mesh, order = Random(seed, d), np.random.default_rng(seed).permutation(5)
    table = np.column_stack([np.arange(len(mesh.points)), mesh.padded, mesh.points @ mesh.slope])[:, order]
    lines = [
        comment + separator.join(header[i] for i in order),
        *(separator.join(map(str, row)) for row in table.tolist()),
    ]
    path = tmp_path_factory.mktemp("table") / "a.txt"
    path.write_text("\n".join(lines))
    points, values = samples(path, d, "T")
    assert points.tolist() == sorted(mesh.points.tolist()) and values == pytest.approx(points @ mesh.slope)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.msh", "a.xdmf", "a.mesh", "a.exo", "a.med"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    mesh, path = Random(1, 3), tmp_path / name
    meshio.write(
        path, meshio.Mesh(mesh.padded, [("tetra", mesh.cells)]), **({"file_format": "gmsh"} if "msh" in name else {})
    )
    whole = path.read_bytes()
    for share in (0, 0.3, 0.6, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(alfire.InputError):
            repair(read_raw(path))


def test_a_tilted_plane_keeps_its_lengths_and_cell_numbers_are_no_tags(tmp_path):
    points = np.random.default_rng(0).random((700, 2))
    cells, turn = Delaunay(points).simplices, np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0][:2]
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh(points @ turn + 1, [("triangle", cells)], cell_data={"id": [np.arange(len(cells))]}),
    )
    clean = repair(read_raw(tmp_path / "a.vtu"))
    assert np.linalg.svd(np.cov(clean.points.T))[1] == pytest.approx(np.linalg.svd(np.cov(points.T))[1])
    assert not clean.cell_tags and "numbers the cells" in clean.notices[0] and "tilted" in clean.notices[1]
