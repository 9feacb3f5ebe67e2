"""Read Salome's MED meshes through HDF5. Each element has a family, and each family belongs to some named groups."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from alfire.inputs.formats.declared_sizes import require_plausible
from alfire.inputs.formats.raw import NodeSet, RawMesh
from alfire.inputs.text import decode
from alfire.support.errors import InputError
from alfire.support.parallel import Array

# The cell kind for the start of each element code.
NAMES = {
    **{"PO1": "vertex", "SE": "line", "TR": "triangle", "QU": "quad", "TE4": "tetra", "T10": "tetra"},
    **{"HE8": "hexahedron", "H2": "hexahedron", "PE6": "wedge", "P15": "wedge", "P18": "wedge"},
    **{"PY5": "pyramid", "P13": "pyramid"},
}
NAME_BYTES = 80  # the fixed length of a group's name


def read(path: Path) -> RawMesh:
    """Return the single mesh in a MED file, with element groups as named tags and node groups as node sets."""
    with h5py.File(path, "r", locking=False) as file:
        file.visititems(
            lambda _, item: require_plausible(path, getattr(item, "size", 0) or 0, "numbers", compressed=True)
        )
        meshes = list(file.get("ENS_MAA", []))
        if len(meshes) != 1:
            raise InputError(f"holds {len(meshes)} meshes ({', '.join(meshes) or 'none'}); export one mesh to a file")
        mesh = file["ENS_MAA"][meshes[0]]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        step = mesh if "NOE" in mesh else mesh[max(mesh)]  # since version 3, each time step has an HDF5 group
        if "COO" not in step.get("NOE", {}) or "MAI" not in step:
            raise InputError("holds a structured grid or no elements; export it as an unstructured mesh")
        raw = RawMesh(_read_rows(step["NOE/COO"]).astype(float), remarks={"": "a MED file's groups are known by name"})
        blocks = []
        for code, elements in step["MAI"].items():
            kind = next((kind for start, kind in NAMES.items() if code.startswith(start)), None)
            if kind is None:
                raise InputError(f"has elements of the type {code}, which is not supported; split them into simplices")
            blocks.append(
                (kind, _read_rows(elements["NOD"]).astype(int) - 1, elements["FAM"][:] if "FAM" in elements else None)
            )
            raw.add(*blocks[-1][:2])
        for name, numbers in _families_by_group(families.get("ELEME", {})):
            for kind, nodes, family in blocks:
                if family is not None and (chosen := np.isin(family, numbers)).any():
                    raw.add_named(kind, nodes[chosen], name)
        for name, numbers in _families_by_group(families.get("NOEUD", {})) if "FAM" in step["NOE"] else []:
            raw.node_sets.append(NodeSet(name, None, np.flatnonzero(np.isin(step["NOE/FAM"][:], numbers))))
    return raw


def _read_rows(dataset: Any) -> Array:
    """Return a dataset with one row for each entity. MED stores all first components, then all second ones."""
    return dataset[:].reshape(-1, int(dataset.attrs["NBR"])).T


def _families_by_group(families: Any) -> list[tuple[str, list[int]]]:
    """Return each group's name with the numbers of its families, sorted by name."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        packed_names = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(packed_names), NAME_BYTES):
            if name := decode(packed_names[start : start + NAME_BYTES].split(b"\0")[0]).strip():
                groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return sorted(groups.items())
