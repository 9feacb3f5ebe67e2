"""Draws one field of a Solution, with its actuators, regions, sensors and active bounds."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from alfire.discretisation.formulation import FIELDS
from alfire.mesh.vertices import vertex_points
from alfire.outputs.raster import Raster, rasterise
from alfire.outputs.solid import Solid
from alfire.result.actuators import Actuator
from alfire.result.solution import Solution
from alfire.support.parallel import Array, bounding_box

ACTIVE = "tab:red"
# For each region: the panel that outlines it, the level of its share there, its line, and the words for that.
REGIONS = {
    "acting": (("control",), 0.5, "solid", "solid line: control region"),
    "observed": (("control", "state"), 0.5, "dashed", "dashed: target's region"),
    "bounded": (("control", "state", "multiplier"), 0.99, "dotted", "dotted: region of the state bounds"),
}
THIN = 0.05  # a side shorter than this share of the longest is not worth a slice across it
LONG = 8.0  # a picture longer than this is stretched to fill its panel
NUMBERED, LONGEST_NAME = 30, 24  # of the actuators, and the letters of one
LIGHT = np.array([0.35, -0.55, 0.76])  # the direction from which a part is lit
LABEL: dict[str, Any] = {
    "fontsize": 8,
    "parse_math": False,
    "path_effects": [withStroke(linewidth=2, foreground="white")],
}


class View:
    """What pictures need of a Solution. Making one is collective; drawing from it is not."""

    def __init__(self, solution: Solution) -> None:
        self.solution, comm, self.actuators = solution, solution.mesh.comm, solution.actuators
        functions = {name: getattr(solution, name) for name in FIELDS} | {"active": solution.sets["state_active"]}
        functions |= {name: f for name, f in solution.internal.control_data.items() if name in REGIONS}
        points = vertex_points(solution.mesh)
        self.dimension, box = points.shape[1], bounding_box(comm, points)
        self.ranges = {name: bounding_box(comm, f.dat.data_ro[:, None])[0] for name, f in functions.items()}
        self.regions = [
            name for name in REGIONS if name in functions and self.ranges[name][0] < 0.5 < self.ranges[name][1]
        ]
        self.regions = [name for name in self.regions if name != "acting" or not solution.on_boundary]
        sides, thin = np.ptp(box, axis=1), False
        self.cuts: list[Any] = [None]
        if self.dimension == 3:
            # Through the strongest actuator, and only along a thin part. A control on the walls gets its own picture.
            thin = np.sum(sides < THIN * sides.max()) == 1
            through = (
                self.actuators[0].place if self.actuators and (thin or not solution.on_boundary) else box.mean(axis=1)
            )
            inside = np.clip(through, box[:, 0] + 1e-6 * sides, box[:, 1] - 1e-6 * sides)
            self.cuts = [(axis, inside[axis]) for axis in ([int(sides.argmin())] if thin else range(3))]
        self.rasters = [rasterise(functions, cut) for cut in self.cuts]
        self.solid = Solid.of(solution) if self.dimension == 3 else None
        self.binding = [limit for limit in solution.limits if limit.at is not None and limit.price > 0][:NUMBERED]
        self.wall: Array | None = None
        if solution.on_boundary and not thin:
            on = solution.internal.control_data["weight"].dat.data_ro > 0
            self.wall = np.concatenate(comm.allgather(np.column_stack([points, solution.control.dat.data_ro])[on]))
        on = solution.multiplier.dat.data_ro != 0
        # A bound that acts at a few vertices would be lost among the pixels.
        few = comm.allreduce(int(on.sum())) <= 200
        self.touches = np.concatenate(comm.allgather(points[on & few]))

    def key(self) -> str:
        words = [REGIONS[name][3] for name in self.regions] if self.dimension > 1 else []
        words += ["red: a state bound acts"] * bool(self.ranges["active"][1])
        words += ["crosses: a limit binds"] * bool(self.binding)
        return "; ".join(words + ["triangles: sensors"] * bool(self.solution.sensors))

    @property
    def ratio(self) -> float:
        """Of a panel's height to its width."""
        if self.dimension == 1:
            return 0.55
        return max(float(np.clip(np.divide(*np.ptp(own.extent, axis=1)[::-1]), 1 / LONG, 1.3)) for own in self.rasters)

    def draw_part(self, figure: Figure, place: tuple[int, int, int], name: str) -> None:
        """From outside, with the quarter at the strongest actuator cut away, unless the control is on the walls."""
        assert self.solid is not None
        solid, style, axes = (
            self.solid,
            self._style(name),
            figure.add_subplot(*place, projection="3d", computed_zorder=False),
        )
        middles, heights = solid.points[solid.cells].mean(axis=1), dict(self.cuts)
        away = len(heights) == 3 and self.wall is None and (middles[:, 1] < heights[1]) & (middles[:, 0] > heights[0])
        faces = solid.faces(~np.broadcast_to(away, len(middles)))
        corners, colours = solid.points[faces], ScalarMappable(**style)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = 0.62 + 0.38 * np.abs(normals @ LIGHT) / (np.linalg.norm(normals, axis=1) + 1e-300)
        shaded = colours.to_rgba(solid.fields[name][faces].mean(axis=1))[:, :3] * np.minimum(light, 1)[:, None]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=shaded, edgecolors=shaded, linewidths=0.2))
        low, high = solid.points.min(axis=0), solid.points.max(axis=0)
        axes.set(**{f"{x}lim": (a, b) for x, a, b in zip("xyz", low, high)}, **{f"{x}label": x for x in "xyz"})
        axes.set_box_aspect(np.maximum(high - low, 0.03 * (high - low).max()), zoom=0.98)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7, pad=0)
        axes.set_title(f"{name} on the part", fontsize=10)
        for number, actuator in enumerate(self.actuators[:NUMBERED] if name == "control" else (), 1):
            axes.plot(*actuator.place, "o", color="darkred" if actuator.sign > 0 else "navy", markersize=3, zorder=5)
            axes.text(*actuator.place, f" {_label(number, actuator)}", zorder=6, **LABEL)
        figure.colorbar(colours, ax=axes, shrink=0.6, pad=0.12)

    def _style(self, name: str) -> dict[str, Any]:
        low, high = self.ranges[name]
        if name == "state":
            return {"cmap": "viridis", "norm": Normalize(low, high)}
        if name == "multiplier" and low >= 0:
            return {"cmap": "magma_r", "norm": PowerNorm(0.4, 0, high or 1)}  # it has sharp peaks
        if name == "control" and not low < 0 < high:
            return (
                {"cmap": "Blues_r", "norm": Normalize(low, 0)}
                if low < 0
                else {"cmap": "Reds", "norm": Normalize(0, high or 1)}
            )
        return {"cmap": "RdBu_r", "norm": CenteredNorm(0, max(-low, high) or 1)}

    def draw(self, figure: Figure, place: tuple[int, int, int], name: str, cut: int = -1) -> Any:
        """Draw a field into a subplot, and return its axes."""
        raster, wall = self.rasters[cut], self.wall if name == "control" else None
        axes = figure.add_subplot(*place, projection="3d" if wall is not None and self.dimension == 3 else None)
        plane = ""
        if self.cuts[cut] and wall is None:
            axis, height = self.cuts[cut]
            plane = f" at {'xyz'[axis]} = {round(height, 5 - int(np.log10(np.ptp(raster.extent)))) + 0.0:.3g}"
        axes.set_title(name + plane, fontsize=10)
        if self.dimension == 1:
            self._draw_line(axes, raster, name, wall)
            return axes
        style, frame = self._style(name), {"origin": "lower", "extent": raster.extent.ravel()}
        if axes.name == "3d":
            assert wall is not None
            axes.view_init(25, -60 + 120 * cut)
            axes.set_box_aspect(np.maximum(np.ptp(wall[:, :3], axis=0), 0.2 * np.ptp(wall[:, :3], axis=0).max()))
            image = axes.scatter(*wall[:, :-1].T, c=wall[:, -1], s=22, linewidths=0, **style)
        else:
            axes.set(facecolor="0.85", xlabel="xyz"[raster.axes[0]], ylabel="xyz"[raster.axes[1]])
            image = axes.imshow(raster.images[name].T * (wall is None), interpolation="nearest", **frame, **style)
            if wall is not None:
                axes.scatter(*wall[:, :-1].T, c=wall[:, -1], s=22, linewidths=0, clip_on=False, zorder=3, **style)
            if name == "state":
                mask = np.where(raster.images["active"].T > 0.25, 1.0, np.nan)
                axes.imshow(mask, cmap="autumn", vmin=1, vmax=2, alpha=0.65, **frame)
            self._annotate(axes, raster, name, self.cuts[cut])
            sides = np.ptp(raster.extent, axis=1)
            axes.set(
                xlim=raster.extent[0],
                ylim=raster.extent[1],
                aspect="auto" if sides.max() > LONG * sides.min() else "equal",
            )
            axes.locator_params(nbins=4)
        if axes.name == "3d":
            bar = figure.colorbar(image, ax=axes, shrink=0.8, pad=0.15)
        else:
            bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035 * min(1, 1.5 * self.ratio + 0.2), 1)))
        bar.formatter.set_powerlimits((-2, 5))
        bar.formatter.set_useOffset(False)
        bar.ax.yaxis.set_offset_position("left")
        return axes

    def _annotate(self, axes: Any, raster: Raster, name: str, cut: tuple[int, float] | None) -> None:
        def shown(points: Any) -> Array:
            return np.reshape(points, (-1, self.dimension))[:, raster.axes].T

        ink = "white" if name == "state" else "0.25"
        for region in self.regions:
            panels, level, line, _ = REGIONS[region]
            if name in panels and np.nanmin(raster.images[region]) < level < np.nanmax(raster.images[region]):
                look = {"colors": ink, "linestyles": line, "linewidths": 0.9}
                axes.contour(raster.images[region].T, [level], origin="lower", extent=raster.extent.ravel(), **look)
        if name == "state":
            near = self.touches if cut is None or len(self.cuts) == 1 else self.touches[:0]
            axes.plot(*shown(near), ".", color=ACTIVE, markersize=4, clip_on=False)
            axes.plot(
                *shown(self.solution.sensors), "^", color="white", markeredgecolor="black", markersize=6, clip_on=False
            )
            for limit in self.binding:
                _mark(axes, shown(limit.at).ravel(), limit.name, "X", ACTIVE, 7)
        if name != "control":
            return
        off = [device.centre for device in self.solution.devices if not device.strength]
        axes.plot(*shown(off), "o", color="none", markeredgecolor="0.5", markersize=3)
        for device in self.solution.devices:
            if device.strength and device.radius:
                axes.add_patch(Circle(shown(device.centre).ravel(), device.radius, fill=False, linewidth=0.7))
        for number, actuator in enumerate(self.actuators[:NUMBERED], 1):
            colour = "darkred" if actuator.sign > 0 else "navy"
            _mark(axes, shown(actuator.place).ravel(), _label(number, actuator), "o", colour, 3)

    def _draw_line(self, axes: Any, raster: Raster, name: str, wall: Array | None) -> None:
        values = raster.images[name]
        x = np.linspace(*raster.extent[0], 2 * len(values) + 1)[1::2]
        if wall is not None:
            axes.stem(*wall.T)
        else:
            axes.plot(x, values, color="black", linewidth=1)
        if name == "control":
            for part, colour in [(np.maximum(values, 0), "tab:red"), (np.minimum(values, 0), "tab:blue")] * (
                wall is None
            ):
                axes.fill_between(x, part, color=colour, alpha=0.4, linewidth=0)
            for number, actuator in enumerate(self.actuators[:NUMBERED], 1):
                axes.annotate(
                    _label(number, actuator),
                    (actuator.place[0], 0),
                    (0, 4),
                    textcoords="offset points",
                    ha="center",
                    **LABEL,
                )
        if name == "state":
            sensors = np.ravel(self.solution.sensors)
            axes.plot(x, np.where(raster.images["active"] > 0.25, values, np.nan), ".", color=ACTIVE, markersize=3)
            axes.plot(sensors, np.interp(sensors, x, values), "^", color="white", markeredgecolor="black")
            for limit in self.binding:
                _mark(axes, np.append(limit.at or [], np.interp(limit.at or [], x, values)), limit.name, "X", ACTIVE, 7)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_xlabel("x")


def _label(number: int, actuator: Actuator) -> str:
    """A device that was given no name has its own number."""
    return (actuator.name or str(number)).removeprefix("device ")[:LONGEST_NAME]


def _mark(axes: Any, spot: Array, text: str, marker: str, colour: str, size: float) -> None:
    """The text lies on the side that has more room."""
    axes.plot(
        *spot, marker, color=colour, markersize=size, markeredgecolor="white", markeredgewidth=size / 10, clip_on=False
    )
    side = -1 if spot[0] > np.dot(axes.get_xlim(), [0.25, 0.75]) else 1
    look = {"textcoords": "offset points", "annotation_clip": False, "ha": "left" if side > 0 else "right"}
    axes.annotate(text, spot, (4 * side, 4), **look, **LABEL)
