"""Select the reader for a file's extension, and distinguish damaged files from unsupported ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from alfire.inputs.formats.grids import Grids, as_mesh
from alfire.inputs.formats.raw import RawMesh
from alfire.inputs.text import require_file
from alfire.support.errors import InputError

VTK = (".vtu", ".vtk", ".pvd", ".pvtu", ".vti", ".pvti", ".vtp", ".pvtp", ".vtr", ".pvtr", ".vts", ".pvts", ".vtm")
# The module that reads each file extension. The formats in GRID_READERS can hold fields too.
GRID_READERS = dict.fromkeys(VTK, "vtk") | dict.fromkeys((".xdmf", ".xmf"), "xdmf")
MESH_READERS = {
    ".msh": "gmsh",
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen", ".exii"), "exodus"),
    **dict.fromkeys((".med", ".rmed"), "med"),
    ".inp": "abaqus",
    ".mesh": "medit",
    ".xml": "dolfin",
    ".xml.gz": "dolfin",
}
EXTRAS = {"rasterio": "maps", "shapely": "maps", "pvlib": "weather"}  # the optional packages, and what installs them
# What to tell the user about some extensions that are not supported.
ADVICE = {
    ".geo": "this is a script, and alfire runs none: mesh it with Gmsh, or draw it with [[body]] entries",
    **dict.fromkeys((".step", ".stp", ".brep"), "this is a geometry, which `alfire.mesh_geometry` takes"),
    **dict.fromkeys((".iges", ".igs", ".stl"), "this is a geometry: export it as STEP, or mesh it with Gmsh"),
    **dict.fromkeys((".unv", ".bdf", ".nas", ".cgns", ".su2", ".meshb"), "open it in Gmsh, and save it as .msh"),
    ".h5": "name the .xdmf file that goes with it",
}


def file_extension(path: Path) -> str:
    """Return a file's extension in lower case, including the part before ".gz", as in ".xml.gz"."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()


@contextmanager
def reporting_read_errors(path: Path) -> Iterator[None]:
    """Check that a file exists, and turn failures of the block into InputErrors that name the file.

    Readers raise InputError for what they do not support, so an unexpected exception is reported as a damaged file. A
    PermissionError is passed on.
    """
    require_file(path)
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ImportError as error:
        advice = f"; pip install 'alfire[{EXTRAS[error.name]}]'" if error.name in EXTRAS else ""
        text = f"{path}: reading it needs the package {error.name}, which does not load: {error}{advice}"
        raise InputError(text) from None
    except PermissionError:
        raise
    except MemoryError:
        raise InputError(f"{path}: there is too little memory to read it; if it is small, it is damaged") from None
    except Exception as error:
        detail = f" ({str(error):.200})" if str(error) else ""
        raise InputError(
            f"{path} cannot be read as a {file_extension(path)} file; it may be damaged or cut short{detail}"
        ) from None


def read_grids(path: Path, *, fields: bool) -> Grids:
    """Read a VTK or XDMF file. With `fields`, higher-order cells may be split, so that every nodal value is used."""
    with reporting_read_errors(path):
        return import_module(f"alfire.inputs.formats.{GRID_READERS[file_extension(path)]}").read(path, fields=fields)


def read_raw(path: Path, facet_file: Path | None = None) -> RawMesh:
    """Read a mesh file of any supported format. `facet_file` holds the facet tags of a VTK or XDMF mesh."""
    extension = file_extension(path)
    if extension not in MESH_READERS | GRID_READERS:
        advice = f"; {ADVICE[extension]}" if extension in ADVICE else ""
        raise InputError(f"{path}: a mesh file must end in one of {', '.join(MESH_READERS | GRID_READERS)}{advice}")
    if facet_file is not None and not (extension in GRID_READERS and file_extension(facet_file) in GRID_READERS):
        raise InputError(f"{facet_file}: a facet file and its mesh must both be XDMF or VTK files")
    if extension in MESH_READERS:
        with reporting_read_errors(path):
            return import_module(f"alfire.inputs.formats.{MESH_READERS[extension]}").read(path)
    parts = [read_grids(file, fields=False) for file in (path, facet_file) if file is not None]
    if facet_file is not None and not any(grid.dimension == parts[0].dimension - 1 for grid in parts[1].grids):
        raise InputError(f"{facet_file}: holds no facets of a {parts[0].dimension}D mesh")
    with reporting_read_errors(path):
        return as_mesh(parts)
