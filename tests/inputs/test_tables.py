"""Measured data, sensors and devices have one reader. So each of them has every habit of the others."""

import numpy as np
import pytest
from firedrake import RectangleMesh, UnitSquareMesh
from helpers import WORLD, peak, samples, write

import alfire
from alfire.inputs.problem_file import read_file
from alfire.mesh.vertices import vertex_points

SQUARE = 'mesh = { shape = "rectangle", resolution = 2 }\n'
ROWS = [("A", 0, 0, 5), ("B", 1, 0, 6), ("C", 0, 1, 7), ("D", 1, 1, 8)]  # the values are 5 + x + 2 y
USES = {
    "data": 'objective.target = {{ file = "a.csv", {} }}',
    "sensors": 'objective.sensors = {{ file = "a.csv", {} }}',
    "devices": 'objective.target = 1\ndevice = [{{ file = "a.csv", radius = 0.1, {} }}]',
}


def body(form="{},{},{},{}"):
    return "".join(form.format(*row) + "\n" for row in ROWS)


def read(folder, use, table, options="", mesh=SQUARE):
    """A device's number is its upper bound."""
    notices = []
    write(folder / "a.csv", table.replace("T", "upper") if use == "devices" else table)
    text = mesh + USES[use].format(options).replace(",  }", " }")
    return read_file(write(folder / "a.toml", text), WORLD, None, notices.append)[0], " ".join(notices)


def points_and_values(problem, use):
    if use == "data":
        return vertex_points(problem.mesh), problem.target.dat.data_ro
    if use == "sensors":
        return np.array(problem.sensors.points), np.array(problem.sensors.readings)
    return np.array([device.at for device in problem.devices]), np.array([device.upper for device in problem.devices])


@pytest.mark.everywhere
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("table", "options", "notice"),
    [
        ("Survey of March\n\nlabel,x,y,T\n" + body(), "", ""),
        ("name,x,y,T\n,m,m,K\n# checked\n" + body("#{1}{2},{1},{2},{3}"), "", ""),
        ('name,x,y,"T\n[K]"\n' + body('"{}\nof two lines",{},{},{}'), "", ""),
        ("name,x,y,T\n" + body() + "total,2,2,26\n", "", "line 6 was left out, as a total"),
        ("name,x,y,T\n" + body() + "#E,0.5,0.5,99\n", "", "line 6 was left out, as a comment"),
        ("name\tx\ty\tT\n" + body("{}\t{}\t{}\t{}") + "Eye\tn/a\tn/a\tn/a\n", "", "lack of a position"),
        ("well;x_utm [m];y_utm [m];T\n" + body("{};{},0;{},0;{},0"), "", ""),
        ("id,east,north,T\n" + body(), 'columns = { x = "east", y = "north" }', ""),
        ("name,y,x,T\n" + body(), "columns = { x = 2, y = 3 }", ""),
        ("name,x,y,T\n" + body("{},{}000,{}000,{}"), "scale = 1e-3", ""),
        ("name,x,y,T,x,y\n" + body("{0},{1},{2},{3},{1},{2}"), "", ""),
        ("% Model: pin\n% r   z   T (K)\n" + body("{1}   {2}   {3}"), "", ""),
        ("[Name]\nWall\n\n[Data]\nInitial X [ m ], Initial Y [ m ], T [ K ]\n" + body("{1}, {2}, {3}"), "", ""),
    ],
)
def test_each_use_reads_each_layout(folder, use, table, options, notice):
    problem, notices = read(folder, use, table, options)
    points, values = points_and_values(problem, use)
    assert peak(values - 5 - points @ [1, 2]) < 1e-9 and (use == "data" or len(values) == 4)
    assert notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize("use", USES)
def test_a_refusal_lists_the_columns(folder, use):
    with pytest.raises(alfire.InputError, match="its columns: id, east, north, .*columns = "):
        read(folder, use, "id,east,north,T\n" + body())


@pytest.mark.parametrize("use", ["data", "sensors"])
@pytest.mark.parametrize(
    "table", ["id,x,y\n101,0,0\n102,1,0\n103,0,1", "% r  z  V\n0  0  1\n1  0  2\n0  1  3", "0,0,1\n1,0,2"]
)
def test_a_field_that_is_not_there_is_an_error(folder, use, table):
    with pytest.raises(alfire.InputError, match="has no column 'T'"):
        read(folder, use, table, 'field = "T"')


@pytest.mark.parametrize("use", USES)
def test_a_table_lies_in_the_frame_and_the_unit_of_its_mesh(folder, use):
    write(folder / "a.inp", "*Node\n1,0,0,0\n2,1e3,0,0\n3,1e3,0,1e3\n4,0,0,1e3\n*Element,type=S3\n1,1,2,3\n2,1,3,4")
    mesh = 'mesh = { file = "a.inp", scale = 1e-3 }\n'
    problem, notices = read(folder, use, "name,x,y,z,T\n" + body("{},{}000,0,{}000,{}"), mesh=mesh)
    points, values = points_and_values(problem, use)
    assert values == pytest.approx(5 + points @ [1, 2]) and "the mesh's own scale" in notices


@pytest.mark.parametrize(
    "table",
    [
        "Fiducial,0,0,0,Nz\nElectrode,0.3,0.5,0.5,#1\nReferenceElectrode,0.7,0.5,0.5,Right\n",
        "label\tx\ty\tz\ttype\n#1\t0.3\t0.5\t0.5\tcup\nRight\t0.7\t0.5\t0.5\tcup\nEye\tn/a\tn/a\tn/a\tn/a\n",
    ],
    ids=["SimNIBS", "BIDS"],
)
def test_electrode_caps(folder, table):
    problem, notices = read(folder, "devices", table, mesh=SQUARE.replace("rectangle", "box"))
    assert {d.name: list(d.at) for d in problem.devices} == {"#1": [0.3, 0.5, 0.5], "Right": [0.7, 0.5, 0.5]}
    assert "was left out" in notices


def test_a_node_that_two_bodies_share_gets_the_mean(folder):
    table, notices = "Node Number\tX Location (m)\tT (K)\n1\t0\t20\n2\t0.5\t22\n3\t0.5\t23\n4\t1\t24", []
    assert samples(write(folder / "a.txt", table), 1, None, notices)[1].tolist() == [20, 22.5, 24]
    assert "lines 3 and 4 differ most, by 1" in notices[0]


@pytest.mark.everywhere
@pytest.mark.parametrize("above", ["", "6,4\n", "File: a.jpg\nEmissivity: 0.95\n\n"])
def test_a_matrix_of_pixels_covers_its_extent(folder, above):
    rows = (",".join(str(20 + (i + 0.5) + 10 * (3.5 - j)) for i in range(6)) for j in range(4))
    path, mesh = write(folder / "a.csv", above + "\n".join(rows)), RectangleMesh(6, 4, 6, 4)
    x, y = vertex_points(mesh).T
    values = alfire.read_data(path, mesh, extent=[[0, 6], [0, 4]], notify=pytest.fail).dat.data_ro
    assert peak(values - (20 + x.clip(0.5, 5.5) + 10 * y.clip(0.5, 3.5))) < 1e-9
    with pytest.raises(alfire.InputError, match="needs the `extent`"):
        alfire.read_data(path, UnitSquareMesh(1, 1))
