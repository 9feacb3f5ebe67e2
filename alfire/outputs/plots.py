"""`solution.png` and `convergence.png`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, PowerNorm
from matplotlib.figure import Figure

from alfire.discretisation.discretisation import FIELDS
from alfire.discretisation.vertices import vertex_points
from alfire.outputs.raster import Raster, rasterise
from alfire.outputs.refinement import MeshView, draw_levels
from alfire.result.solution import Solution
from alfire.support.parallel import Array, bounding_box, on_root

MARKERS = {"successful": ("s", "tab:green"), "intermediate": ("^", "tab:orange"), "rejected": ("x", "tab:red")}
ACTIVE = "tab:red"
SIGNED = "coolwarm"


class View:
    """What pictures need of a Solution. Making one is collective; drawing from it is not."""

    def __init__(self, solution: Solution) -> None:
        self.solution, comm = solution, solution.mesh.comm
        functions = {name: getattr(solution, name) for name in FIELDS} | {"active": solution.sets["state_active"]}
        points = vertex_points(solution.mesh)
        self.dimension = points.shape[1]
        self.ranges = {name: bounding_box(comm, f.dat.data_ro[:, None])[0] for name, f in functions.items()}
        self.cuts: list[Any] = [None]
        if self.dimension == 3:
            # Through the strongest actuator. A control on the boundary gets a picture of its own.
            centre = bounding_box(comm, points).mean(axis=1)
            self.cuts = list(
                enumerate(solution.actuators[0].centre if solution.actuators and not solution.on_boundary else centre)
            )
        self.rasters = [rasterise(functions, cut) for cut in self.cuts]
        self.wall: Array | None = None
        if solution.on_boundary:
            on = solution._control_data["weight"].dat.data_ro > 0
            self.wall = np.concatenate(comm.allgather(np.column_stack([points, solution.control.dat.data_ro])[on]))

    def draw(self, figure: Figure, place: tuple[int, int, int], name: str, cut: int = -1) -> Any:
        """Draw a field into a subplot, and return its axes."""
        raster = self.rasters[cut]
        wall = self.wall if name == "control" else None
        axes = figure.add_subplot(*place, projection="3d" if wall is not None and self.dimension == 3 else None)
        active = name == "state" and bool(np.any(raster.images["active"] > 0.25))
        title = name + (
            f" at {'xyz'[self.cuts[cut][0]]} = {self.cuts[cut][1]:.3g}" if self.cuts[cut] and wall is None else ""
        )
        axes.set_title(title + ", red: bound active" * active, fontsize=10)
        if self.dimension == 1:
            _draw_line(axes, raster, name, wall, active)
            return axes
        low, high = self.ranges[name]
        style: dict[str, Any] = {"cmap": SIGNED, "norm": CenteredNorm(0, max(-low, high) or 1)}
        if name == "state":
            style = {"cmap": "viridis", "vmin": low, "vmax": high}
        elif name == "multiplier" and low >= 0:
            style = {"cmap": "magma_r", "norm": PowerNorm(0.4, 0, high or 1)}  # it has sharp peaks
        if wall is None:
            image = axes.imshow(
                raster.images[name].T, origin="lower", extent=raster.extent.ravel(), interpolation="nearest", **style
            )
        else:
            if self.dimension == 3:
                axes.view_init(25, -60 + 120 * cut)
                axes.set_box_aspect(np.maximum(np.ptp(wall[:, :3], axis=0), 0.2 * np.ptp(wall[:, :3], axis=0).max()))
            else:
                axes.imshow(
                    0 * raster.images[name].T,
                    origin="lower",
                    extent=raster.extent.ravel(),
                    cmap="Greys",
                    vmin=-0.1,
                    vmax=1,
                )
                axes.set_frame_on(False)
            image = axes.scatter(*wall[:, :-1].T, c=wall[:, -1], s=22, linewidths=0, clip_on=False, **style)
        if active:
            mask = np.where(raster.images["active"].T > 0.25, 1.0, np.nan)
            axes.imshow(mask, origin="lower", extent=raster.extent.ravel(), cmap="autumn", vmin=1, vmax=2, alpha=0.65)
        if axes.name != "3d":
            axes.set(xlabel="xyz"[raster.axes[0]], ylabel="xyz"[raster.axes[1]])
            axes.locator_params(nbins=4)
        bar = figure.colorbar(image, ax=axes, shrink=0.8, pad=0.15 if axes.name == "3d" else 0.07)
        bar.formatter.set_powerlimits((-2, 4))
        bar.ax.yaxis.set_offset_position("left")
        return axes


def _draw_line(axes: Any, raster: Raster, name: str, wall: Array | None, active: bool) -> None:
    values = raster.images[name]
    x = np.linspace(*raster.extent[0], 2 * len(values) + 1)[1::2]
    if wall is not None:
        axes.stem(*wall.T)
    else:
        axes.plot(x, values, color="black", linewidth=1)
    if name == "control" and wall is None:
        axes.fill_between(x, np.maximum(values, 0), color="tab:red", alpha=0.4, linewidth=0)
        axes.fill_between(x, np.minimum(values, 0), color="tab:blue", alpha=0.4, linewidth=0)
    if active:
        axes.plot(x, np.where(raster.images["active"] > 0.25, values, np.nan), ".", color=ACTIVE, markersize=3)
    axes.set_xlabel("x")


def new_figure(rows: int, columns: int, height: float = 3.6) -> Figure:
    """Margins are fixed: a layout engine would draw everything twice."""
    figure = Figure(figsize=(4.7 * columns, height * rows + 0.5), dpi=100)
    side, top = 0.8 / figure.get_figwidth(), 0.75 / figure.get_figheight()
    figure.subplots_adjust(left=side, right=1 - side / 2, bottom=0.7 * top, top=1 - top, wspace=0.3, hspace=0.34)
    return figure


def headline(solution: Solution) -> str:
    status = "" if solution.status == "converged" else solution.status.replace("_", " ").upper() + ": "
    return f"{status}objective {solution.objective:.7g}, beta {solution.beta:g}"


def solution_figure(view: View) -> Figure:
    rows, columns = (3, 4) if view.dimension == 3 else (2, 2)
    figure = new_figure(rows, columns)
    for cut in range(len(view.cuts)):
        for index, name in enumerate(FIELDS):
            view.draw(figure, (rows, columns, 4 * cut + index + 1), name, cut)
    figure.suptitle(headline(view.solution))
    return figure


def convergence_figure(solution: Solution, mesh: MeshView | None = None) -> Figure:
    figure = new_figure(1 if mesh is None else 2, 2)
    residuals, parameters, *more = figure.subplots(1 if mesh is None else 2, 2).flat
    if mesh is not None:
        draw_levels(more[0], solution.levels)
        mesh.draw(more[1])
    history = solution.history
    steps = [step.step for step in history]

    def powers(name: str) -> Array:
        """Exponents on a plain axis: a logarithmic one takes longer to label than a small problem to solve."""
        values = np.array([getattr(step, name) for step in history], float)
        return np.log10(np.where(values > 0, values, np.nan))

    residuals.plot(steps, powers("kkt_residual"), color="grey", linewidth=1)
    for kind, (marker, colour) in MARKERS.items():
        if chosen := [i for i, step in enumerate(history) if step.kind == kind]:
            residuals.plot(
                np.take(steps, chosen),
                powers("kkt_residual")[chosen],
                marker,
                color=colour,
                label=f"KKT residual, {kind}",
            )
    residuals.plot(steps, powers("state_violation"), ".-", color="tab:blue", label="state violation")
    parameters.plot(steps, powers("alpha"), ".-", label="alpha")
    parameters.plot(steps, powers("rho"), ".-", label="rho")
    for axes in (residuals, parameters):
        axes.set(xlabel="outer step", xlim=(0, len(steps) + 1), ylim=np.add(axes.get_ylim(), (-0.7, 0.7)))
        axes.locator_params(integer=True, nbins=6)
        axes.yaxis.set_major_formatter(lambda value, _: f"1e{value:g}")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    counts = f"{solution.interior_steps} interior and {solution.newton_steps} Newton steps"
    figure.suptitle(f"{headline(solution)}; {counts}")
    return figure


def write_plots(solution: Solution, folder: Path) -> None:
    view, mesh = View(solution), MeshView(solution.mesh) if len(solution.levels) > 1 else None
    on_root(solution.mesh.comm, lambda: solution_figure(view).savefig(folder / "solution.png"))
    on_root(solution.mesh.comm, lambda: convergence_figure(solution, mesh).savefig(folder / "convergence.png"))


def sweep_figures(views: list[View]) -> dict[str, Figure]:
    """A panel of the controls, and the tracking error against the actuated size."""
    columns = min(len(views), 2 if len(views) == 4 else 3)
    rows = -(-len(views) // columns)
    panel, curve = new_figure(rows, columns), new_figure(1, 1, 4.0)
    axes, points = curve.subplots(), []
    for index, view in enumerate(views):
        view.draw(panel, (rows, columns, index + 1), "control").set_title(headline(view.solution), fontsize=10)
        solution = view.solution
        if solution.status == "converged":
            points.append((solution.beta, sum(piece.size for piece in solution.actuators), solution.tracking_error))
    for beta, *point in points:
        axes.annotate(f" beta {beta:g}", point, fontsize=8, va="bottom")
    axes.plot(*np.reshape(sorted(points), (-1, 3))[:, 1:].T, "o-")
    axes.set(xlabel="actuated area", ylabel="tracking error, L2 norm", xmargin=0.2)
    axes.grid(alpha=0.3)
    return {"controls.png": panel, "tradeoff.png": curve}
