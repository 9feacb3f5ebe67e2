"""Draws one field of a Solution, with its actuators, regions, sensors and active bounds."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from alfire.discretisation.discretisation import FIELDS
from alfire.discretisation.points import vertex_points
from alfire.outputs.raster import Raster, rasterise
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
NUMBERED = 30  # actuators


class View:
    """What pictures need of a Solution. Making one is collective; drawing from it is not."""

    def __init__(self, solution: Solution) -> None:
        self.solution, comm, self.actuators = solution, solution.mesh.comm, solution.actuators
        functions = {name: getattr(solution, name) for name in FIELDS} | {"active": solution.sets["state_active"]}
        functions |= {name: f for name, f in solution._control_data.items() if name in REGIONS}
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
        self.wall: Array | None = None
        if solution.on_boundary and not thin:
            on = solution._control_data["weight"].dat.data_ro > 0
            self.wall = np.concatenate(comm.allgather(np.column_stack([points, solution.control.dat.data_ro])[on]))
        on = solution.multiplier.dat.data_ro != 0
        # A bound that acts at a few vertices would be lost among the pixels.
        few = comm.allreduce(int(on.sum())) <= 200
        self.touches = np.concatenate(comm.allgather(points[on & few]))

    def key(self) -> str:
        words = [REGIONS[name][3] for name in self.regions] if self.dimension > 1 else []
        words += ["red: a state bound acts"] * bool(self.ranges["active"][1])
        return "; ".join(words + ["triangles: sensors"] * bool(self.solution.sensors))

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
        return {"cmap": "coolwarm", "norm": CenteredNorm(0, max(-low, high) or 1)}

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
        bar = figure.colorbar(image, ax=axes, shrink=0.8, pad=0.15 if axes.name == "3d" else 0.05)
        bar.formatter.set_powerlimits((-2, 5))
        bar.formatter.set_useOffset(False)
        bar.ax.yaxis.set_offset_position("left")
        return axes

    def _annotate(self, axes: Any, raster: Raster, name: str, cut: tuple[int, float] | None) -> None:
        def shown(points: Any) -> Array:
            return np.reshape(points, (-1, self.dimension))[:, raster.axes].T

        ink, halo = "white" if name == "state" else "0.25", [withStroke(linewidth=2, foreground="white")]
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
        if name != "control":
            return
        off = [device.centre for device in self.solution.devices if not device.strength]
        axes.plot(*shown(off), "o", color="none", markeredgecolor="0.5", markersize=3)
        for device in self.solution.devices:
            if device.strength and device.radius:
                axes.add_patch(Circle(shown(device.centre).ravel(), device.radius, fill=False, linewidth=0.7))
        for number, actuator in enumerate(self.actuators[:NUMBERED], 1):
            spot = shown(actuator.place).ravel()
            axes.plot(*spot, "o", color="darkred" if actuator.sign > 0 else "navy", markersize=3, clip_on=False)
            axes.annotate(
                str(number),
                spot,
                (3, 3),
                textcoords="offset points",
                fontsize=8,
                path_effects=halo,
                annotation_clip=False,
            )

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
                    str(number), (actuator.place[0], 0), (0, 4), textcoords="offset points", fontsize=8, ha="center"
                )
        if name == "state":
            sensors = np.ravel(self.solution.sensors)
            axes.plot(x, np.where(raster.images["active"] > 0.25, values, np.nan), ".", color=ACTIVE, markersize=3)
            axes.plot(sensors, np.interp(sensors, x, values), "^", color="white", markeredgecolor="black")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_xlabel("x")
