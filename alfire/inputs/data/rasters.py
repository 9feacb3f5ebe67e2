"""Read a map's raster as measured data: an ESRI ASCII grid or a GeoTIFF file, through rasterio."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import griddata
from scipy.ndimage import binary_dilation

from alfire.inputs.data.header_units import Label
from alfire.inputs.data.measured import readings
from alfire.inputs.data.numbers import without_marks
from alfire.inputs.data.pixels import pixel_samples
from alfire.inputs.data.placing import TargetMesh
from alfire.inputs.data.samples import Samples
from alfire.inputs.data.source import Source
from alfire.inputs.data.table_formats import MAX_BYTES
from alfire.inputs.data.tables import VALUE
from alfire.inputs.formats.reading import file_extension, reporting_read_errors
from alfire.inputs.text import SNIFF_BYTES, decode, read_text
from alfire.support.errors import InputError
from alfire.support.parallel import Array

TIFF_ENDINGS = (".tif", ".tiff")
RASTER_ENDINGS = (".asc", *TIFF_ENDINGS)
MAX_PIXELS = 2_000_000  # more than this on the mesh are averaged, since each takes about 300 bytes as triangles
MARGIN = 2  # so many pixels are read around the mesh, so that its edge lies between their centres


def is_raster(path: Path) -> bool:
    """Return whether a file is a raster. An ESRI grid is often saved as .txt, and its first word gives it away."""
    if file_extension(path) == ".txt" and path.is_file():
        with path.open("rb") as file:
            return decode(file.read(SNIFF_BYTES)).lstrip().lower().startswith("ncols")
    return file_extension(path) in RASTER_ENDINGS


def read_raster(source: Source, target: TargetMesh, notices: list[str]) -> Samples:
    """Return the part of a raster that lies on a 2D mesh, in the problem's units. Values lie at the pixels' centres."""
    path = source.path
    with reporting_read_errors(path), warnings.catch_warnings(action="ignore"):
        import rasterio

        if target.dimension != 2:
            raise InputError(f"is a map, but the mesh is {target.dimension}D")
        if file_extension(path) in TIFF_ENDINGS:  # naming the driver keeps GDAL from following references to others
            with rasterio.open(path.resolve(), driver="GTiff") as raster:
                return _samples(raster, source, target, notices)
        content = read_text(path, MAX_BYTES).encode()
        with rasterio.MemoryFile(content) as file, file.open(driver="AAIGrid", DATATYPE="Float64") as raster:
            return _samples(raster, source, target, notices)


def _samples(raster: Any, source: Source, target: TargetMesh, notices: list[str]) -> Samples:
    from rasterio.enums import Resampling
    from rasterio.windows import Window

    if raster.transform.is_identity or not raster.transform.is_rectilinear:
        raise InputError(
            "does not say where it lies, or is turned against the axes; export it from a GIS with north up"
        )
    bands = [name or str(number) for number, name in enumerate(raster.descriptions, 1)]
    if (source.field is None and len(bands) > 1) or source.field not in (None, *bands):
        raise InputError(f"say with `field` which band to use; its bands: {', '.join(bands)}")
    band = bands.index(source.field) if source.field else 0
    scale = source.scale or target.scale_for(np.reshape(raster.bounds, (2, 2)), notices)
    corners = np.sort(~raster.transform * tuple(target.box / scale))
    first = np.clip(np.floor(corners[:, 0]) - MARGIN, 0, None)
    counts = np.minimum(np.ceil(corners[:, 1]) + MARGIN, [raster.width, raster.height]) - first
    if (counts <= MARGIN).any() and (counts < [raster.width, raster.height])[counts <= MARGIN].any():
        covered = "x from {0:.8g} to {2:.8g} and y from {1:.8g} to {3:.8g}".format(*scale * np.array(raster.bounds))
        raise InputError(f"covers {covered}, where the mesh is not; both need the same coordinates")
    window, coarsening = Window(*first, *counts), max(int(np.ceil(np.sqrt(counts.prod() / MAX_PIXELS))), 1)
    shape = tuple(np.ceil(counts[::-1] / coarsening).astype(int))
    values = raster.read(band + 1, window=window, out_shape=shape, masked=True, resampling=Resampling.average)
    notices += [f"its pixels were averaged in squares of {coarsening} by {coarsening}"] * (coarsening > 1)
    values = without_marks(values.astype(float).filled(np.nan), source.missing, notices)
    values = raster.scales[band] * values + raster.offsets[band]
    label = Label(raster.descriptions[band] or "", raster.units[band] or "")
    values = readings(values, label, replace(source, missing=[]), (source.wanted or {}).get(VALUE), notices)
    if np.isnan(values).all():
        raise InputError("no pixel on the mesh has a value")
    if missing := np.isnan(values).sum():
        notices.append(f"{missing} pixel(s) have no value, and were interpolated from those around them")
    (left, top), (right, bottom) = (raster.transform * tuple(corner) for corner in (first, first + counts))
    return pixel_samples(_with_holes_filled(values), scale * np.array([[left, right], [bottom, top]]))


def _with_holes_filled(values: Array) -> Array:
    """Interpolate linearly across the missing pixels, as far as they lie between others."""
    missing = np.isnan(values)
    rim = np.argwhere(binary_dilation(missing, np.ones((3, 3), bool)) & ~missing)
    if len(rim) > 2 and np.linalg.matrix_rank(rim - rim[0]) == 2:
        values[missing] = griddata(rim, values[tuple(rim.T)], np.argwhere(missing))
    return values
