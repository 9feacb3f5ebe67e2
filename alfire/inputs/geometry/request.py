"""What the mesher is asked for. A request is plain data, which identifies its mesh."""

from dataclasses import dataclass
from typing import Any

FORMATS = {".step": "step", ".stp": "step", ".brep": "brep"}  # Gmsh's name for the format of each file extension


@dataclass(frozen=True)
class Shape:
    """A solid of 1, 2 or 3 dimensions.

    Attributes:
        key: how messages refer to it.
        kind: "box", "ball", "cylinder" or "polygon".
        points: two opposite corners of a box, the centre of a ball, the ends of an axis, or a polygon's vertices.
        radius: that of a ball or a cylinder.
        name: the name of its region, or of its wall if it is a hole.
        is_hole: whether it is cut away.
    """

    key: str
    kind: str
    points: list[list[float]]
    radius: float = 0.0
    name: str = ""
    is_hole: bool = False

    @property
    def dimension(self) -> int:
        return len(self.points[0])


@dataclass(frozen=True)
class Request:
    """A drawing, and how finely it is to be meshed.

    Attributes:
        file: the path of a STEP or BREP file, or "".
        bodies: the solids that are added to the file's, or cut from them, in order.
        devices: shapes whose surfaces the cells follow, but which make no region.
        size: the greatest size of a cell, or None for the default.
        refine: how often all sizes are halved.
        degree: that of the elements, on which the default sizes depend.
        metres: the length of the unit of all these lengths, to which a STEP file's are converted.
    """

    file: str
    bodies: list[Shape]
    devices: list[Shape]
    size: float | None
    refine: int
    degree: int
    metres: float = 1.0

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Request":
        """Return the request of which `dataclasses.asdict` gave `content`."""
        shapes: dict[str, Any] = {name: [Shape(**each) for each in content[name]] for name in ("bodies", "devices")}
        return cls(**content | shapes)


class Unmeshable(Exception):
    """The drawing cannot be meshed. The arguments are the key at fault, and the reason."""
