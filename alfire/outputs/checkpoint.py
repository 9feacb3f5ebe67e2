"""Writes and reads `checkpoint.h5`, a Firedrake CheckpointFile with a complete Solution and the data for a restart.

The file holds the mesh, one vector Function "fields", and the JSON attribute "record" of the group "/alfire". The
record's "columns" name the components of "fields". The control, state, adjoint and multiplier are stored under their
own names.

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
from alfire.result.reports import Comparison, Course, FittedParameter, Flow, Reading, SolvedGoal, SolvedLimit, Wording
from alfire.result.solution import Estimate, Internal, Level, Solution, Step
from alfire.statement.units import Units
from alfire.support.aliases import FunctionSpace
from alfire.support.annotation import untaped
from alfire.support.causes import Cause
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root, total

FORMAT = 1
NAME = folders.CHECKPOINT
# HDF5 crashes on a full disk, so the free space is tested first. These bound the file size, in bytes: a fixed overhead,
# the size per mesh entity (cell, face, edge or vertex), and the size per nodal value.
OVERHEAD_BYTES, TOPOLOGY_BYTES, NUMBER_BYTES = 4e5, 120, 8
# The attributes of a Solution that hold one optional dataclass, or a list of dataclasses, with their types.
OPTIONAL_ATTRIBUTES = {"estimate": Estimate, "state_limit": SolvedLimit}
LIST_ATTRIBUTES = {
    "levels": Level,
    "limits": SolvedLimit,
    "goals": SolvedGoal,
    "probes": Reading,
    "regions": Reading,
    "balance": Flow,
    "courses": Course,
    "parameters": FittedParameter,
    "comparisons": Comparison,
}
TYPICAL_COLUMNS = 50  # typical number of values per vertex, including the interior-point iterate


class _OneMeshFile(fd.CheckpointFile):
    """A CheckpointFile that saves the topology of its only mesh once.

    Firedrake would compare the whole mesh with the stored one three times per Function, which dominates a save.
    """

    has_topology = False

    def _save_mesh_topology(self, topology: Any) -> None:
        if not self.has_topology:
            super()._save_mesh_topology(topology)
            self.has_topology = True


def require_space(folder: Path, space: FunctionSpace, columns: int = TYPICAL_COLUMNS, extra_bytes: int = 0) -> None:
    """Raise a WriteError unless `folder` has space for a checkpoint of fields in `space`. Collective.

    The checkpoint has `columns` values per node in addition to the four main fields, and `extra_bytes` of other data.
    """
    mesh = space.mesh()
    entities, coordinates = mesh.topology_dm.getChart()[1], mesh.coordinates.dat.data_ro
    nodal_values = 2 * coordinates.size + space.dof_dset.size * (len(FIELDS) + columns)
    size = OVERHEAD_BYTES + extra_bytes + total(mesh.comm, TOPOLOGY_BYTES * entities + NUMBER_BYTES * nodal_values)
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
    """Write the checkpoint into `folder` atomically. Collective.

    Args:
        folder: the output folder.
        solution: the Solution to store.
        extra: restart data that can be serialised as JSON.
        arrays: restart data with one value per local vertex, by name.
        supersedes: whether the checkpoint replaces an earlier run's results, as in `atomic_write`.
        tables: arrays on rank 0, which are stored unchanged in the group "/alfire".
    """
    mesh = solution.mesh
    columns = {f"control_{name}": data.dat.data_ro for name, data in solution.internal.control_data.items()}
    columns |= {f"restart_{name}": values for name, values in arrays.items()}
    columns |= {
        f"frame_{name}_{n}": frame
        for name, frames in solution.internal.frames.items()
        for n, frame in enumerate(frames)
    }
    packed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", solution.degree, dim=len(columns)), name="fields")
    packed.dat.data_wo[:] = np.column_stack(list(columns.values()))
    attributes = {f.name: getattr(solution, f.name) for f in fields(solution) if f.name not in (*FIELDS, "internal")}
    record = {"format": FORMAT, "mesh": mesh.name, "solution": attributes, "columns": list(columns), "extra": extra}
    record["overlap"] = has_overlap(mesh)
    text = mesh.comm.bcast(
        json.dumps(record, default=lambda value: vars(value) if is_dataclass(value) else value.item())
    )
    require_space(
        folder,
        solution.state.function_space(),
        len(columns),
        len(text) + sum(table.nbytes for table in (tables or {}).values()),
    )
    with folders.atomic_write(mesh.comm, folder, supersedes=supersedes) as scratch:
        with _OneMeshFile(str(scratch / NAME), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for name in FIELDS:
                file.save_function(getattr(solution, name), name=name)
            file.save_function(packed)

        def add_record() -> None:
            with h5py.File(scratch / NAME, "a", locking=False) as file:
                file.create_group("alfire").attrs["record"] = text
                file["alfire"].update(tables or {})

        mesh.comm.barrier()
        on_root(mesh.comm, add_record)


def update_outcome(folder: Path, solution: Solution) -> None:
    """Update the status, message, cause, bound, gap and timings in the folder's checkpoint. Collective.

    The checkpoint must already hold the fields of `solution`.
    """
    outcome = {
        name: getattr(solution, name) for name in ("status", "message", "cause", "lower_bound", "gap", "seconds")
    }

    def rewrite() -> None:
        record = _read_record(folder / NAME)
        record["solution"] |= outcome
        shutil.copyfile(folder / NAME, scratch / NAME)
        with h5py.File(scratch / NAME, "a", locking=False) as file:
            file["alfire"].attrs["record"] = json.dumps(record)

    with folders.atomic_write(solution.mesh.comm, folder) as scratch:
        on_root(solution.mesh.comm, rewrite)


def read(path: Path, comm: MPI.Comm) -> tuple[Solution, dict[str, Any], dict[str, Array]]:
    """Return the Solution on a new mesh with overlap, and the `extra` and `arrays` stored with it. Collective."""
    record = on_root(comm, lambda: _read_record(path))
    # With None, reading on as many ranks as wrote the file reuses the stored partition, which may lack overlap.
    # With {}, Firedrake partitions the mesh again, with its defaults.
    distribution: dict[str, Any] | None = None if comm.size == 1 or record.get("overlap") else {}
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(record["mesh"], distribution_parameters=distribution)
        functions = {name: file.load_function(mesh, name) for name in FIELDS}
        columns = dict(zip(record["columns"], file.load_function(mesh, "fields").dat.data_ro.T.copy()))
    control_data = {}
    for name in [name.removeprefix("control_") for name in columns if name.startswith("control_")]:
        control_data[name] = function(functions["state"].function_space(), columns.pop(f"control_{name}"), name)
    attributes = record["solution"] | {"history": [Step(**step) for step in record["solution"]["history"]]}
    attributes |= {
        name: kind(**attributes[name]) if attributes.get(name) else None for name, kind in OPTIONAL_ATTRIBUTES.items()
    }
    attributes["devices"] = [
        SolvedDevice(
            **device
            | {
                "schedule": tuple(device.get("schedule", ())),
                "ends": tuple(map(tuple, device.get("ends", ()))),
                "centre": tuple(device["centre"]),
                "extent": tuple(map(tuple, device["extent"])),
            }
        )
        for device in attributes.get("devices", [])
    ]
    attributes |= {
        name: [kind(**entry) for entry in attributes.get(name, [])] for name, kind in LIST_ATTRIBUTES.items()
    }
    attributes |= {"units": Units(**attributes.get("units", {})), "wording": Wording(**attributes.get("wording", {}))}
    attributes["cause"] = Cause(attributes["cause"]) if attributes.get("cause") else None
    frames: dict[str, list[Array]] = {}
    for name in [name for name in columns if name.startswith("frame_")]:
        frames.setdefault(name.split("_")[1], []).append(columns.pop(name))
    internal = Internal(control_data=control_data, frames={name: np.array(rows) for name, rows in frames.items()})
    arrays = {name.removeprefix("restart_"): values for name, values in columns.items()}
    return Solution(**functions, **attributes, internal=internal), record["extra"], arrays


def read_tables(path: Path) -> dict[str, Array]:
    """Return the `tables` that were stored with a checkpoint. Not collective: call on one rank."""
    with _open_unlocked(path) as file:
        return {name: table[:] for name, table in file["alfire"].items()}


def _open_unlocked(path: Path) -> h5py.File:
    """Open a checkpoint without a lock.

    HDF5 refuses that if the caller has the same file open with a lock, unless the two use different drivers.
    """
    return h5py.File(path, "r", driver="stdio", locking=False)


def _read_record(path: Path) -> dict[str, Any]:
    """Return a checkpoint's JSON record.

    Raises:
        OSError: if the file cannot be opened.
        InputError: if the file is missing, damaged, or in a newer format.
    """
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}")
    path.open("rb").close()
    try:
        with _open_unlocked(path) as file:
            record = json.loads(file["alfire"].attrs["record"])
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is not an alfire checkpoint, or is damaged") from None
    if record["format"] > FORMAT:
        raise InputError(f"{path} has format {record['format']}, which needs a newer alfire")
    return record


@untaped
def load(folder: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read a saved Solution, on any number of ranks. Collective.

    Args:
        folder: an output folder, or the path of a checkpoint file.
        comm: the communicator over which the mesh is distributed.

    Returns:
        The Solution, on a new mesh that is read from the checkpoint.

    Raises:
        InputError: if the checkpoint is missing, unreadable or damaged, or needs a newer alfire.
    """
    path = Path(folder)
    return read(path if on_root(comm, path.is_file) else path / NAME, comm)[0]
