"""Builds the Matplotlib figures of a solution, its convergence history, a sweep, and a series of device counts."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from alfire.discretisation.formulation import FIELDS
from alfire.outputs.fit_plot import comparison_figure
from alfire.outputs.refinement import MeshView, draw_levels
from alfire.outputs.schedules import NARROW, schedule_figure
from alfire.outputs.view import PlotData
from alfire.result.solution import Solution
from alfire.support.parallel import Array, on_root
from alfire.support.wording import listed, with_unit

MARKERS = {"successful": ("s", "tab:green"), "intermediate": ("^", "tab:orange"), "rejected": ("x", "tab:red")}


WIDE_ASPECT_RATIO = 0.5  # a domain whose height is below this fraction of its width gets one panel per row


def new_figure(rows: int, columns: int, height: float = 3.6, width: float = 4.7) -> Figure:
    """Return an empty figure for a grid of panels, each `width` by `height` inches.

    The margins are fixed, because a layout engine would draw everything twice.
    """
    figure = Figure(figsize=(width * columns, height * rows + 0.5), dpi=100)
    total_width, total_height = figure.get_size_inches()
    gaps = {"wspace": 1.6 / (width - 1.6), "hspace": 0.85 / (height - 0.85)}
    figure.subplots_adjust(
        left=0.75 / total_width,
        right=1 - 0.85 / total_width,
        bottom=0.7 / total_height,
        top=1 - 0.65 / total_height,
        **gaps,
    )
    return figure


def fitted_figure(view: PlotData, panels: int, columns: int = 2) -> tuple[Figure, int, int]:
    """Return a figure whose panels have the domain's aspect ratio, with its numbers of rows and columns.

    A wide domain with one image per field gets a single column, whatever `columns` is.
    """
    columns, width = (
        (1, 8.4) if view.ratio < WIDE_ASPECT_RATIO and len(view.cuts) == 1 else (columns, 5.0 if columns < 4 else 4.2)
    )
    rows = -(-panels // columns)
    return new_figure(rows, columns, max((width - 1.6) * view.ratio, 0.9) + 0.85, width), rows, columns


def headline(solution: Solution) -> str:
    """Return a figure title with the objective and `beta`, or a fit's unknowns, and the status unless converged."""
    status = "" if solution.status == "converged" else solution.status.replace("_", " ").upper() + ": "
    if solution.parameters:
        return f"{status}the fit of {listed([parameter.name for parameter in solution.parameters])}"
    objective = with_unit(solution.objective, solution.wording.objective_unit, 7)
    if solution.total_yield is not None:
        return f"{status}yield {with_unit(solution.total_yield, solution.wording.objective_unit, 7)}"
    return f"{status}objective {objective}, beta {solution.beta:g}"


def solution_figure(view: PlotData) -> Figure:
    """Return the figure of the control, state, adjoint and multiplier, on each slice in 3D."""
    figure, rows, columns = fitted_figure(view, 4 * len(view.cuts), 4 if len(view.cuts) > 1 else 2)
    for cut in range(len(view.cuts)):
        for index, name in enumerate(FIELDS):
            view.draw(figure, (rows, columns, 4 * cut + index + 1), name, cut)
    return _add_title(figure, view)


def design_figure(view: PlotData, *, narrow: bool = False) -> Figure:
    """Return the figure of the control and the state. In 3D they are drawn on the surface of the domain.

    A `narrow` figure is for a phone: it has one column, and no title.
    """
    rows, columns = (2, 1) if narrow else (1, 2)
    if view.solid:
        figure = new_figure(rows, columns, *((3.2, NARROW) if narrow else (4.2, 5.4)))
        figure.subplots_adjust(left=0.02, right=0.98, bottom=0.06, top=0.9, wspace=0.05, hspace=0.2)
    elif narrow:
        figure = new_figure(rows, columns, max((NARROW - 1.6) * view.ratio, 0.9) + 0.85, NARROW)
    else:
        figure, rows, columns = fitted_figure(view, 2)
    for index, name in enumerate(("control", "state"), 1):
        (view.draw_part if view.solid else view.draw)(figure, (rows, columns, index), name)
    return figure if narrow else _add_title(figure, view, with_legend=not view.solid)


def _add_title(figure: Figure, view: PlotData, *, with_legend: bool = True) -> Figure:
    """Add the title and, if `with_legend`, the line that explains the markings. Return the figure."""
    solution = view.solution
    context = f"the case {solution.cases[0]!r}" if solution.cases else ""
    context = " ".join(filter(None, [context, f"at {solution.units.moment(solution.end)}" if solution.end else ""]))
    title = headline(solution) + f"; {context}, and the strongest control" * bool(context)
    figure.suptitle(title, y=1 - 0.08 / figure.get_figheight(), fontsize=11, parse_math=False)
    figure.text(0.5, 0.005, view.key() * with_legend, ha="center", va="bottom", fontsize=8)
    return figure


