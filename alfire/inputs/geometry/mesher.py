"""The process that runs Gmsh: `python -m alfire.inputs.geometry.mesher REQUEST.json RESULT.npz`.

The result's array "record" is JSON. It has either an "error", with its key, or the names of the regions and walls.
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
from alfire.inputs.geometry.solids import Solids, build

DIVISIONS = 4  # a surface is sampled at so many steps along each edge; a circle of 12 edges is then right to 1e-7
MAX_CORRECTION = 0.05  # a projection that moves a point by more than this fraction of its facet has failed
EDGES = [(0, 1), (1, 2), (2, 0)]  # the corners of the mid-edge nodes of a quadratic line or triangle, in Gmsh's order


class Nodes:
    """The nodes of Gmsh's mesh, with their coordinates in `points`."""

    def __init__(self) -> None:
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        self.points, self._index = coordinates.reshape(-1, 3), np.zeros(int(tags.max()) + 1, int)
        self._index[tags] = np.arange(len(tags))

    def of(self, dimension: int, tags: list[int]) -> np.ndarray:
        """Return the nodes of each element of the entities with these tags, as indices into `points`."""
        blocks = [gmsh.model.mesh.getElements(dimension, tag)[1:] for tag in tags]
        rows = [nodes[0].reshape(len(elements[0]), -1) for elements, nodes in blocks if elements]
        return self._index[np.concatenate(rows)] if rows else np.zeros((0, dimension + 1), int)


def true_surfaces(nodes: Nodes, dimension: int) -> np.ndarray:
    """Return the `points` and the `corrections` of a `Drawing`. Those on curves come first."""
    found = [np.zeros((2, 0, 3))]
    for entity in (entity for lower in range(1, dimension) for entity in gmsh.model.getEntities(lower)):
        if gmsh.model.getType(*entity) in ("Line", "Plane") or not len(elements := nodes.of(entity[0], [entity[1]])):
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
        corrections[np.linalg.norm(corrections, axis=2) > MAX_CORRECTION * sizes] = 0.0
        found.append(np.reshape([weights @ positions[:, :count], corrections], (2, -1, 3)))
    return np.concatenate(found, axis=1)


def extract(solids: Solids) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the record and the arrays of the mesh."""
    nodes, dimension = Nodes(), solids.dimension
    arrays = {"points": nodes.points / solids.scale, "lattice": true_surfaces(nodes, dimension) / solids.scale}
    for number, (_, tags) in enumerate(solids.regions, 1):
        arrays[f"region {number}"] = nodes.of(dimension, tags)
    for number, tags in enumerate(solids.walls.values(), 1):
        arrays[f"wall {number}"] = nodes.of(dimension - 1, tags)
    centres = [arrays["points"][nodes.of(dimension - 1, tags)[:, :dimension]].mean(axis=1) for tags in solids.faces]
    arrays |= {"centres": np.vstack(centres), "faces": np.repeat(np.arange(len(centres)), list(map(len, centres)))}
    names = {"regions": [name for name, _ in solids.regions], "walls": list(solids.walls)}
    return names | {"dimension": dimension, "divisions": DIVISIONS, "notices": solids.notices}, arrays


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
