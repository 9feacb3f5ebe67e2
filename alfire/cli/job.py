"""Builds a command's problem and options. Command-line options override those of the problem file."""

from argparse import Namespace
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from firedrake import COMM_WORLD, FunctionSpace

from alfire import examples
from alfire.inputs.text import read_text
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings, check_count, check_degree, check_range
from alfire.statement.time_grid import step_count
from alfire.studies.time_steps import with_steps_for_data
from alfire.support.aliases import Notify
from alfire.support.errors import ErrorCollector, InputError
from alfire.support.parallel import on_root

if TYPE_CHECKING:
    from alfire.inputs.mesh_table import SharedMesh

# The error estimate needs much memory, so it is on by default only up to this many nodes times steps times cases.
MAX_ESTIMATED_NODES = 200_000
REPLACED = "In place of the file's values of these parameters"


@dataclass(frozen=True)
class Job:
    """A problem and the options with which to run it.

    Attributes:
        problem: the problem, with the command line's `beta`, `alpha`, resolution and degree.
        options: the solver and output options, by name.
        too_large_to_estimate: whether the error estimate was turned off by default because of the problem's size.
        statement: the command line and the text of the problem file, by their titles in the report.
    """

    problem: Problem
    options: dict[str, Any]
    too_large_to_estimate: bool = False
    statement: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, arguments: Namespace, notify: Notify, shared_mesh: "SharedMesh | None" = None) -> "Job":
        """Validate the arguments, and read the problem file or build the example. Collective.

        `notify` is called with each notice about the input. `shared_mesh` is as for `read_file`.
        """
        given = {name: value for name, value in vars(arguments).items() if value is not None}
        mistakes = ErrorCollector()
        for name, value in [*given.items(), *(("beta", beta) for beta in given.get("betas", []))]:
            with mistakes.at(f"--{name.replace('counts', 'count')}"):
                if name in ("beta", "alpha"):
                    check_range(value, 0, closed=True)
                elif name == "resolution":
                    check_count(value, 1)
                elif name == "degree":
                    check_degree(value)
                elif name == "counts":
                    check_count(min(value), 1)
        with mistakes.at(""):
            Settings(**_settings(given))
        mistakes.raise_any()
        if arguments.example is not None:
            options = {"paper": examples.find(arguments.example).paper}
            problem = examples.build(arguments.example, arguments.resolution, given.get("beta"))
        else:
            from alfire.inputs.problem_file import read_file

            problem, options = read_file(
                arguments.problem,
                COMM_WORLD,
                arguments.resolution,
                notify,
                needs_aim=arguments.command not in ("simulate", "fit", "check"),
                degree=arguments.degree if arguments.command != "place" else None,
                simulates=arguments.command in ("simulate", "fit"),
                parameters=arguments.parameters,
                shared_mesh=shared_mesh,
            )
        problem = examples.with_costs(problem, beta=given.get("beta"), alpha=arguments.alpha)
        options = {"output": Path("results") / (arguments.example or arguments.problem.stem)} | options | given
        wants_balance = bool(options.get("balance")) or not options.get("no_plots")
        problem = replace(problem, wants_balance=wants_balance, degree=given.get("degree", problem.degree))
        if options.get("resume") and options.get("no_checkpoint"):
            raise InputError("--resume needs the checkpoint that --no-checkpoint turns off")
        simulates = arguments.command in ("simulate", "fit")
        initial_time = with_steps_for_data(replace(problem, is_simulation=simulates)).time
        stages = (len(problem.cases) or 1) * (step_count(initial_time) if initial_time else 1)
        small = FunctionSpace(problem.mesh, "CG", problem.degree).dim() * stages <= MAX_ESTIMATED_NODES
        statement = {"The command": arguments.typed} | _replaced(arguments.parameters)
        if (path := arguments.problem) is not None:
            statement[path.name] = on_root(COMM_WORLD, lambda: read_text(path, path.stat().st_size))
        estimate_skipped = not (small or {"estimate", "accuracy"} & set(options))
        return cls(problem, {"estimate": small} | options, estimate_skipped, statement)

    @property
    def folder(self) -> Path:
        return self.options["output"]

    @property
    def settings(self) -> dict[str, Any]:
        """The options that are fields of `Settings`."""
        return _settings(self.options)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keyword arguments for `alfire.solve`, `simulate`, `sweep` and `place`."""
        checkpoint = self.folder if self.writes("checkpoint") else None
        return self.settings | {"checkpoint": checkpoint, "resume": self.options.get("resume", False)}

    def statement_with(self, parameters: dict[str, Any]) -> dict[str, str]:
        """Return the `statement` for only some of the replaced parameters."""
        return {
            title: text
            for title, text in (self.statement | _replaced(parameters)).items()
            if parameters or title != REPLACED
        }

    def writes(self, output: str) -> bool:
        """Return True unless `output`, which is "plots", "fields" or "checkpoint", has been turned off."""
        return not self.options.get(f"no_{output}")


def _replaced(parameters: dict[str, Any]) -> dict[str, str]:
    return {REPLACED: "\n".join(f"{name} = {value}" for name, value in parameters.items())} if parameters else {}


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    return {part.name: options[part.name] for part in fields(Settings) if part.name in options}
