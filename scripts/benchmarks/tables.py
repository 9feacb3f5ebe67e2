"""Time the reading of tables with a million rows, against the libraries alone. See docs/performance.md.

The figures are CPU seconds, and each is the median of paired runs, since the host is shared.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import process_time

import firedrake as fd
import numpy as np
import pandas
from scipy.interpolate import griddata

import alfire
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.source import Source
from alfire.inputs.data.tables import VALUE, read_table
from scripts.report import ROOT, publish, table

PAIRS = 5
ROWS, QUICK_ROWS = 1_000_000, 20_000
CELLS = 32  # along each side of the square that takes the scattered values, as a built-in shape has by default
ALLOWED_RATIO = 5  # a reader that is slower than this, against the library alone, fails the benchmark

Reader = Callable[[], object]


def write_tables(folder: Path, rows: int) -> list[Path]:
    """Write a log with plain times, one with dates, and a table of scattered points. Return their paths."""
    random, seconds = np.random.default_rng(0), np.arange(rows)
    readings, (x, y) = (20 + random.normal(0, 1, rows)).round(4), random.random((2, rows)).round(8)
    tables = {
        folder / "times.csv": {"time [s]": seconds, "T [degC]": readings},
        folder / "dates.csv": {"time": np.datetime64("2030-03-14T08:00:00") + seconds, "T [degC]": readings},
        folder / "points.csv": {"x": x, "y": y, "T [degC]": readings},
    }
    for path, columns in tables.items():
        pandas.DataFrame(columns).to_csv(path, index=False)
    return list(tables)


def comparisons(times: Path, dates: Path, points: Path) -> dict[str, tuple[Reader, Reader]]:
    """Return for each task how the libraries alone do it, and how alfire does, with a conversion to kelvins."""
    mesh, units = fd.UnitSquareMesh(CELLS, CELLS), alfire.Units("heat", state="K")
    options = {"mesh": mesh, "units": units, "notify": lambda _: None}

    def interpolated() -> object:
        rows = pandas.read_csv(points).to_numpy()
        return griddata(rows[:, :2], rows[:, 2], mesh.coordinates.dat.data_ro)

    return {
        "A log with plain times": (partial(pandas.read_csv, times), partial(alfire.read_log, times, **options)),
        "A log with dates": (
            partial(pandas.read_csv, dates, parse_dates=["time"]),
            partial(alfire.read_log, dates, **options),
        ),
        "Scattered x, y and a value": (
            partial(pandas.read_csv, points),
            partial(read_table, Source(points, units=units), TargetMesh.of(mesh, fill=True), [VALUE], []),
        ),
        "Those, and their interpolation onto a mesh": (interpolated, partial(alfire.read_data, points, **options)),
    }


def cpu_seconds(read: Reader) -> float:
    began = process_time()
    read()
    return process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use short tables")
    quick, figures = parser.parse_args().quick, {}
    with tempfile.TemporaryDirectory() as scratch:
        for readers in comparisons(*write_tables(Path(scratch), QUICK_ROWS)).values():
            list(map(cpu_seconds, readers))  # this pays for the imports
        for name, readers in comparisons(*write_tables(Path(scratch), QUICK_ROWS if quick else ROWS)).items():
            pairs = [list(map(cpu_seconds, readers)) for _ in range(PAIRS)]
            figures[name] = [*map(median, zip(*pairs)), median(ours / theirs for theirs, ours in pairs)]
    cells = [[name, f"{theirs:.3g}", f"{ours:.3g}", f"{ratio:.1f}"] for name, (theirs, ours, ratio) in figures.items()]
    folder = ROOT / "results" / ("benchmark-quick" if quick else "benchmark")
    page = None if quick else ROOT / "docs" / "performance.md"
    publish("tables", table(["A million rows", "The libraries alone", "alfire", "Ratio"], cells), folder, page)
    if not quick and (slow := [name for name, (*_, ratio) in figures.items() if ratio >= ALLOWED_RATIO]):
        raise SystemExit(f"at least {ALLOWED_RATIO} times as slow as the libraries alone: {'; '.join(slow)}")


if __name__ == "__main__":
    main()
