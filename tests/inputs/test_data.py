import meshio
import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import WORLD, peak, samples, write
from hypothesis import given
from hypothesis import strategies as st

import alfire
from alfire.support.parallel import on_root

POINTS = [(0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0), (0.25, 0.5)]


def plane(x, y):
    return 1200.5 + 2 * x - 3 * y


@given(
    separator=st.sampled_from(",;\t"),
    comma=st.booleans(),
    thousands=st.booleans(),
    quoted=st.booleans(),
    blanks=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Run 3, 20 °C; x and y in m", "sep=;"]),
    header=st.sampled_from([("x", "y", "heat"), ("X [m]", " Y (m)", "HEAT")]),
)
def test_each_way_of_saving_a_table_reads_alike(
    tmp_path_factory, separator, comma, thousands, quoted, blanks, encoding, newline, title, header
):
    def cell(number):
        text = f"{number:{',' * thousands}}".translate(str.maketrans(".,", ",.") if comma else {})
        return f'"{text}"' if quoted or separator in text else text

    rows = [title, separator.join(header), *(separator.join(map(cell, (x, y, plane(x, y)))) for x, y in POINTS)]
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_bytes((newline + (2 * separator + newline) * blanks).join(rows).encode(encoding))
    points, values = samples(path, 2, "heat")
    assert points.tolist() == sorted(map(list, POINTS))
    assert values.tolist() == plane(*points.T).tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;t\n1;1,234\n2;5", "line 2: 1,234 may have a decimal comma"),
        ("x;t\n0.5;1\n1,5;2", "mixes decimal marks"),
        ("x,t\n0,1\n1,two", "line 3, column 't'"),
        ("x,t\nm,K\n# a comment\n0,1\n#REF!,2", "line 5, column 'x'"),
        ("x,t\n0,nan", "no row has a finite number"),
        ("x,t\n0,5,1,5", "more cells than the header"),
        ("x,t,s\n0,1,2", "say with `field`"),
        ("x,t\n0,1\n0,2", "lines 2 and 3 give one point two values"),
        ("a,b\n1,2", "no row names .* its columns: a, b"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, message):
    with pytest.raises(alfire.InputError, match=message):
        samples(write(tmp_path / "a.csv", text), 1)


@pytest.mark.everywhere
@pytest.mark.parametrize("suffix", ["csv", "vtu", "xdmf"])
def test_data_is_interpolated_and_extended(folder, suffix):
    path, points = folder / f"a.{suffix}", np.array(POINTS)
    if suffix == "csv":
        write(path, "x,y,heat\n" + "".join(f"{x},{y},{plane(x, y)}\n" for x, y in POINTS))
    else:
        grid = meshio.Mesh(
            np.pad(points, ((0, 0), (0, 1))),
            [("quad", np.array([[0, 1, 3, 2]]))],
            {"heat": plane(*points.T)},
            {"level": [np.array([4.0])]},
        )
        on_root(WORLD, lambda: grid.write(path))
    mesh, notices = RectangleMesh(8, 3, 2, 1), []
    x, y = mesh.coordinates.dat.data_ro.T
    values = alfire.read_data(path, mesh, "heat", notify=notices.append).dat.data_ro
    assert peak(values - np.where(x < 1.01, plane(x, y), plane(1, y.round()))) < 1e-9
    assert "16 of the mesh's 36 vertices lie outside" in notices[0]
    if suffix != "csv":
        assert assemble(alfire.read_data(path, mesh, "level", notify=notices.append) * dx) == pytest.approx(8)
    with pytest.raises(alfire.InputError, match="did you mean 'heat'"):
        alfire.read_data(path, mesh, "haet")


def test_a_row_of_totals_is_left_out(tmp_path):
    notices = []
    _, values = samples(write(tmp_path / "a.csv", "name,x,t\na,0,1\nb,1,2\nTotal,1.5,3"), 1, "t", notices)
    assert values.tolist() == [1, 2] and "line 4" in notices[0]
