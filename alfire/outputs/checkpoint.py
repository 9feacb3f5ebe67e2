"""`checkpoint.h5`: a Firedrake CheckpointFile with a whole Solution, and what a restart needs beside it.

It holds the mesh, one vector Function "fields", and the JSON attribute "record" of the group "/alfire",
whose "columns" name that Function's components. The four main fields are also there under their own names.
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

from alfire.discretisation.discretisation import FIELDS
from alfire.outputs.folder import staged
from alfire.result.actuators import SolvedDevice
from alfire.result.solution import Estimate, Level, Solution, Step
from alfire.support.errors import InputError
from alfire.support.parallel import Array, on_root

FORMAT = 1
NAME, EARLIER = "checkpoint.h5", "checkpoint.earlier.h5"


class _OneMeshFile(fd.CheckpointFile):
    """Firedrake compares the whole mesh with the file's three times for each Function. That is most of a save."""

    has_topology = False

    def _save_mesh_topology(self, topology: Any) -> None:
        if not self.has_topology:
            super()._save_mesh_topology(topology)
            self.has_topology = True


def write(
    folder: Path,
    solution: Solution,
    extra: dict[str, Any],
    arrays: dict[str, Array],
    *,
    keep_earlier: bool = False,
    tables: dict[str, Array] | None = None,
) -> None:
    """With `keep_earlier`, a checkpoint that is there already is first copied to EARLIER.

    `tables` are rank 0's, and go into the group "/alfire" as they are.
    """
    mesh = solution.mesh
    columns = {f"control_{name}": function.dat.data_ro for name, function in solution._control_data.items()}
    columns |= {f"restart_{name}": values for name, values in arrays.items()}
    packed = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(columns)), name="fields")
    packed.dat.data_wo[:] = np.column_stack(list(columns.values()))
    plain = {f.name: getattr(solution, f.name) for f in fields(solution) if f.name not in (*FIELDS, "_control_data")}
    record = {"format": FORMAT, "mesh": mesh.name, "solution": plain, "columns": list(columns), "extra": extra}
    text = mesh.comm.bcast(
        json.dumps(record, default=lambda value: vars(value) if is_dataclass(value) else value.item())
    )
    with staged(mesh.comm, folder, last=NAME) as scratch:
        with _OneMeshFile(str(scratch / NAME), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for name in FIELDS:
                file.save_function(getattr(solution, name), name=name)
            file.save_function(packed)

        def finish() -> None:
            with h5py.File(scratch / NAME, "a") as file:
                file.create_group("alfire").attrs["record"] = text
                file["alfire"].update(tables or {})
            if keep_earlier and (folder / NAME).exists() and not (folder / EARLIER).exists():
                shutil.copyfile(folder / NAME, scratch / EARLIER)

        mesh.comm.barrier()
        on_root(mesh.comm, finish)


def read(path: Path, comm: MPI.Comm) -> tuple[Solution, dict[str, Any], dict[str, Array]]:
    """The Solution on a mesh of its own, and the `extra` and `arrays` that were written with it."""
    record = on_root(comm, lambda: _record(path))
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(record["mesh"])
        functions = {name: file.load_function(mesh, name) for name in FIELDS}
        columns = dict(zip(record["columns"], file.load_function(mesh, "fields").dat.data_ro.T.copy()))
    control_data = {}
    for name in [name.removeprefix("control_") for name in columns if name.startswith("control_")]:
        control_data[name] = fd.Function(functions["state"].function_space(), name=name)
        control_data[name].dat.data_wo[:] = columns.pop(f"control_{name}")
    plain = record["solution"] | {"history": [Step(**step) for step in record["solution"]["history"]]}
    plain["estimate"] = Estimate(**plain["estimate"]) if plain.get("estimate") else None
    plain["devices"] = [
        SolvedDevice(**given | {"centre": tuple(given["centre"]), "extent": tuple(map(tuple, given["extent"]))})
        for given in plain.get("devices", [])
    ]
    plain["levels"] = [Level(**level) for level in plain.get("levels", [])]
    arrays = {name.removeprefix("restart_"): values for name, values in columns.items()}
    return Solution(**functions, **plain, _control_data=control_data), record["extra"], arrays


def read_tables(path: Path) -> dict[str, Array]:
    """On one rank."""
    with h5py.File(path, "r") as file:
        return {name: table[:] for name, table in file["alfire"].items()}


def _record(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}")
    try:
        with h5py.File(path, "r") as file:
            record = json.loads(file["alfire"].attrs["record"])
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is not an alfire checkpoint, or is damaged") from None
    if record["format"] > FORMAT:
        raise InputError(f"{path} has format {record['format']}, which needs a newer alfire")
    return record


def load(folder: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read back the Solution in an output folder, or in a checkpoint file, on any number of ranks."""
    path = Path(folder)
    return read(path if on_root(comm, path.is_file) else path / NAME, comm)[0]
