"""Logs and maps as instruments and people save them give the clean file's values, or a message with the cause."""

import datetime
import json

import firedrake as fd
import numpy as np
import openpyxl
import pytest
from helpers import WORLD, write

import alfire
from alfire.inputs.data.bulk import LONG_TABLE
from alfire.statement.clock import time_series_of
from alfire.support.parallel import on_root

HEAT = 'physics = "heat"\n'
PROBLEM = """{top}
[mesh]
shape = "rectangle"
resolution = 2
[equation]
capacity = 1
[time]
end = 120
{time}
[[boundary]]
on = "all"
dirichlet = {{ file = "{name}"{keys} }}
"""
MARCH = ["2030-03-14 08:00:00", "2030-03-14 08:01:00", "2030-03-14 08:02:00"]


def rows(header, times, separator=",", values=(0, 50.5, 100)):
    return "\n".join([*filter(None, [header]), *(f"{t}{separator}{v}" for t, v in zip(times, values))]) + "\n"


def read(folder, content, keys="", time="", top="", name="log.csv"):
    """The problem, and its wall's values at 0, 30, ..., 120."""
    if content is not None:
        write(folder / name, content)
    text = PROBLEM.format(top=top, time=time, name=name, keys=", " * bool(keys) + keys)
    problem = alfire.read_problem(write(folder / "problem.toml", text))
    return problem, time_series_of(problem.conditions[0].value).at(np.linspace(0, 120, 5))


