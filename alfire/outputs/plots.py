"""`solution.png` and `convergence.png`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from alfire.discretisation.discretisation import FIELDS
from alfire.outputs.refinement import MeshView, draw_levels
from alfire.outputs.schedules import schedule_figure
from alfire.outputs.view import View
from alfire.result.solution import Solution
from alfire.support.parallel import Array, on_root

MARKERS = {"successful": ("s", "tab:green"), "intermediate": ("^", "tab:orange"), "rejected": ("x", "tab:red")}


def new_figure(rows: int, columns: int, height: float = 3.6) -> Figure:
    """Margins are fixed: a layout engine would draw everything twice."""
    figure = Figure(figsize=(4.7 * columns, height * rows + 0.5), dpi=100)
    side, top = 0.8 / figure.get_figwidth(), 0.75 / figure.get_figheight()
    figure.subplots_adjust(left=side, right=1 - side / 2, bottom=0.85 * top, top=1 - top, wspace=0.36, hspace=0.34)
    return figure


def headline(solution: Solution) -> str:
    status = "" if solution.status == "converged" else solution.status.replace("_", " ").upper() + ": "
    return f"{status}objective {solution.objective:.7g}, beta {solution.beta:g}"


def solution_figure(view: View) -> Figure:
    rows, columns = (3, 4) if len(view.cuts) > 1 else (2, 2)
    figure = new_figure(rows, columns)
    for cut in range(len(view.cuts)):
        for index, name in enumerate(FIELDS):
            view.draw(figure, (rows, columns, 4 * cut + index + 1), name, cut)
    solution = view.solution
    where = f"the case {solution.cases[0]!r}" if solution.cases else ""
    where = " ".join(filter(None, [where, f"at t = {solution.end:.5g}" if solution.end else ""]))
    figure.suptitle(headline(solution) + f"; {where}, and the strongest control" * bool(where), parse_math=False)
    figure.text(0.5, 0.005, view.key(), ha="center", va="bottom", fontsize=8)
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
    if has_schedule(solution):
        on_root(
            solution.mesh.comm, lambda: schedule_figure(solution, headline(solution)).savefig(folder / "schedule.png")
        )


def has_schedule(solution: Solution) -> bool:
    return bool((solution.times or solution.cases) and (solution.devices or solution.courses))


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


def counts_figure(solutions: dict[int, Solution]) -> Figure:
    """The objective of each count of devices, over the bound for all its layouts."""
    figure = new_figure(1, 1, 4.0)
    rows = [(count, s.objective, s.lower_bound) for count, s in sorted(solutions.items()) if s.status == "converged"]
    axes, (counts, objectives, bounds) = figure.subplots(), np.array(rows, float).reshape(-1, 3).T
    axes.plot(counts, objectives, "o-", label="the layout found")
    axes.plot(counts, bounds, ".--", color="grey", label="no layout is below")
    axes.set(xlabel="devices", ylabel="objective", xticks=counts)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
