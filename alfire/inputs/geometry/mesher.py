"""The process that runs Gmsh: `python -m alfire.inputs.geometry.mesher REQUEST.json RESULT.npz`.

The result's array "record" is JSON. It has either an "error", with its key, or the names of the other arrays' tags.
"""

import json
import sys
from itertools import product
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from alfire.inputs.geometry import cells
from alfire.inputs.geometry.request import Request, Unmeshable
from alfire.inputs.geometry.solids import Entity, Solids, build

DIVISIONS = 4  # a surface is sampled at so many steps along each edge; a circle of 12 edges is then right to 1e-7
MOST_CORRECTION = 0.05  # a projection that moves a point by more than this fraction of its facet has failed
EDGES = [(0, 1), (1, 2), (2, 0)]  # the corners of the mid-edge nodes of a quadratic line or triangle, in Gmsh's order


class Nodes:
    """The nodes of Gmsh's mesh, with their coordinates in `points`."""

    def __init__(self) -> None:
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        self.points, self._index = coordinates.reshape(-1, 3), np.zeros(int(tags.max()) + 1, int)
        self._index[tags] = np.arange(len(tags))

    def of(self, *entities: Entity) -> np.ndarray:
        """Return the nodes of each element of some entities of one dimension, as indices into `points`."""
        blocks = [gmsh.model.mesh.getElements(*entity)[1:] for entity in entities]
        rows = [nodes[0].reshape(len(elements[0]), -1) for elements, nodes in blocks if elements]
        return self._index[np.concatenate(rows)] if rows else np.zeros((0, 0), int)


def true_surfaces(nodes: Nodes, dimension: int) -> np.ndarray:
    """Return the `points` and the `corrections` of `TrueSurfaces`. Those on curves come first."""
    found = [np.zeros((2, 0, 3))]
    for entity in (entity for own in range(1, dimension) for entity in gmsh.model.getEntities(own)):
        if gmsh.model.getType(*entity) in ("Line", "Plane") or not len(elements := nodes.of(entity)):
            continue
        count, positions = entity[0] + 1, nodes.points[elements]
        lattice = [steps for steps in product(range(DIVISIONS + 1), repeat=count) if sum(steps) == DIVISIONS]
        weights = np.array(lattice) / DIVISIONS
        bubbles = [4 * weights[:, a] * weights[:, b] for a, b in EDGES[: elements.shape[1] - count]]
        quadratic = np.column_stack([weights * (2 * weights - 1), *bubbles]) @ positions
        corrections, is_node = np.zeros_like(quadratic), (2 * weights % 1 == 0).all(axis=1)
        between = quadratic[:, ~is_node]
        corrections[:, ~is_node] = (
            gmsh.model.getClosestPoint(*entity, between.ravel())[0].reshape(between.shape) - between
        )
        sizes = np.linalg.norm(np.ptp(positions, axis=1), axis=1)[:, None]
        corrections[np.linalg.norm(corrections, axis=2) > MOST_CORRECTION * sizes] = 0.0
        found.append(np.reshape([weights @ positions[:, :count], corrections], (2, -1, 3)))
    return np.concatenate(found, axis=1)


def extract(solids: Solids) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the record and the arrays of the mesh."""
    nodes, dimension = Nodes(), solids.dimension
    arrays = {"points": nodes.points / solids.scale, "surfaces": true_surfaces(nodes, dimension) / solids.scale}
    groups = {
        "region": (dimension, [tags for _, tags in solids.regions]),
        "wall": (dimension - 1, list(solids.walls.values())),
        "face": (dimension - 1, solids.faces),
    }
    for kind, (own, members) in groups.items():
        arrays |= {f"{kind} {n}": nodes.of(*((own, tag) for tag in tags)) for n, tags in enumerate(members, 1)}
    names = {
        "region": [name for name, _ in solids.regions],
        "wall": list(solids.walls),
        "face": [""] * len(solids.faces),
    }
    return {"dimension": dimension, "divisions": DIVISIONS, "names": names, "notices": solids.notices}, arrays


def main() -> None:
    request = Request.from_json(json.loads(Path(sys.argv[1]).read_text()))
    gmsh.initialize(readConfigFiles=False, interruptible=False)  # those files are scripts too
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        cells.generate(solids := build(request), request)
        record, arrays = extract(solids)
    except Unmeshable as error:
        record, arrays = {"error": error.args}, {}
    np.savez(sys.argv[2], record=json.dumps(record), allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
