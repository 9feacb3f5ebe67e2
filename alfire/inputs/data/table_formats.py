"""The text that any kind of table gives: a text file, a workbook, a weather file or GeoJSON points."""

import csv
import json
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from alfire.inputs.data.source import Source
from alfire.inputs.formats.reading import file_extension, reporting_read_errors
from alfire.inputs.text import read_text
from alfire.support.errors import InputError, suggestion

MAX_BYTES = 1_000_000_000
WORKBOOK_ENDINGS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
GEOJSON_ENDINGS = (".geojson", ".json")
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".log", ".xyz", ".epw", *WORKBOOK_ENDINGS, *GEOJSON_ENDINGS)
# The columns of an EPW file by pvlib's names, each with its unit and the least value that marks a missing reading.
# Source: EnergyPlus, Auxiliary Programs, "EnergyPlus Weather File (EPW) Data Dictionary".
WEATHER = {
    **dict.fromkeys(("temp_air", "temp_dew"), ("degC", 99.9)),
    "relative_humidity": ("%", 999),
    "atmospheric_pressure": ("Pa", 999999),
    **dict.fromkeys(("ghi", "dni", "dhi", "ghi_infrared"), ("W/m^2", 9999)),
    "wind_direction": ("degree", 999),
    "wind_speed": ("m/s", 999),
    "liquid_precipitation_depth": ("mm", 999),
}
# A typical year's months come from different years. They are laid into this one, which has 365 days.
TYPICAL_YEAR = 2001
WEATHER_TITLE_LINES = 7  # so many empty lines go before the header, so that the rows keep the file's line numbers


@contextmanager
def table_text(source: Source, notices: list[str]) -> Iterator[str]:
    """Yield the text of a table that is not empty, and prefix its path to an InputError or CSV error of the block.

    A workbook, a weather file or GeoJSON is read by its library, and written out as lines of text.
    """
    path, ending = source.path, file_extension(source.path)
    if source.sheet is not None and ending not in WORKBOOK_ENDINGS:
        raise InputError("sheet: is only for a workbook")
    if ending in WORKBOOK_ENDINGS:
        with reporting_read_errors(path):
            text = _as_text(_workbook_rows(path, source.sheet))
    else:
        text = read_text(path, MAX_BYTES)
    if ending == ".epw" or ending in GEOJSON_ENDINGS:
        with reporting_read_errors(path):
            text = _weather_text(text, notices) if ending == ".epw" else _as_text(_point_rows(features_of(text)))
    try:
        if not text or text.isspace():
            raise InputError("is empty")
        yield unicodedata.normalize("NFC", text)  # macOS may store an accent apart from its letter
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _as_text(rows: Iterable[Iterable[Any]]) -> str:
    """Return rows as lines with tabs between the cells. A whole number has no decimals, since it may be a name."""
    text = StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [str(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split()) for cell in row]
        for row in rows
    )
    return text.getvalue()


def _workbook_rows(path: Path, sheet: str | None) -> list[list[Any]]:
    """Return the cells of the named sheet, or of the only one that has any."""
    from python_calamine import CalamineWorkbook

    with CalamineWorkbook.from_path(str(path)) as workbook:
        names = workbook.sheet_names
        read = partial(workbook.get_sheet_by_name, load_merged_cells=False)
        chosen = [sheet] if sheet else [name for name in names if read(name).height] or names
        if len(chosen) != 1 or chosen[0] not in names:
            complaint = (
                f"has no sheet {sheet!r}{suggestion(sheet, names)}" if sheet else "say with `sheet` which to use"
            )
            raise InputError(f"{complaint}; its sheets: {', '.join(names)}")
        return read(chosen[0]).to_python(skip_empty_area=False)


def _weather_text(text: str, notices: list[str]) -> str:
    """Return the `WEATHER` columns of an EPW file, each row at the end of its hour in local standard time."""
    from pvlib.iotools import read_epw

    table = read_epw(StringIO(text))[0]
    if (np.diff(table.index) != np.timedelta64(1, "h")).any() and table["year"].nunique() > 1:
        table = read_epw(StringIO(text), coerce_year=TYPICAL_YEAR)[0]
        notices.append(f"its months are from different years, and were all dated {TYPICAL_YEAR}")
    table = table[list(WEATHER)].where(table[list(WEATHER)] < [mark for _, mark in WEATHER.values()])
    table.index = table.index.tz_localize(None) + np.timedelta64(1, "h")
    header = [f"{name} [{unit}]" for name, (unit, _) in WEATHER.items()]
    return "\n" * WEATHER_TITLE_LINES + table.to_csv(header=header, index_label="time")


def features_of(text: str) -> list[dict[str, Any]]:
    """Return the features of a GeoJSON text, each with its "geometry" and its "properties"."""
    content = json.loads(text)
    features = content.get("features", [content if "geometry" in content else {"geometry": content}])
    return [{"geometry": each["geometry"], "properties": each.get("properties") or {}} for each in features]


def _point_rows(features: list[dict[str, Any]]) -> Iterator[list[Any]]:
    """Yield a header, and a row for each point feature, with its coordinates and its properties."""
    for number, feature in enumerate(features, 1):
        if (kind := (feature["geometry"] or {}).get("type")) != "Point":
            raise InputError(f"its feature {number} is a {kind or 'feature without a place'}, but a table needs points")
    axes = "xyz"[: min((len(feature["geometry"]["coordinates"]) for feature in features), default=2)]
    names = [name for name in {name: 0 for f in features for name in f["properties"]} if name.lower() not in [*axes]]
    yield [*axes, *names]
    for feature in features:
        cells = (feature["properties"].get(name) for name in names)
        yield [*feature["geometry"]["coordinates"][: len(axes)], *("" if cell is None else cell for cell in cells)]
