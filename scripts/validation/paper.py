"""Reproduce the examples of Karl and Pörner's paper: their runs, tables and figures. See docs/paper.md."""

import argparse
import shutil
import sys
from typing import Any

import numpy as np

from scripts.report import ROOT, publish, solve, table
from scripts.validation import published

SIZES = {"interval": (1_000_000, 2000), "disk": (245, 12), "square": (400, 16)}
COMPARISON = ["Run", "", "Successful", "Intermediate", "Rejected", "Final alpha", "Final rho", "Mean inner steps"]
SCHEDULES = [
    "Run",
    "Objective, paper",
    "Objective, fast",
    "Difference",
    "Sum of gaps",
    "Systems, paper",
    "Systems, fast",
]


class Reproduction:
    """Runs, tables and figures go to results/paper. At full size the tables and figures also go to docs/."""

    def __init__(self, ranks: int, quick: bool, output: Any) -> None:
        self.ranks, self.quick = ranks, quick
        self.folder = output or ROOT / "results" / ("paper-quick" if quick else "paper")
        self.page = None if quick else ROOT / "docs" / "paper.md"
        self.figures: list[tuple[str, Any, list[str]]] = []

    def run(self, name: str, example: str, *options: object, resolution: int | None = None) -> dict[str, Any]:
        resolution = resolution or SIZES[example][self.quick]
        return solve(
            self.folder / name, "--example", example, "--resolution", resolution, "--resume", *options, ranks=self.ranks
        )

    def compare(self, title: str, example: str, runs: dict[str, tuple[published.Published, list[object]]]) -> None:
        """Both schedules for each of `runs`, and their tables."""
        counts, schedules = [], []
        for name, (theirs, options) in runs.items():
            paper, fast = (
                self.run(f"{name}-{kind}", example, "--schedule", kind, *options) for kind in ("paper", "fast")
            )
            steps = list(paper["steps"].values())
            inner = paper["newton_steps"] / sum(steps)
            rescue = f" and {paper['interior_steps'] / sum(steps):.1f} interior" if paper["interior_steps"] else ""
            counts.append([name, "published", *("not given" if x is None else x for x in vars(theirs).values())])
            counts.append(["", "alfire", *steps, paper["final_alpha"], paper["final_rho"], f"{inner:.2f}{rescue}"])
            difference, gaps = abs(paper["objective"] - fast["objective"]), abs(paper["gap"]) + abs(fast["gap"])
            objectives = [f"{run['objective']:.10g}" for run in (paper, fast)]
            schedules.append(
                [name, *objectives, f"{difference:.1e}", f"{gaps:.1e}", paper["linear_systems"], fast["linear_systems"]]
            )
        publish(title, f"{table(COMPARISON, counts)}\n{table(SCHEDULES, schedules)}", self.folder, self.page)

    def example1(self) -> None:
        self.compare("example1", "interval", {"interval": (published.EXAMPLE1, [])})
        self.figures += [
            ("example1_error", self.error_figure, ["interval-paper"]),
            ("example1_fields", fields_figure, ["interval-paper"]),
        ]

    def example2(self) -> None:
        runs = {f"disk-beta{beta:g}": (theirs, ["--beta", beta]) for beta, theirs in published.EXAMPLE2.items()}
        self.compare("example2", "disk", runs)  # type: ignore[arg-type]
        self.figures.append(("example2_controls", controls_figure, [f"{name}-paper" for name in runs]))
        rows: list[list[Any]] = []
        for n in (6, 12) if self.quick else (15, 30, 60, 120):
            errors = list(self.run(f"disk-beta0-{n}", "disk", "--beta", 0, resolution=n)["errors"].values())
            orders = [f"{np.log2(old / new):.2f}" for old, new in zip(rows[-1][1:3], errors)] if rows else ["", ""]
            rows.append([n, *errors, *orders])
        header = ["Resolution", "Control error", "State error", "Order, control", "Order, state"]
        publish("bang-bang", table(header, rows), self.folder, self.page)

    def example3(self) -> None:
        self.compare("example3", "square", {"square": (published.EXAMPLE3, [])})
        self.figures.append(("example3_fields", fields_figure, ["square-paper"]))
        rows, counts = [], ["gradient_steps", "interior_steps", "newton_steps"]
        for start in ("interior", "gradient"):
            options = ["--schedule", "paper", "--start", start]
            run = self.run(f"square-{start}", "square", *options, resolution=6 if self.quick else 40)
            rows.append([start, *(run[name] for name in counts), f"{run['objective']:.8g}"])
        header = ["Start", *(name.replace("_", " ").capitalize() for name in counts), "Objective"]
        publish("starts", table(header, rows), self.folder, self.page)

    def error_figure(self, solution: Any) -> Any:
        from alfire.outputs.plots import MARKERS, new_figure

        accepted = [step for step in solution.history if step.kind != "rejected"]
        alphas = np.array([*(step.alpha for step in accepted[1:]), solution.final_alpha])
        errors, theirs = np.array([step.control_l2_error for step in accepted]), np.array(published.ERRORS)
        their_alphas = 0.75 ** np.arange(1, len(theirs) + 1)
        rate, their_rate = (
            np.polyfit(np.log(a), np.log(e), 1)[0] for a, e in [(alphas, errors), (their_alphas, theirs)]
        )
        figure = new_figure(1, 1, 4.0)
        axes = figure.subplots()
        axes.loglog(their_alphas, theirs, "o", color="black", fillstyle="none", markersize=8, label="published")
        for kind in ("successful", "intermediate"):
            chosen = np.array([step.kind == kind for step in accepted])
            axes.loglog(
                alphas[chosen], errors[chosen], MARKERS[kind][0], color=MARKERS[kind][1], markersize=4, label=kind
            )
        axes.set(xlabel="alpha after the step", ylabel="L2 error of the control", title=f"fitted rate {rate:.2f}")
        axes.grid(alpha=0.3)
        axes.legend()
        deviation = np.abs(errors[:24] / theirs[: len(errors[:24])] - 1).max()
        rows = [["published", their_rate, theirs[-1], ""], ["alfire", rate, errors[-1], f"{deviation:.2%}"]]
        publish(
            "errors",
            table(["", "Fitted rate", "Last error", "Greatest deviation of the first 24"], rows),
            self.folder,
            self.page,
        )
        return figure

    def draw(self) -> None:
        """Last of all: a process that has started MPI cannot start mpiexec."""
        import alfire

        for name, make, runs in self.figures:
            path = self.folder / f"{name}.png"
            make(*(alfire.load(self.folder / run) for run in runs)).savefig(path, dpi=80)
            if self.page:
                shutil.copy(path, ROOT / "docs" / "figures")
            print(f"figure: {path}")


def fields_figure(solution: Any) -> Any:
    from alfire.outputs.plots import solution_figure
    from alfire.outputs.view import PlotData

    return solution_figure(PlotData(solution))


def controls_figure(*solutions: Any) -> Any:
    from alfire.outputs.plots import sweep_figures
    from alfire.outputs.view import PlotData

    return sweep_figures([PlotData(solution) for solution in solutions])["controls.png"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="+", choices=["example1", "example2", "example3"])
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="use small meshes")
    parser.add_argument("--output", type=lambda text: ROOT / text)
    arguments = parser.parse_args()
    del sys.argv[1:]  # or PETSc would take them for its own
    reproduction = Reproduction(arguments.ranks, arguments.quick, arguments.output)
    for example in arguments.examples:
        getattr(reproduction, example)()
    reproduction.draw()


if __name__ == "__main__":
    main()
