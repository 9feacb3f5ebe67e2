"""`checkpoint.h5`: a Firedrake CheckpointFile with a whole Solution, and what a restart needs beside it.

It holds the mesh, one vector Function "fields", and the JSON attribute "record" of the group "/alfire",
whose "columns" name that Function's components. The four main fields are also there under their own names.

HDF5's file locks are never taken, since some network file systems have none. They are not needed: a checkpoint is
written in a scratch folder, and does not change once it has been moved into place.
"""

import json
import shutil
from dataclasses import fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from alfire.discretisation.formulation import FIELDS
from alfire.mesh.elements import function
from alfire.mesh.tags import has_overlap
from alfire.outputs import folder as folders
from alfire.result.actuators import SolvedDevice
from alfire.result.reports import Course, Flow, Reading, SolvedGoal, SolvedLimit
from alfire.result.solution import Estimate, Internal, Level, Solution, Step
from alfire.support.aliases import Mesh
from alfire.support.annotation import untaped
from alfire.support.causes import Cause
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root, total

FORMAT = 1
NAME = folders.CHECKPOINT
# HDF5 crashes on a full disk, so the room is tried first. A file takes at most the first number of bytes, the second
# for each cell, face, edge and vertex, and the third for each number at a vertex.
OVERHEAD, TOPOLOGY_BYTES, NUMBER_BYTES = 4e5, 120, 8
SINGLES = {"estimate": Estimate, "state_limit": SolvedLimit}
LISTS = {
    "levels": Level,
    "limits": SolvedLimit,
    "goals": SolvedGoal,
    "probes": Reading,
    "regions": Reading,
    "balance": Flow,
    "courses": Course,
}
USUAL_COLUMNS = 50  # numbers at a vertex, with the interior iteration's


class _OneMeshFile(fd.CheckpointFile):
    """Firedrake compares the whole mesh with the file's three times for each Function. That is most of a save."""

    has_topology = False

    def _save_mesh_topology(self, topology: Any) -> None:
        if not self.has_topology:
            super()._save_mesh_topology(topology)
            self.has_topology = True


def require_space(folder: Path, mesh: Mesh, columns: int = USUAL_COLUMNS, more: int = 0) -> None:
    """For a checkpoint with so many `columns` beside the main fields, and so many bytes `more`."""
    topology, coordinates = mesh.topology_dm.getChart()[1], mesh.coordinates.dat.data_ro
    numbers = 2 * coordinates.size + len(coordinates) * (len(FIELDS) + columns)
    size = OVERHEAD + more + total(mesh.comm, TOPOLOGY_BYTES * topology + NUMBER_BYTES * numbers)
    folders.require_space(mesh.comm, folder, size)


