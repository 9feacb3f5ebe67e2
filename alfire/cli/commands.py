"""What each command does. Each returns its exit status."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import wraps
from pathlib import Path
from time import perf_counter
from typing import Any

from firedrake import COMM_WORLD

from alfire import examples, tags
from alfire.api import execute, sweeping
from alfire.errors import InputError, Mistakes
from alfire.outputs.checkpoint import NAME, load
from alfire.outputs.folder import prepare_folder, staged
from alfire.outputs.progress import Progress
from alfire.outputs.results import write_csv, write_results
from alfire.parallel import on_root
from alfire.problem import Problem
from alfire.restarts import stop_on_signals
from alfire.run import Run, assemble
from alfire.settings import Settings, check_count, check_range
from alfire.solution import Solution

EXIT = {"converged": 0, "infeasible": 3, "not_converged": 4}
SWEEP_COLUMNS = [
    "beta",
    "status",
    "objective",
    "tracking_error",
    "actuated_area",
    "support_fraction",
    "actuators",
    "linear_systems",
]
progress = Progress(COMM_WORLD.rank)


@dataclass(frozen=True)
class Job:
    """A problem with its options: those of the command line, over those of the file."""

    problem: Problem
    settings: Settings
    options: dict[str, Any]
    signals: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, arguments: Namespace) -> "Job":
        given = {name: value for name, value in vars(arguments).items() if value is not None}
        mistakes = Mistakes()
        for name, value in [*given.items(), *(("beta", beta) for beta in given.get("betas", []))]:
            with mistakes.at(f"--{name}"):
                if name in ("beta", "alpha"):
                    check_range(value, 0, closed=True)
                elif name == "resolution":
                    check_count(value, 1)
        with mistakes.at(""):
            _settings(given)
        mistakes.raise_any()
        if arguments.example is not None:
            options = {"paper": examples.find(arguments.example).paper}
            problem = examples.build(arguments.example, arguments.resolution, given.get("beta"))
        else:
            from alfire.inputs.problem_file import read_file

            problem, options = read_file(arguments.problem, COMM_WORLD, arguments.resolution, notify=_notice)
        problem = examples.with_costs(problem, beta=given.get("beta"), alpha=arguments.alpha)
        options = {"output": Path("results") / (arguments.example or arguments.problem.stem)} | options | given
        if options.get("resume") and options.get("no_checkpoint"):
            raise InputError("--resume needs the checkpoint that --no-checkpoint turns off")
        return cls(problem, _settings(options), options)

    def carry_out(self, run: Run, folder: Path) -> Solution:
        options = self.options
        resume, checkpoints = options.get("resume", False), not options.get("no_checkpoint")
        prepare_folder(COMM_WORLD, folder)
        if resume:
            found = on_root(COMM_WORLD, (folder / NAME).exists)
            _notice(
                f"resuming from {folder / NAME}"
                if found
                else f"{folder} has no checkpoint yet; starting from the beginning"
            )
        plots, with_fields = not options.get("no_plots"), not options.get("no_fields")
        with stop_on_signals(run, self.signals):  # one that comes after the last step lets the results be written
            with progress.following(run):
                solution = execute(run, folder if checkpoints else None, resume=resume)
            since = run.began + solution.seconds["solve"]
            write_results(solution, folder, plots=plots, fields=with_fields, has_checkpoint=checkpoints, since=since)
        progress.result(solution)
        progress.say(f"\nresults in {folder}")
        if plots:
            progress.say(f"pictures: {folder / 'solution.png'} {folder / 'convergence.png'}")
        return solution


def _settings(options: dict[str, Any]) -> Settings:
    return Settings(**{part.name: options[part.name] for part in fields(Settings) if part.name in options})


def _notice(text: str) -> None:
    progress.say(f"notice: {text}")


def _naming_keys(command: Callable[[Namespace], int]) -> Callable[[Namespace], int]:
    """For a problem file, errors name its keys."""

    @wraps(command)
    def wrapped(arguments: Namespace) -> int:
        if arguments.problem is None:
            return command(arguments)
        from alfire.inputs.problem_file import in_file_terms

        with in_file_terms():
            return command(arguments)

    return wrapped


@_naming_keys
def solve(arguments: Namespace) -> int:
    started = perf_counter()
    job = Job.of(arguments)
    prepare_folder(COMM_WORLD, job.options["output"])
    run = Run(assemble(job.problem, job.settings), job.settings, job.problem.beta, started)
    return EXIT[job.carry_out(run, job.options["output"]).status]


@_naming_keys
def sweep(arguments: Namespace) -> int:
    started = perf_counter()
    job = Job.of(arguments)
    folder, solutions = job.options["output"], []
    prepare_folder(COMM_WORLD, folder)
    betas = dict.fromkeys(arguments.betas)
    for solution in sweeping(
        job.problem, betas, job.settings, lambda run: job.carry_out(run, folder / f"beta_{run.beta:.12g}"), started
    ):
        solutions.append(solution)
        progress.say()
        if "interrupted" in solution.message:
            break
    rows = [
        [
            s.beta,
            s.status,
            s.objective,
            s.tracking_error,
            float(sum(a.size for a in s.actuators)),
            s.support_fraction,
            len(s.actuators),
            s.linear_systems,
        ]
        for s in solutions
    ]
    with staged(COMM_WORLD, folder) as scratch:
        on_root(COMM_WORLD, lambda: write_csv(scratch / "sweep.csv", SWEEP_COLUMNS, rows))
        if not job.options.get("no_plots"):
            from alfire.outputs.plots import View, sweep_figures

            views = [View(solution) for solution in solutions]
            on_root(
                COMM_WORLD, lambda: [figure.savefig(scratch / name) for name, figure in sweep_figures(views).items()]
            )
    progress.table(SWEEP_COLUMNS, rows)
    progress.say(f"\ntable{'' if job.options.get('no_plots') else ' and pictures'} in {folder}")
    return max(EXIT[solution.status] for solution in solutions)


@_naming_keys
def check(arguments: Namespace) -> int:
    from alfire.discretisation.reduced import taylor_orders

    job = Job.of(arguments)
    mesh = job.problem.mesh
    progress.say(f"cell tags: {tags.describe(mesh, 'cell')}\nfacet tags: {tags.describe(mesh, 'facet')}")
    assembled = assemble(job.problem, job.settings)
    kind = "linear" if assembled.forms.linear else "nonlinear"
    progress.say(f"{assembled.forms.space.dim()} vertices in {mesh.topological_dimension}D; the equation is {kind}")
    if assembled.failure:
        progress.say(assembled.failure)
        return EXIT["not_converged"]
    orders = taylor_orders(assembled)
    for name, order in orders.items():
        progress.say(f"Taylor test with the {name}: order {order:.2f}")
    passed = orders["gradient"] > 1.9
    progress.say("the problem is valid" if passed else "the gradient's order should be 2; is the equation smooth?")
    return 0 if passed else EXIT["not_converged"]


def plot(arguments: Namespace) -> int:
    from alfire.outputs.plots import write_plots

    solution, folder = load(arguments.folder), arguments.folder
    folder = folder.parent if on_root(COMM_WORLD, folder.is_file) else folder
    with staged(COMM_WORLD, folder) as scratch:
        write_plots(solution, scratch)
    progress.say(f"pictures: {folder / 'solution.png'} {folder / 'convergence.png'}")
    return 0