def convergence_figure(solution: Solution, mesh: MeshView | None = None) -> Figure:
    """Return the figure of the residuals and parameters by outer step. A `mesh` adds the refinement panels."""
    figure = new_figure(1 if mesh is None else 2, 2)
    residuals, parameters, *refinement_axes = figure.subplots(1 if mesh is None else 2, 2).flat
    if mesh is not None:
        draw_levels(refinement_axes[0], solution.levels)
        mesh.draw(refinement_axes[1])
    history = solution.history
    steps = [step.step for step in history]

    def log10_history(name: str) -> Array:
        """Return log10 of a history column. A log axis takes longer to label than a small problem to solve."""
        values = np.array([getattr(step, name) for step in history], float)
        return np.log10(np.where(values > 0, values, np.nan))

    residuals.plot(steps, log10_history("kkt_residual"), color="grey", linewidth=1)
    for kind, (marker, colour) in MARKERS.items():
        if indices := [i for i, step in enumerate(history) if step.kind == kind]:
            residuals.plot(
                np.take(steps, indices),
                log10_history("kkt_residual")[indices],
                marker,
                color=colour,
                label=f"KKT residual, {kind}",
            )
    residuals.plot(steps, log10_history("state_violation"), ".-", color="tab:blue", label="state violation")
    parameters.plot(steps, log10_history("alpha"), ".-", label="alpha")
    parameters.plot(steps, log10_history("rho"), ".-", label="rho")
    for axes in (residuals, parameters):
        axes.set(xlabel="outer step", xlim=(0, len(steps) + 1), ylim=np.add(axes.get_ylim(), (-0.7, 0.7)))
        axes.locator_params(integer=True, nbins=6)
        axes.yaxis.set_major_formatter(lambda value, _: f"1e{value:g}")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    counts = f"{solution.interior_steps} interior and {solution.newton_steps} Newton steps"
    figure.suptitle(f"{headline(solution)}; {counts}")
    return figure


def write_plots(solution: Solution, folder: Path) -> PlotData:
    """Write a solution's PNG files to `folder`, and return the `PlotData` that they were drawn from. Collective."""
    view = PlotData(solution)
    mesh = MeshView(solution.state.function_space()) if len(solution.levels) > 1 else None

    def write() -> None:
        design_figure(view).savefig(folder / "design.png")
        solution_figure(view).savefig(folder / "solution.png")
        convergence_figure(solution, mesh).savefig(folder / "convergence.png")
        if has_schedule(solution):
            schedule_figure(solution, headline(solution)).savefig(folder / "schedule.png")
        if solution.comparisons:
            comparison_figure(solution).savefig(folder / "fit.png")

    on_root(solution.mesh.comm, write)
    return view


def has_schedule(solution: Solution) -> bool:
    """Return True if the solution has time steps or load cases, and strengths or quantities to plot over them."""
    return bool((solution.times or solution.cases) and (solution.devices or solution.courses))


def sweep_figures(views: list[PlotData], values: list[str] | None = None) -> dict[str, Figure]:
    """Return a sweep's figures by file name: the controls, and the tracking error against the actuated area.

    The second figure shows only the solves that converged. `values` name the controls, in place of their `beta`.
    """
    columns = min(len(views), 2 if len(views) == 4 else 3)
    (controls, rows, columns), tradeoff = fitted_figure(views[0], len(views), columns), new_figure(1, 1, 4.0, 5.6)
    axes, points = tradeoff.subplots(), []
    for index, view in enumerate(views):
        solution = view.solution
        status = "" if solution.status == "converged" else f": {solution.status.replace('_', ' ').upper()}"
        title = headline(solution) if values is None else values[index] + status
        view.draw(controls, (rows, columns, index + 1), "control").set_title(title, fontsize=10)
        if solution.status == "converged":
            points.append(
                (solution.beta, sum(actuator.size for actuator in solution.actuators), solution.tracking_error)
            )
    for beta, *point in points:
        axes.annotate(f" beta {beta:g}", point, fontsize=8, va="bottom")
    axes.plot(*np.reshape(sorted(points), (-1, 3))[:, 1:].T, "o-")
    axes.set(xlabel="actuated area", ylabel="tracking error, L2 norm", xmargin=0.2)
    axes.grid(alpha=0.3)
    return {"controls.png": controls, "tradeoff.png": tradeoff}


def counts_figure(solutions: dict[int, Solution]) -> Figure:
    """Return the figure of the objective, and the lower bound over all layouts, against the number of devices."""
    figure = new_figure(1, 1, 4.0, 5.6)
    rows = [(count, s.objective, s.lower_bound) for count, s in sorted(solutions.items()) if s.status == "converged"]
    axes, (counts, objectives, bounds) = figure.subplots(), np.array(rows, float).reshape(-1, 3).T
    axes.plot(counts, objectives, "o-", label="the layout found")
    axes.plot(counts, bounds, ".--", color="grey", label="no layout is below")
    axes.set(xlabel="devices", ylabel="objective", xticks=counts)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