def write(
    folder: Path,
    solution: Solution,
    extra: dict[str, Any],
    arrays: dict[str, Array],
    *,
    supersedes: bool = True,
    tables: dict[str, Array] | None = None,
) -> None:
    """`tables` are rank 0's, and go into the group "/alfire" as they are. `supersedes` is that of `staged`."""
    mesh = solution.mesh
    columns = {f"control_{name}": own.dat.data_ro for name, own in solution.internal.control_data.items()}
    columns |= {f"restart_{name}": values for name, values in arrays.items()}
    columns |= {
        f"frame_{name}_{n}": own for name, frames in solution.internal.frames.items() for n, own in enumerate(frames)
    }
    packed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(columns)), name="fields")
    packed.dat.data_wo[:] = np.column_stack(list(columns.values()))
    plain = {f.name: getattr(solution, f.name) for f in fields(solution) if f.name not in (*FIELDS, "internal")}
    record = {"format": FORMAT, "mesh": mesh.name, "solution": plain, "columns": list(columns), "extra": extra}
    record["overlap"] = has_overlap(mesh)
    text = mesh.comm.bcast(
        json.dumps(record, default=lambda value: vars(value) if is_dataclass(value) else value.item())
    )
    require_space(folder, mesh, len(columns), len(text) + sum(table.nbytes for table in (tables or {}).values()))
    with folders.staged(mesh.comm, folder, supersedes=supersedes) as scratch:
        with _OneMeshFile(str(scratch / NAME), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for name in FIELDS:
                file.save_function(getattr(solution, name), name=name)
            file.save_function(packed)

        def finish() -> None:
            with h5py.File(scratch / NAME, "a", locking=False) as file:
                file.create_group("alfire").attrs["record"] = text
                file["alfire"].update(tables or {})

        mesh.comm.barrier()
        on_root(mesh.comm, finish)


def amend(folder: Path, solution: Solution) -> None:
    """Give the folder's checkpoint the verdict of `solution`, whose fields it has already."""
    verdict = {
        name: getattr(solution, name) for name in ("status", "message", "cause", "lower_bound", "gap", "seconds")
    }

    def rewrite() -> None:
        record = _record(folder / NAME)
        record["solution"] |= verdict
        shutil.copyfile(folder / NAME, scratch / NAME)
        with h5py.File(scratch / NAME, "a", locking=False) as file:
            file["alfire"].attrs["record"] = json.dumps(record)

    with folders.staged(solution.mesh.comm, folder) as scratch:
        on_root(solution.mesh.comm, rewrite)


def read(path: Path, comm: MPI.Comm) -> tuple[Solution, dict[str, Any], dict[str, Array]]:
    """Return the Solution on a new mesh with overlap, and the `extra` and `arrays` that were written with it."""
    record = on_root(comm, lambda: _record(path))
    # With None, the number of ranks that wrote the file gets the stored partition, which may lack overlap. With {},
    # Firedrake partitions the mesh again, with its defaults.
    distribution: dict[str, Any] | None = None if comm.size == 1 or record.get("overlap") else {}
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(record["mesh"], distribution_parameters=distribution)
        functions = {name: file.load_function(mesh, name) for name in FIELDS}
        columns = dict(zip(record["columns"], file.load_function(mesh, "fields").dat.data_ro.T.copy()))
    control_data = {}
    for name in [name.removeprefix("control_") for name in columns if name.startswith("control_")]:
        control_data[name] = function(functions["state"].function_space(), columns.pop(f"control_{name}"), name)
    plain = record["solution"] | {"history": [Step(**step) for step in record["solution"]["history"]]}
    plain |= {name: kind(**plain[name]) if plain.get(name) else None for name, kind in SINGLES.items()}
    plain["devices"] = [
        SolvedDevice(
            **given
            | {
                "schedule": tuple(given.get("schedule", ())),
                "centre": tuple(given["centre"]),
                "extent": tuple(map(tuple, given["extent"])),
            }
        )
        for given in plain.get("devices", [])
    ]
    plain |= {name: [kind(**entry) for entry in plain.get(name, [])] for name, kind in LISTS.items()}
    plain["cause"] = Cause(plain["cause"]) if plain.get("cause") else None
    frames: dict[str, list[Array]] = {}
    for name in [name for name in columns if name.startswith("frame_")]:
        frames.setdefault(name.split("_")[1], []).append(columns.pop(name))
    internal = Internal(control_data=control_data, frames={name: np.array(rows) for name, rows in frames.items()})
    arrays = {name.removeprefix("restart_"): values for name, values in columns.items()}
    return Solution(**functions, **plain, internal=internal), record["extra"], arrays


def read_tables(path: Path) -> dict[str, Array]:
    """Return the `tables` that were written with a checkpoint. Call it on one rank."""
    with _for_reading(path) as file:
        return {name: table[:] for name, table in file["alfire"].items()}


def _for_reading(path: Path) -> h5py.File:
    """Open a checkpoint without a lock.

    HDF5 refuses that if the caller has the same file open with a lock, unless the two use different drivers.
    """
    return h5py.File(path, "r", driver="stdio", locking=False)


def _record(path: Path) -> dict[str, Any]:
    """Return a checkpoint's record. Raise an OSError if the file cannot be opened, and an InputError if it is bad."""
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}")
    path.open("rb").close()
    try:
        with _for_reading(path) as file:
            record = json.loads(file["alfire"].attrs["record"])
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is not an alfire checkpoint, or is damaged") from None
    if record["format"] > FORMAT:
        raise InputError(f"{path} has format {record['format']}, which needs a newer alfire")
    return record


@untaped
def load(folder: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read back the Solution in an output folder, or in a checkpoint file, on any number of ranks."""
    path = Path(folder)
    return read(path if on_root(comm, path.is_file) else path / NAME, comm)[0]