RAMP = [0, 25.25, 50.5, 75.25, 100]
CLEAN = {
    "a title": ("Oven run 3,\n" + rows("time,power", [0, 60, 120]), ""),
    "Excel's first line": ("sep=,\n" + rows("time,power", [0, 60, 120]), ""),
    "settings above": ("Date,03/14/2030\nTime,08:00\nInterval,60\n\n" + rows("time,power", [0, 60, 120]), ""),
    "a commented header with commas": (rows("# time (s), power (W)", [0, 60, 120], " "), ""),
    "no header": (rows("", [0, 60, 120]), ""),
    "milliseconds": (rows("time [ms],power [W]", [0, 60000, 120000]), ""),
    "minutes in the name": (rows("Time_min,power", [0, 1, 2]), ""),
    "minutes as the name": (rows("Minutes,power", [0, 1, 2]), ""),
    "units below": (rows("time,power\nmin,W", [0, 1, 2]), ""),
    "units above": (rows("(min),(W)\ntime,power", [0, 1, 2]), ""),
    "a stated unit": (rows("clock,power", [0, 1, 2]), 'time_unit = "min", columns = { t = "clock" }'),
    "timestamps": (rows("Date Time,power", MARCH), ""),
    "timestamps under any name": (rows("Horodatage;valeur", MARCH, ";"), ""),
    "timestamps without a header": (rows("", MARCH), ""),
    "zones": (rows("timestamp,p", ["2030-03-31T01:59:00+01:00", "2030-03-31T03:00:00+02:00", "2030-03-31T01:01Z"]), ""),
    "two columns": (rows("Date,Time,power", [t.replace(" ", ",") for t in MARCH]), ""),
    "two columns with spaces": (rows("date time power", MARCH, " "), ""),
    "American": (rows("Date,p", ["3/14/30 11:59:00 AM", "3/14/30 12:00:00 PM", "3/14/30 12:01:00 PM"]), ""),
    "German": (rows("Datum;Zeit;p", [f"01.03.2030;08:0{m}" for m in range(3)], ";", (0, "50,5", 100)), ""),
    "a space in the first name": (
        rows("Date Heure;p [W]", [f"01.03.2030 08:0{m}" for m in range(3)], ";", (0, "50,5", 100)),
        "",
    ),
    "the same with commas": (rows("Date Heure,p [W]", MARCH), ""),
    "minutes with a capital": (rows("Time (Mins),p", [0, 1, 2]), ""),
    "a stated order": (
        rows("time,p", ["01/02/2030 23:59", "02/02/2030 00:00", "02/02/2030 00:01"]),
        'dates = "day first"',
    ),
    "the end of a day": (rows("time,p", ["2030-03-14 23:59", "2030-03-14 24:00", "2030-03-15 00:01"]), ""),
    "a midnight without its time": (rows("time,p", ["2030-03-14 23:59:00", "2030-03-15", "2030-03-15 00:01:00"]), ""),
    "names of months": (rows("time,p", [f"14-Mar-2030 08:0{m}:00" for m in range(3)]), ""),
    "times of day": (rows("Time,p", ["08:00:00", "08:01:00", "08:02:00"]), ""),
    "a calendar": (rows("year,month,day,hour,minute,p", [f"2030,3,1,8,{m}" for m in range(3)]), ""),
    "newest first": (rows("time,p", MARCH[::-1], values=(100, 50.5, 0)), ""),
    "shuffled": (rows("time,p", [60, 0, 120], values=(50.5, 0, 100)), ""),
    "Campbell": (
        rows('"TOA5","CR1000"\n"TIMESTAMP","RECORD","T"\n"TS","RN","Deg C"\n"","","Avg"', [f'"{t}",7' for t in MARCH]),
        "",
    ),
    "HOBO": (
        rows('"Plot Title: 1"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 1)"', [f"1,{t}" for t in MARCH]),
        'field = "Temp"',
    ),
    "Windows": (rows("time\tpower", MARCH, "\t").replace("\n", "\r\n").encode("utf-16"), ""),
    "a header in capitals": (rows("TIME [MS],POWER [KW]", [0, 60000, 120000]), ""),
    "a column of remarks": (rows("t,Remarks,p", ["0,start of run 3", "60,", "120,ok\0"]), ""),
    "accents as macOS stores them": (rows("t,a,Tempe\u0301rature", ["0,1", "60,1", "120,1"]), 'field = "Température"'),
    "the usual mark": (rows("t,p", [0, 30, 60, 90, 120], values=(0, -9999, 50.5, "9.9E+37", 100)), ""),
    "a stated mark": (rows("t,p", [0, 30, 60, 90, 120], values=(0, -1, 50.5, "NAN", 100)), "missing = -1"),
    "one of two sensors": (
        rows("time,sensor,p", ["0,A", "0,B", "60,A", "60,B", "120,A"], values=(0, 7, 50.5, 7, 100)),
        'rows = { sensor = "A" }',
    ),
}
REFUSED = {
    "day or month": (rows("time,p", [f"01/02/2030 08:0{m}" for m in range(3)]), "", "line 2: 01/02/2030 may have"),
    "both orders": (rows("time,p", ["13/02/2030", "02/14/2030"]), "", "both orders"),
    "the wrong order": (rows("time,p", ["13/02/2030", "14/02/2030"]), 'dates = "month first"', "the day first"),
    "no such day": (rows("time,p", ["2030-02-28 08:00", "2030-02-30 08:00"]), "", "line 3: '2030-02-30 08:00' is no"),
    "two sensors": (rows("time,sensor,p", ["0,A", "1,B", "120,A"]), "", "mixes the readings of 'A' and 'B'"),
    "two nameless sensors": (rows("t,p", [0, 0, 120, 120], values=(20, 80, 20, 80)), "", "every time twice"),
    "a restart": (rows("t,p", [0, 60, 120, 0, 60, 120], values=range(6)), "", "starts again on line 5"),
    "a restart between the rows": (rows("t,p", [0, 60, 120, 1, 61, 121], values=range(6)), "", "starts again"),
    "a scale": (rows("t,p", [0, 60000, 120000]), "scale = 0.001", "`scale` multiplies coordinates"),
    "a time that is a length": (rows("time [m],p", [0, 60, 120]), "", "has m, which is length"),
    "serial dates": (rows("Date,p", [47556.25, 47556.5]), "", "line 2: .* 47556.25, in place of a date"),
    "a far start": (rows("t,p", [1000, 1060, 1120]), "", "time.start"),
    "a row without a time": (rows("t,p", [0, "", 120]), "", "line 3: has no time"),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("kind", CLEAN)
def test_a_log_gives_the_clean_values(folder, kind):
    assert read(folder, *CLEAN[kind])[1] == pytest.approx(RAMP)


@pytest.mark.everywhere
@pytest.mark.parametrize("kind", REFUSED)
def test_a_log_is_refused_with_its_cause(folder, kind):
    with pytest.raises(alfire.InputError, match=REFUSED[kind][2]):
        read(folder, *REFUSED[kind][:2])


@pytest.mark.parametrize(
    "kind, words",
    [("milliseconds", "converted to seconds"), ("the usual mark", "-9999"), ("timestamps", f"t = 0 is {MARCH[0]}")],
)
def test_what_was_assumed_gets_a_notice(folder, kind, words):
    assert words in " ".join(read(folder, *CLEAN[kind])[0].notices)


def test_a_late_first_row_holds_from_the_start(folder):
    problem, values = read(folder, rows("t,p", [0.01, 60, 120], values=(50, 50, 110)))
    assert values == pytest.approx([50, 50, 50, 80, 110]) and "holds from 0" in problem.notices[0]


def test_a_staircase_keeps_its_jumps_and_a_value_can_hold(folder):
    stairs = read(folder, rows("t,p", [0, 45, 45, 100, 100, 120], values=(1, 1, 2, 2, 3, 3)))[1]
    held = read(folder, rows("t,p", [0, 45, 100], values=(1, 2, 3)), 'between = "hold"')[1]
    assert stairs == pytest.approx([1, 1, 2, 2, 3]) and held == pytest.approx(stairs)


@pytest.mark.parametrize(
    "times, start",
    [
        ([1000, 1120, 1240], "1060"),
        (["2030-03-14 08:00", "2030-03-14 08:02", "2030-03-14 08:04"], "2030-03-14 08:01:00"),
        (["2030-03-14 08:00Z", "2030-03-14 08:02Z", "2030-03-14 08:04Z"], '"2030-03-14T09:01:00+01:00"'),
        (["08:00:00", "08:02:00", "08:04:00"], "08:01:00"),
    ],
)
def test_the_start_is_t_0(folder, times, start):
    values = read(folder, rows("t,p", times, values=(0, 120, 240)), time=f"start = {start}")[1]
    assert values == pytest.approx([60, 90, 120, 150, 180])


@pytest.mark.everywhere
def test_logs_share_the_earliest_first_row(folder):
    write(folder / "other.csv", rows("time,p", ["2030-03-14 07:59:30", "2030-03-14 08:02:00"]))
    other = '[[limit]]\nupper = { file = "other.csv" }'
    assert read(folder, rows("time,p", MARCH), time=other)[1] == pytest.approx([0, *RAMP[:-1]])


def test_units_in_the_header_are_converted(folder):
    top = HEAT + '[units]\ntime = "min"'
    for header, keys in [
        ("time (h),T [°F]", ""),
        ("time,temp\nh,deg F", ""),
        ("t/h,temp_F", ""),
        ("TIME [H],T [\u2109]", ""),
        ("t (h),T", 'unit = "degF"'),
    ]:
        values = read(folder, rows(header, [0, 1, 2], values=(32, 122, 212)), keys, top=top)[1]
        assert values == pytest.approx([0, 25, 50, 75, 100])
    with pytest.raises(alfire.InputError, match=r"boundary\[1\].dirichlet: .*'power \[W\]' has W, .* needs °C"):
        read(folder, rows("time,power [W]", [0, 60, 120]), top=top)


@pytest.mark.parametrize("odd_row", ["", "# paused", "Total;1", "time;p", '"Total";1'])
@pytest.mark.parametrize("dated", [False, True])
def test_a_long_log_is_read_as_a_short_one_is(folder, odd_row, dated):
    seconds = np.arange(2 * LONG_TABLE)
    times = (np.datetime64("2030-03-14T08:00:00") + seconds).astype(str) if dated else seconds
    lines = [f"{t};{s / 8 + 0.0625:.4f}".replace(".", ",") for t, s in zip(times, seconds)]
    lines[LONG_TABLE - 1 : LONG_TABLE + 1] = [f"{times[LONG_TABLE - 1]};NAN", odd_row]
    problem, _ = read(folder, "\n".join(["Run 3;", "time;p", *lines, "Mean;4"]))
    series, kept = time_series_of(problem.conditions[0].value), np.delete(seconds, [LONG_TABLE - 1, LONG_TABLE])
    assert np.array_equal(series.times, kept) and np.array_equal(series.values, kept / 8 + 0.0625)
    assert f"line {LONG_TABLE + 2} was left out" in " ".join(problem.notices)


@pytest.mark.parametrize("odd_time", ["2030-03-14 09:23:20", "2030-03-14T10:23:20+01:00", "2030-03-14 25:00:00", ""])
def test_an_odd_date_deep_in_a_long_log_is_read_or_named(folder, odd_time):
    times = list((np.datetime64("2030-03-14T08:00:00") + np.arange(2 * LONG_TABLE)).astype(str))
    times[LONG_TABLE] = odd_time
    text = rows("time,p", times, values=range(len(times)))
    if "23:20" in odd_time:
        assert np.array_equal(time_series_of(read(folder, text)[0].conditions[0].value).times, range(len(times)))
    else:
        with pytest.raises(alfire.InputError, match=f"line {LONG_TABLE + 2}: "):
            read(folder, text)


@pytest.mark.parametrize("summer_from", [LONG_TABLE, 2 * LONG_TABLE])
def test_a_long_log_keeps_its_zones(folder, summer_from):
    seconds = np.arange(2 * LONG_TABLE)
    ahead = 1 + (seconds >= summer_from)
    clocks = np.datetime64("2030-03-31T00:00:00") + seconds + 3600 * ahead
    text = rows("time,p", [f"{clock}+0{hours}:00" for clock, hours in zip(clocks, ahead)], values=seconds)
    problem, _ = read(folder, text, time="start = 2030-03-31T00:01:00Z")
    assert np.array_equal(time_series_of(problem.conditions[0].value).times, seconds - 60)


def test_a_workbook_is_a_table(folder):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Log")
    for row in [["Oven"], [], ["Date", "Time", "T"]]:
        sheet.append(row)
    for minute, value in enumerate([0, 50.5, 100]):
        sheet.append([datetime.date(2030, 3, 1), datetime.time(8, minute), value])
    book.save(folder / "log.xlsx")
    assert read(folder, None, 'sheet = "Log"', name="log.xlsx")[1] == pytest.approx(RAMP)
    with pytest.raises(alfire.InputError, match="say with `sheet` which to use; its sheets: Sheet, Log"):
        read(folder, None, name="log.xlsx")


def test_a_typical_year_of_weather_is_a_table(folder):
    head = (
        "LOCATION,Town,,XX,TMY,0,50.0,8.0,1.0,100\n" + "COMMENTS 1,\n" * 6 + "DATA PERIODS,1,1,Data,Sunday,1/31,2/1\n"
    )
    hours = [("1995,1,31,23", 0), ("1995,1,31,24", 99.9), ("1987,2,1,1", 40)]
    text = head + "".join(f"{when},60,?,{air}{',0' * 28}\n" for when, air in hours)
    values = read(folder, text, 'field = "temp_air"', top=HEAT + '[units]\ntime = "min"\nstate = "K"', name="a.epw")[1]
    assert values - 273.15 == pytest.approx([0, 10, 20, 30, 40])


def test_a_field_in_time_gets_the_notices_of_a_steady_one(folder):
    corners = [(0, 0), (50, 0), (0, 50), (50, 50)]
    text = "timestamp,x,y,T\n" + "".join(f"{t},{x},{y},{v}\n" for t, v in zip(MARCH, RAMP[::2]) for x, y in corners)
    problem, values = read(folder, text)
    assert pytest.approx(np.tile(RAMP, (9, 1))) == values.T and "span 50 times the mesh" in " ".join(problem.notices)


def test_python_reads_a_log(folder):
    path, mesh = write(folder / "a.csv", rows("time,T (K)", MARCH)), fd.UnitIntervalMesh(1)
    log = alfire.read_log(
        path, mesh, start=datetime.datetime(2030, 3, 14, 8, 1), units=alfire.Units("heat", time="min")
    )
    assert time_series_of(log).at(np.array([0.0, 1.0])) == pytest.approx([50.5 - 273.15, 100 - 273.15])


def plane(x, y):
    return 30 + 0.002 * (x - 512000) + 0.004 * (y - 5403000)


@pytest.mark.everywhere
@pytest.mark.parametrize("name", ["top.asc", "top.txt", "top.tif", "top.xyz"])
def test_a_map_is_interpolated_across_its_holes(folder, name):
    x, y = np.meshgrid(511925 + 50 * np.arange(24), 5404075 - 50 * np.arange(24))
    values = plane(x, y)
    values[5:7, 16:18] = -9999

    def save():
        if name == "top.xyz":
            return np.savetxt(folder / name, np.column_stack([x.ravel(), y.ravel(), values.ravel()]))
        if name != "top.tif":
            header = "ncols 24\nnrows 24\nxllcorner 511900\nyllcorner 5402900\ncellsize 50\nNODATA_value -9999"
            return np.savetxt(folder / name, values, "%.2f", header=header, comments="", newline="\r\n")
        import rasterio

        corner = rasterio.Affine(50, 0, 511900, 0, -50, 5404100)
        with rasterio.open(folder / name, "w", "GTiff", 24, 24, 1, None, corner, "float64", -9999) as file:
            file.write(values, 1)

    on_root(WORLD, save)
    mesh, notices = fd.RectangleMesh(20, 20, 513000, 5404000, originX=512000, originY=5403000), []
    ground = alfire.read_data(folder / name, mesh, notify=notices.append)
    assert ground.dat.data_ro == pytest.approx(plane(*mesh.coordinates.dat.data_ro.T), abs=1e-9)
    assert "no value" in notices[0]


@pytest.mark.everywhere
def test_geojson_gives_devices_and_regions(folder):
    def collection(*features):
        features = [{"properties": p, "geometry": {"type": kind, "coordinates": c}} for p, kind, c in features]
        return json.dumps({"type": "FeatureCollection", "features": features})

    corners = [[0.1, 0.1], [0.9, 0.1], [0.9, 0.4], [0.4, 0.4], [0.4, 0.9], [0.1, 0.9], [0.1, 0.1]]
    write(folder / "zones.geojson", collection(({"name": "L"}, "Polygon", [corners])))
    write(folder / "wells.geojson", collection(({"name": "W1", "upper": 3}, "Point", [0.5, 0.25])))
    text = """mesh = { shape = "rectangle", resolution = 4 }
    boundary = { on = "all", dirichlet = "x" }
    device = { file = "wells.geojson" }
    probe = { region = { file = "zones.geojson", name = "L" }, take = "mean" }"""
    problem = alfire.read_problem(write(folder / "problem.toml", text))
    assert [(d.name, d.at, d.upper) for d in problem.devices] == [("W1", [0.5, 0.25], 3)]
    centroid = (0.24 * 0.5 + 0.15 * 0.25) / 0.39
    assert alfire.simulate(problem).probes[0].mean == pytest.approx(centroid)


def in_celsius(folder, name, values=(32, 122, 212), **options):
    """Read a log whose use is not known, as a parameter's is not. Return its values and the notices."""
    path, notices = write(folder / "a.csv", rows(f"t;{name}", [0, 1, 2], ";", values)), []
    log = alfire.read_log(path, fd.UnitIntervalMesh(1), units=alfire.Units("heat"), notify=notices.append, **options)
    return list(time_series_of(log).values), " ".join(notices)


@pytest.mark.parametrize("name", ["Temp °F", "Temp_F", "Channel F", "T/°F", "Temp, °F (LGR S/N: 1045)"])
def test_a_parameter_keeps_the_unit_at_the_end_of_its_name(folder, name):
    values, notices = in_celsius(folder, name)
    assert values == pytest.approx([0, 50, 100], abs=1e-9) and ("taken as the unit" in notices) == ("°" not in name)


def test_a_missing_or_contradicted_unit_gets_a_notice(folder):
    assert (
        "names no unit, so its numbers were taken in °C"
        in read(folder, rows("t,TempF", [0, 60, 120]), top=HEAT)[0].notices[0]
    )
    values, notices = in_celsius(folder, "Air (°F)", unit="degC")
    assert values == [32, 122, 212] and "labelled '°F', but was taken in °C" in notices
    assert not in_celsius(folder, "Air (°F)", unit="degF")[1]


def test_a_temperature_below_absolute_zero_is_no_value(folder):
    values, notices = in_celsius(folder, "T (°C)", (10, -999, 30))
    assert values == [10, 30] and "below absolute zero" in notices and "as a reading" not in notices


def test_a_long_log_keeps_the_zeros_of_a_name(folder):
    lines = [f"{t},{name},{t * sign}" for t in range(LONG_TABLE) for name, sign in [("01", 1), ("1", -1)]]
    values = read(folder, "\n".join(["t,id,p", *lines]), 'rows = { id = "01" }')[1]
    assert values == pytest.approx([0, 30, 60, 90, 120])


def test_a_band_has_its_unit(folder):
    import rasterio

    with rasterio.open(
        folder / "h.tif", "w", "GTiff", 2, 2, 1, None, rasterio.Affine(2, 0, -1, 0, -2, 3), "float64"
    ) as file:
        file.write(np.full((2, 2), 30.48), 1)
        file.units = ("m",)
    heads = alfire.read_data(folder / "h.tif", fd.UnitSquareMesh(1, 1), units=alfire.Units("groundwater", length="ft"))
    assert heads.dat.data_ro == pytest.approx(100)


def test_two_fields_of_a_file_share_its_notices(folder):
    other = '[[limit]]\nupper = { file = "log.csv", field = "b" }'
    problem, _ = read(folder, rows("time,a,b", MARCH, values=["1,2"] * 3), 'field = "a"', time=other)
    assert len(problem.notices) == 1
