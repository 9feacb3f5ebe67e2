"""Draws one field of a Solution, with its actuators, regions, sensors and active bounds."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from alfire.discretisation.formulation import FIELDS
from alfire.outputs.cells import node_points
from alfire.outputs.raster import Raster, rasterise
from alfire.outputs.solid import DisplayMesh
from alfire.result.actuators import Actuator
from alfire.result.solution import LIMITED, Solution
from alfire.statement.dimensions import LENGTH, READING
from alfire.support.parallel import Array, bounding_box

ACTIVE_COLOUR = "tab:red"
ACTIVE_THRESHOLD = 0.25  # a pixel is marked where the interpolated indicator of the active set exceeds this
MAX_CONTACT_POINTS = 200  # an active set of at most this many nodes gets markers, or it would be lost in the pixels
SLICE_DEPTH = 0.01  # a point lies on a slice if it is within this fraction of the longest side
SLICE_INSET = 1e-6  # slices stay inside the bounding box by this fraction of its side
# For each region: the panels that outline it, the contour level of its nodal fraction, the line style, the legend text.
# The keys and the fractions are those of `Internal.control_data` in `result/solution.py`.
REGIONS = {
    "acting": (("control",), 0.5, "solid", "solid line: control region"),
    "observed": (("control", "state"), 0.5, "dashed", "dashed: target's region"),
    "bounded": (("control", "state", "multiplier"), 0.99, "dotted", "dotted: region of the state bounds"),
}
THIN_RATIO = 0.05  # a 3D domain with one side below this fraction of the longest gets only the slice normal to it
MAX_ASPECT_RATIO = 8.0  # an image with a larger ratio of its sides is stretched to fill its panel
MAX_LABELS, MAX_LABEL_LENGTH = 30, 24  # limits on labelled actuators or limits, and on a label
LIGHT_DIRECTION = np.array([0.35, -0.55, 0.76])  # the direction from which a 3D domain is lit
LABEL_STYLE: dict[str, Any] = {
    "fontsize": 8,
    "parse_math": False,
    "path_effects": [withStroke(linewidth=2, foreground="white")],
}


class PlotData:
    """The data for plotting a Solution, gathered on every rank. Construction is collective, but drawing is not.

    Attributes:
        ranges: the minimum and maximum of each field, by name.
        regions: the keys of `REGIONS` that are outlined.
        cuts: the `(axis, coordinate)` of each slice in 3D, else `[None]`.
        rasters: the sampled fields, for each of the `cuts`.
        solid: the display mesh in 3D, else None.
        marked_limits: the limits that bind or are broken, and have a location.
        boundary_control: a row of coordinates and control value for each node of a boundary control, or None if the
            control is drawn as an image.
        contact_points: the nodes with a nonzero multiplier, or none if there are too many to mark.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, comm, self.actuators = solution, solution.mesh.comm, solution.actuators
        functions = {name: getattr(solution, name) for name in FIELDS} | {"active": solution.sets["state_active"]}
        functions |= {name: f for name, f in solution.internal.control_data.items() if name in REGIONS}
        space = solution.state.function_space()
        points = node_points(space)[: space.dof_dset.size]
        self.dimension, box = points.shape[1], bounding_box(comm, points)
        self.ranges = {name: bounding_box(comm, f.dat.data_ro[:, None])[0] for name, f in functions.items()}
        self.regions = [
            name for name in REGIONS if name in functions and self.ranges[name][0] < 0.5 < self.ranges[name][1]
        ]
        self.regions = [name for name in self.regions if name != "acting" or not solution.on_boundary]
        sides, thin = np.ptp(box, axis=1), False
        self.cuts: list[Any] = [None]
        if self.dimension == 3:
            # Slice through the strongest actuator. A thin domain gets one slice, in its plane. On any other domain, a
            # boundary control is drawn separately, so the slices pass through the centre.
            thin = np.sum(sides < THIN_RATIO * sides.max()) == 1
            slice_point = (
                self.actuators[0].place if self.actuators and (thin or not solution.on_boundary) else box.mean(axis=1)
            )
            inside = np.clip(slice_point, box[:, 0] + SLICE_INSET * sides, box[:, 1] - SLICE_INSET * sides)
            self.cuts = [(axis, inside[axis]) for axis in ([int(sides.argmin())] if thin else range(3))]
        self.rasters = [rasterise(functions, cut) for cut in self.cuts]
        if solution.degree > 1:
            self._reconcile_ranges()
        self.solid = DisplayMesh.of(solution) if self.dimension == 3 else None
        binding = [limit for limit in solution.limits if limit.price > 0 or not limit.is_kept]
        if (
            solution.state_limit
            and self.dimension == 3
            and (solution.state_limit.price or not solution.state_limit.is_kept)
        ):
            binding.append(replace(solution.state_limit, name=f"{solution.units.words.state} bound"))
        self.marked_limits = [limit for limit in binding if limit.at is not None][:MAX_LABELS]
        self._slice_depth = np.inf if thin else SLICE_DEPTH * sides.max()
        self.boundary_control: Array | None = None
        if solution.on_boundary and not thin:
            controlled = solution.internal.control_data["weight"].dat.data_ro > 0
            self.boundary_control = np.concatenate(
                comm.allgather(np.column_stack([points, solution.control.dat.data_ro])[controlled])
            )
        active = solution.multiplier.dat.data_ro != 0
        few = comm.allreduce(int(active.sum())) <= MAX_CONTACT_POINTS
        self.contact_points = np.concatenate(comm.allgather(points[active & few]))

    def _reconcile_ranges(self) -> None:
        """Make `ranges` and `rasters` agree where a quadratic field goes beyond its nodal values.

        The state and the adjoint do peak between nodes, so their ranges grow. The control and the multiplier are nodal
        densities, whose overshoots would show a sign that they do not have, so their images are clipped.
        """
        for images in (raster.images for raster in self.rasters):
            for name in ("state", "adjoint"):
                values = np.append(images[name], self.ranges[name])
                self.ranges[name] = np.array([np.nanmin(values), np.nanmax(values)])
            for name in ("control", "multiplier"):
                images[name] = np.clip(images[name], *self.ranges[name])

    def title(self, name: str) -> str:
        """Return a field's name in the problem's words, with its unit."""
        units, unit = self.solution.units, self.solution.wording.control_unit
        if name == "control" and unit:
            is_state = self.solution.wording.control_is_state
            return f"{name if is_state else f'{units.words.strength} density'} ({unit})"
        return units.heading(units.words.state, READING) if name == "state" else name.removeprefix(LIMITED)

    def _axis(self, axis: int) -> str:
        return self.solution.units.heading("xyz"[axis], LENGTH)

    def key(self) -> str:
        """Return the legend line that explains the outlines and markers."""
        entries = [REGIONS[name][3] for name in self.regions] if self.dimension > 1 else []
        entries += [f"red: {self.solution.units.state_bound} acts"] * bool(self.ranges["active"][1])
        entries += ["crosses: a limit binds or is broken"] * bool(self.marked_limits)
        return "; ".join(entries + ["triangles: sensors"] * bool(self.solution.sensors))

    @property
    def ratio(self) -> float:
        """The ratio of a panel's height to its width."""
        if self.dimension == 1:
            return 0.55
        return max(
            float(np.clip(np.divide(*np.ptp(raster.extent, axis=1)[::-1]), 1 / MAX_ASPECT_RATIO, 1.3))
            for raster in self.rasters
        )

    def draw_part(self, figure: Figure, subplot: tuple[int, int, int], name: str) -> None:
        """Draw the field `name` on the surface of a 3D domain, in the `subplot` (rows, columns, index).

        The quadrant at the strongest actuator is cut away, unless the control acts on the boundary or the domain is
        thin.
        """
        assert self.solid is not None
        solid, style, axes = (
            self.solid,
            self._style(name),
            figure.add_subplot(*subplot, projection="3d", computed_zorder=False),
        )
        centroids, cut_coordinates = solid.points[solid.cells].mean(axis=1), dict(self.cuts)
        removed = (
            len(cut_coordinates) == 3
            and self.boundary_control is None
            and (centroids[:, 1] < cut_coordinates[1]) & (centroids[:, 0] > cut_coordinates[0])
        )
        faces = solid.faces(~np.broadcast_to(removed, len(centroids)))
        corners, colours = solid.points[faces], ScalarMappable(**style)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = 0.62 + 0.38 * np.abs(normals @ LIGHT_DIRECTION) / (np.linalg.norm(normals, axis=1) + 1e-300)
        shaded = colours.to_rgba(solid.fields[name][faces].mean(axis=1))[:, :3] * np.minimum(light, 1)[:, None]
        axes.add_collection3d(Poly3DCollection(corners, facecolors=shaded, edgecolors=shaded, linewidths=0.2))
        low, high = solid.points.min(axis=0), solid.points.max(axis=0)
        axes.set(
            **{f"{x}lim": (a, b) for x, a, b in zip("xyz", low, high)},
            **{f"{x}label": self._axis(i) for i, x in enumerate("xyz")},
        )
        axes.set_box_aspect(np.maximum(high - low, 0.03 * (high - low).max()), zoom=0.98)
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7, pad=0)
        axes.set_title(self.title(name), fontsize=10)
        for number, actuator in enumerate(self.actuators[:MAX_LABELS] if name == "control" else (), 1):
            axes.plot(*actuator.place, "o", color="darkred" if actuator.sign > 0 else "navy", markersize=3, zorder=5)
            axes.text(*actuator.place, f" {actuator_label(number, actuator)}", zorder=6, **LABEL_STYLE)
        for limit in self.marked_limits if name == "state" else ():
            axes.plot(*limit.at or (), "X", color=ACTIVE_COLOUR, markeredgecolor="white", markersize=7, zorder=5)
            axes.text(*limit.at or (), f" {limit.name[:MAX_LABEL_LENGTH]}", zorder=6, **LABEL_STYLE)
        figure.colorbar(colours, ax=axes, shrink=0.6, pad=0.12)

    def _style(self, name: str) -> dict[str, Any]:
        """Return the colour map and its normalisation for the field `name`, as Matplotlib keywords."""
        low, high = self.ranges[name]
        if name == "state":
            return {"cmap": "viridis", "norm": Normalize(low, high)}
        if name == "multiplier" and low >= 0:
            return {"cmap": "magma_r", "norm": PowerNorm(0.4, 0, high or 1)}  # the multiplier has sharp peaks
        if name == "control" and not low < 0 < high:
            return (
                {"cmap": "Blues_r", "norm": Normalize(low, 0)}
                if low < 0
                else {"cmap": "Reds", "norm": Normalize(0, high or 1)}
            )
        return {"cmap": "RdBu_r", "norm": CenteredNorm(0, max(-low, high) or 1)}

    def draw(self, figure: Figure, subplot: tuple[int, int, int], name: str, cut: int = -1) -> Any:
        """Draw the field `name` in the `subplot` (rows, columns, index), and return the axes. `cut` indexes `cuts`."""
        raster, boundary_control = self.rasters[cut], self.boundary_control if name == "control" else None
        axes = figure.add_subplot(
            *subplot, projection="3d" if boundary_control is not None and self.dimension == 3 else None
        )
        plane = ""
        if self.cuts[cut] and boundary_control is None:
            axis, height = self.cuts[cut]
            plane = f" at {'xyz'[axis]} = {round(height, 5 - int(np.log10(np.ptp(raster.extent)))) + 0.0:.3g}"
        axes.set_title(self.title(name) + plane, fontsize=10)
        if self.dimension == 1:
            self._draw_line(axes, raster, name, boundary_control)
            return axes
        style, placement = self._style(name), {"origin": "lower", "extent": raster.extent.ravel()}
        if axes.name == "3d":
            assert boundary_control is not None
            axes.view_init(25, -60 + 120 * cut)
            axes.set_box_aspect(
                np.maximum(np.ptp(boundary_control[:, :3], axis=0), 0.2 * np.ptp(boundary_control[:, :3], axis=0).max())
            )
            image = axes.scatter(*boundary_control[:, :-1].T, c=boundary_control[:, -1], s=22, linewidths=0, **style)
        else:
            axes.set(facecolor="0.85", xlabel=self._axis(raster.axes[0]), ylabel=self._axis(raster.axes[1]))
            image = axes.imshow(
                raster.images[name].T * (boundary_control is None), interpolation="nearest", **placement, **style
            )
            if boundary_control is not None:
                axes.scatter(
                    *boundary_control[:, :-1].T,
                    c=boundary_control[:, -1],
                    s=22,
                    linewidths=0,
                    clip_on=False,
                    zorder=3,
                    **style,
                )
            if name == "state":
                mask = np.where(raster.images["active"].T > ACTIVE_THRESHOLD, 1.0, np.nan)
                axes.imshow(mask, cmap="autumn", vmin=1, vmax=2, alpha=0.65, **placement)
            self._annotate(axes, raster, name, self.cuts[cut])
            sides = np.ptp(raster.extent, axis=1)
            axes.set(
                xlim=raster.extent[0],
                ylim=raster.extent[1],
                aspect="auto" if sides.max() > MAX_ASPECT_RATIO * sides.min() else "equal",
            )
            axes.locator_params(nbins=4)
        if axes.name == "3d":
            colour_bar = figure.colorbar(image, ax=axes, shrink=0.8, pad=0.15)
        else:
            colour_bar = figure.colorbar(
                image, cax=axes.inset_axes((1.02, 0, 0.035 * min(1, 1.5 * self.ratio + 0.2), 1))
            )
        colour_bar.formatter.set_powerlimits((-2, 5))
        colour_bar.formatter.set_useOffset(False)
        colour_bar.ax.yaxis.set_offset_position("left")
        return axes

    def _annotate(self, axes: Any, raster: Raster, name: str, cut: tuple[int, float] | None) -> None:
        """Add the region outlines, and the markers of active bounds, sensors, devices and actuators, to an image."""

        def projected(points: Any) -> Array:
            return np.reshape(points, (-1, self.dimension))[:, raster.axes].T

        def is_cut(extent: Any) -> bool:
            """Return whether a shape with these ends along each axis lies on the slice."""
            return (
                cut is None or extent[cut[0]][0] - self._slice_depth <= cut[1] <= extent[cut[0]][1] + self._slice_depth
            )

        def on_slice(points: Any) -> list[Any]:
            return [point for point in points if is_cut(list(zip(point, point)))]

        outline_colour = "white" if name == "state" else "0.25"
        for region in self.regions:
            panels, level, line, _ = REGIONS[region]
            if name in panels and np.nanmin(raster.images[region]) < level < np.nanmax(raster.images[region]):
                line_style = {"colors": outline_colour, "linestyles": line, "linewidths": 0.9}
                axes.contour(
                    raster.images[region].T, [level], origin="lower", extent=raster.extent.ravel(), **line_style
                )
        if name == "state":
            contacts = on_slice(self.contact_points)
            axes.plot(*projected(contacts), ".", color=ACTIVE_COLOUR, markersize=4, clip_on=False)
            axes.plot(
                *projected(on_slice(self.solution.sensors)),
                "^",
                color="white",
                markeredgecolor="black",
                markersize=6,
                clip_on=False,
            )
            for limit in (limit for limit in self.marked_limits if on_slice([limit.at])):
                _mark(axes, projected(limit.at).ravel(), limit.name, "X", ACTIVE_COLOUR, 7)
        if name != "control":
            return
        devices = [device for device in self.solution.devices if is_cut(device.extent)]
        off_centres = [device.centre for device in devices if not device.strength]
        axes.plot(*projected(off_centres), "o", color="none", markeredgecolor="0.5", markersize=3)
        for device in devices:
            if device.strength and device.ends:
                axes.plot(*projected(device.ends), color="black", linewidth=0.7)
            elif device.strength and device.radius:
                axes.add_patch(Circle(projected(device.centre).ravel(), device.radius, fill=False, linewidth=0.7))
        for number, actuator in enumerate(self.actuators[:MAX_LABELS], 1):
            colour = "darkred" if actuator.sign > 0 else "navy"
            if is_cut(actuator.extent):
                _mark(axes, projected(actuator.place).ravel(), actuator_label(number, actuator), "o", colour, 3)

    def _draw_line(self, axes: Any, raster: Raster, name: str, boundary_control: Array | None) -> None:
        """Plot the field `name` of a 1D problem as a curve, or a boundary control as stems."""
        values = raster.images[name]
        x = np.linspace(*raster.extent[0], 2 * len(values) + 1)[1::2]
        if boundary_control is not None:
            axes.stem(*boundary_control.T)
        else:
            axes.plot(x, values, color="black", linewidth=1)
        if name == "control":
            for part, colour in [(np.maximum(values, 0), "tab:red"), (np.minimum(values, 0), "tab:blue")] * (
                boundary_control is None
            ):
                axes.fill_between(x, part, color=colour, alpha=0.4, linewidth=0)
            for number, actuator in enumerate(self.actuators[:MAX_LABELS], 1):
                axes.annotate(
                    actuator_label(number, actuator),
                    (actuator.place[0], 0),
                    (0, 4),
                    textcoords="offset points",
                    ha="center",
                    **LABEL_STYLE,
                )
        if name == "state":
            sensors = np.ravel(self.solution.sensors)
            axes.plot(
                x,
                np.where(raster.images["active"] > ACTIVE_THRESHOLD, values, np.nan),
                ".",
                color=ACTIVE_COLOUR,
                markersize=3,
            )
            axes.plot(sensors, np.interp(sensors, x, values), "^", color="white", markeredgecolor="black")
            for limit in self.marked_limits:
                _mark(
                    axes,
                    np.append(limit.at or [], np.interp(limit.at or [], x, values)),
                    limit.name,
                    "X",
                    ACTIVE_COLOUR,
                    7,
                )
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_xlabel(self._axis(0))


def actuator_label(number: int, actuator: Actuator) -> str:
    """Return an actuator's label: its name, or else `number`. An unnamed device is labelled with its device number."""
    return (actuator.name or str(number)).removeprefix("device ")[:MAX_LABEL_LENGTH]


def _mark(axes: Any, point: Array, text: str, marker: str, colour: str, size: float) -> None:
    """Draw a marker with a label to its right, or to its left in the rightmost quarter of the axes."""
    axes.plot(
        *point, marker, color=colour, markersize=size, markeredgecolor="white", markeredgewidth=size / 10, clip_on=False
    )
    side = -1 if point[0] > np.dot(axes.get_xlim(), [0.25, 0.75]) else 1
    placement = {"textcoords": "offset points", "annotation_clip": False, "ha": "left" if side > 0 else "right"}
    axes.annotate(text, point, (4 * side, 4), **placement, **LABEL_STYLE)
