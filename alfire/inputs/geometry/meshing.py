"""Meshes a drawing on rank 0, by Gmsh in a process of its own, and keeps the result for the next run."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from alfire.compat.patches import prepare_firedrake
from alfire.inputs.formats.raw import RawMesh
from alfire.inputs.geometry.bodies import Body
from alfire.inputs.geometry.request import FORMATS, Request, Unmeshable
from alfire.inputs.meshes.finishing import Edits, distribute
from alfire.inputs.meshes.repair import CURVED, CleanMesh, repair
from alfire.inputs.text import require_file
from alfire.mesh.drawing import Drawing
from alfire.mesh.simplices import position_numbers
from alfire.statement.settings import check_degree, check_range
from alfire.support.aliases import Mesh, Notify
from alfire.support.annotation import untaped
from alfire.support.errors import ErrorCollector, InputError, under_key

SIMPLICES = ["vertex", "line", "triangle", "tetra"]
NO_GMSH = "a drawing needs Gmsh, which does not load ({}). `make env` installs it; or mesh the part elsewhere"
# The hash of a request includes these sources, so that a mesher that has changed makes its meshes anew.
MESHER_SOURCES = ("request.py", "solids.py", "cells.py", "mesher.py")
Result = tuple[dict[str, Any], dict[str, np.ndarray]]  # the mesher's record, and its arrays


@untaped
def mesh_geometry(
    bodies: Sequence[Body] = (),
    *,
    file: str | PathLike[str] | None = None,
    size: float | None = None,
    degree: int = 2,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    notify: Notify = warnings.warn,
) -> Mesh:
    """Mesh a drawing with curved cells. Solids that touch are joined. Collective on `comm`.

    Args:
        bodies: shapes that are added to the file's solids, or cut from them. Later ones replace earlier ones.
        file: a STEP file, whose lengths are converted to metres, or a BREP file.
        size: the greatest size of a cell. By default it follows from the part's size. Curves get smaller cells.
        degree: the degree of the elements that the mesh is meant for. Degree 1 gets smaller cells by default.
        scale: multiplies the coordinates of the finished mesh.
        comm: the communicator over which the mesh is distributed.
        notify: called with the text of each notice.

    Returns:
        A Firedrake mesh. Its regions are the file's solids, by their names and numbers, and then the bodies. Its named
        facets are the walls of the holes.

    Raises:
        InputError: if a body or the file is not valid, the cells would be too many, or Gmsh is missing or fails.
    """
    prepare_firedrake()
    mistakes, shapes = ErrorCollector(), []
    for number, body in enumerate(bodies, 1):
        with mistakes.at(""):
            if not isinstance(body, Body):
                raise InputError(f"body[{number}]: must be an alfire.Body, not {type(body).__name__}")
            shapes.append(body.shape(number))
    for name, value in {"size": 1.0 if size is None else size, "scale": scale}.items():
        with mistakes.at(name):
            check_range(value, 0)
    with mistakes.at("degree"):
        check_degree(degree)
    if file is None and not bodies:
        mistakes.add("", "a drawing needs bodies, a file, or both")
    if file is not None and Path(file).suffix.lower() not in FORMATS:
        mistakes.add("file", f"{file}: a drawing must end in one of {', '.join(FORMATS)}")
    mistakes.raise_any()
    request = Request(os.fspath(file or ""), shapes, [], size and float(size), 0, degree)
    return drawn_mesh(request, scale, comm, notify, Edits())


def drawn_mesh(request: Request, scale: float, comm: MPI.Comm, notify: Notify, edits: Edits, table: str = "") -> Mesh:
    """Return the mesh of a request, with the `edits` made. Messages name a key as one of `table`. Collective."""

    def make() -> CleanMesh:
        if request.file:
            with under_key(f"{table}.file".lstrip(".")):
                require_file(Path(request.file))
        try:
            return _clean_mesh(*_mesh_with_or_without_devices(request), scale)
        except Unmeshable as error:
            key, text = error.args
        if key == "file":
            text = f"{request.file} {text}"
        if not key.startswith("body["):
            key = f"{table}.{key}".strip(".") or "the drawing"
        raise InputError(f"{key}: {text}")

    return distribute(comm, make, edits, lambda text: notify(f"{request.file or 'the drawing'}: {text}"), scale=scale)


def cache_folder() -> Path:
    """Return the folder in which meshes are kept."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("ALFIRE_CACHE") or caches / "alfire") / "meshes"


def _mesh_with_or_without_devices(request: Request) -> Result:
    """Mesh a request, and if that fails, again without its devices. One that grazes a face can leave slivers."""
    try:
        return _load_or_mesh(request)
    except Unmeshable:
        if not request.devices:
            raise
    record, arrays = _load_or_mesh(replace(request, devices=[]))
    record["notices"].append("the cells do not follow the devices, since Gmsh could not mesh those")
    return record, arrays


def _cache_path(request: Request) -> Path:
    """Return the file that keeps a request's mesh. Its name depends on the drawing's content, and not on its path."""
    digest = hashlib.sha256(json.dumps(asdict(replace(request, file=Path(request.file).suffix))).encode())
    for name in MESHER_SOURCES:
        digest.update(Path(__file__).with_name(name).read_bytes())
    if request.file:
        digest.update(Path(request.file).read_bytes())
    return cache_folder() / f"{digest.hexdigest()[:32]}.npz"


def _load_or_mesh(request: Request) -> Result:
    """Return the mesher's result for a request, from the cache if it is there, or raise Unmeshable."""
    kept = _cache_path(request)
    with suppress(Exception):  # it is not there, or damaged
        return _load(kept)
    with tempfile.TemporaryDirectory() as folder:
        if failure := _run_mesher(request, result := Path(folder) / "mesh.npz"):
            raise Unmeshable("", failure)
        record, arrays = _load(result)
        if "error" in record:
            raise Unmeshable(*record["error"])
        with suppress(OSError):  # without a cache, each run meshes again
            kept.parent.mkdir(parents=True, exist_ok=True)
            (partial := kept.with_suffix(f".{Path(folder).name}")).write_bytes(result.read_bytes())
            partial.replace(kept)
    return record, arrays


def _load(path: Path) -> Result:
    with np.load(path) as file:
        return json.loads(str(file["record"])), dict(file)


def _run_mesher(request: Request, result: Path) -> str:
    """Run the mesher in the folder of its `result`. Return why it has failed, or ""."""
    request = replace(request, file=request.file and os.path.abspath(request.file))
    (path := result.with_name("request.json")).write_text(json.dumps(asdict(request)))
    package = Path(__file__).parents[3]
    process = subprocess.run(
        [sys.executable, "-m", "alfire.inputs.geometry.mesher", path, result],
        cwd=result.parent,  # so that no module is taken from the user's folder
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(package), os.environ.get("PYTHONPATH")]))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
    )
    if process.returncode < 0:
        return f"Gmsh has crashed on this drawing ({signal.strsignal(-process.returncode)})"
    if not process.returncode:
        return ""
    cause = (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]
    return NO_GMSH.format(cause) if "import gmsh" in process.stderr else f"Gmsh has failed on this drawing ({cause})"


def _clean_mesh(record: dict[str, Any], arrays: dict[str, np.ndarray], scale: float) -> CleanMesh:
    """Convert the mesher's result."""
    raw, dimension = RawMesh(arrays["points"] * scale, notices=record["notices"]), record["dimension"]
    _add_groups(raw, dimension, record["regions"], arrays, "region")
    _add_groups(raw, dimension - 1, record["walls"], arrays, "wall")
    with under_key("the drawing"):
        mesh = repair(raw)
    mesh.notices = [text for text in mesh.notices if text != CURVED]
    centres, points, corrections = (
        mesh.frame.flatten(scale * rows) for rows in (arrays["centres"], *arrays["lattice"])
    )
    first = np.unique(position_numbers(points), return_index=True)[1] if len(points) else []
    mesh.drawing = Drawing(centres, arrays["faces"], record["divisions"], points[first], corrections[first])
    return mesh


def _add_groups(raw: RawMesh, dimension: int, names: list[str], arrays: dict[str, np.ndarray], kind: str) -> None:
    """Add the regions or the walls, numbered from 1. Solids of a file that share a name get a further tag for that."""
    tags = raw.names.setdefault(dimension, {})
    shared = [name for name in dict.fromkeys(names) if name and names.count(name) > 1]
    for number, name in enumerate(names, 1):
        if len(nodes := arrays[f"{kind} {number}"]):
            raw.add(SIMPLICES[dimension], nodes, number)
            if name:
                tags[name] = len(names) + 1 + shared.index(name) if name in shared else number
            if name in shared:
                raw.add(SIMPLICES[dimension], nodes, tags[name])
