"""Parses the command line. This module imports nothing heavy, so that `--help` is immediate."""

import argparse
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import alfire
from alfire.cli import assignments
from alfire.examples import EXAMPLES
from alfire.statement.settings import CHOICES
from alfire.support.errors import InputError, suggestion

EPILOG = """Options with one dash go to PETSc: -snes_monitor, -log_view.
Exit status: 0 converged; 2 bad input; 3 infeasible; 4 not converged, with the best iterate saved."""


class Parser(argparse.ArgumentParser):
    """An argument parser that raises InputError instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def numbers(text: str) -> list[float]:
    """Parse a comma-separated list of floats."""
    return [float(item) for item in text.split(",")]


def counts(text: str) -> list[int]:
    """Parse a comma-separated list of integers."""
    return [int(item) for item in text.split(",")]


def names(text: str) -> list[str]:
    """Parse a comma-separated list of names."""
    return text.replace(",", " ").split()


def parser() -> tuple[Parser, list[str]]:
    """Return the argument parser, and the list of long options for spelling suggestions."""
    main_parser = Parser(prog="alfire", description=alfire.__doc__, epilog=EPILOG, allow_abbrev=False)
    main_parser.add_argument("--version", action="version", version=f"alfire {alfire.__version__}")
    commands = main_parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=EPILOG, allow_abbrev=False)

    solve = command("solve", "solve a problem file or a built-in example")
    simulate = command("simulate", "solve the equation for the given strengths, and report the limits and the balance")
    sweep = command("sweep", "solve a problem for several values of a parameter, or of beta")
    place = command("place", "put a few discs or balls where they serve best")
    fit = command("fit", "find the values of parameters that fit the sensors' readings best")
    check = command("check", "validate a problem, draw its regions and faces, and test its derivatives")
    for subparser in (solve, simulate, sweep, place, fit, check):
        subparser.add_argument("problem", nargs="?", type=Path, metavar="PROBLEM.toml")
        subparser.add_argument("--example", metavar="NAME", help=", ".join(EXAMPLES))
        subparser.add_argument(
            "--resolution", type=int, metavar="N", help="cells along the longest side, or the radius"
        )
        subparser.add_argument(
            "--degree", type=int, metavar="P", help="of the elements: 1, or 2 for devices and simulate"
        )
        subparser.add_argument("--alpha", type=float, metavar="A", help="weight of the L2 cost")
        subparser.add_argument(
            "--set",
            dest="parameters",
            action="append",
            type=assignments.assignment,
            metavar="NAME=VALUE",
            help="another value for a parameter of the file; may be repeated",
        )
        if subparser is sweep:
            subparser.add_argument(
                "--beta", dest="betas", type=numbers, metavar="B1,B2,...", help="weights of the L1 cost"
            )
        else:
            subparser.add_argument("--beta", type=float, metavar="B", help="weight of the L1 cost")
    sweep.add_argument(
        "--vary", action="append", type=assignments.variation, metavar="NAME=V1,V2,...", help="of a parameter"
    )
    place.add_argument("--count", dest="counts", type=counts, required=True, metavar="K1,K2,...", help="of the devices")
    place.add_argument("--radius", type=float, metavar="R", help="default: large enough for the optimum's effort")
    for end in ("lower", "upper"):
        place.add_argument(f"--{end}", type=float, help="bound on a strength (default: the control's, times the size)")
    place.add_argument("--spacing", type=float, metavar="D", help="least gap between two devices (default: 0)")
    fit.add_argument("--unknown", type=names, required=True, metavar="NAME,...", help="the parameters to fit")
    for subparser in (solve, simulate, sweep, place, fit):
        for name, choices in CHOICES.items():
            subparser.add_argument(f"--{name.replace('_', '-')}", choices=choices, help=f"default: {choices[0]}")
        subparser.add_argument("--tol", type=float, metavar="T", help="tolerance of the stopping test (default: 1e-6)")
        subparser.add_argument("--max-steps", type=int, metavar="N", help="limit on the outer steps (default: 200)")
        subparser.add_argument(
            "--accuracy", type=float, metavar="A", help="refine the mesh until its relative error is below A"
        )
        subparser.add_argument(
            "--max-vertices", type=int, metavar="N", help="limit on that refinement (default: 2000000)"
        )
        subparser.add_argument(
            "--estimate",
            action=argparse.BooleanOptionalAction,
            help="of the mesh's error (default: up to 200000 vertices)",
        )
        subparser.add_argument(
            "--max-nodes", type=int, metavar="N", help="limit on the search among devices (default: 200000)"
        )
        subparser.add_argument("--output", type=Path, metavar="DIR", help="default: results/NAME")
        flags = {
            "verbose": "print the solver's steps, as the built-in examples do",
            "resume": "continue from the checkpoint in the output folder",
            "balance": "report what each source, device and boundary puts in or takes out, even with --no-plots",
            "no-plots": "draw no pictures, and write no report",
            "no-fields": "write no solution.pvd",
            "no-checkpoint": "write no checkpoint.h5",
        }
        for flag, purpose in flags.items():
            subparser.add_argument(f"--{flag}", action="store_true", default=None, help=purpose)
    check.add_argument("--output", type=Path, metavar="DIR", help="for part.png (default: results/NAME)")
    check.add_argument("--no-plots", action="store_true", default=None, help="draw no picture")
    command("plot", "draw the pictures of an output folder again").add_argument("folder", type=Path, metavar="DIR")
    new = command("new", "write a commented problem file, or copy a worked example with its mesh and data")
    either = new.add_mutually_exclusive_group(required=True)
    either.add_argument("problem", nargs="?", type=Path, metavar="PROBLEM.toml | NAME")
    either.add_argument("--list", action="store_true", help="the worked examples")
    command("schema", "print the JSON Schema of a problem file, for an editor")
    command("doctor", "check the installation, and say how to mend each fault")
    return main_parser, re.findall(r"--[a-z-]+", place.format_usage() + sweep.format_usage())


def parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return alfire's parsed arguments, and the words for PETSc: each option with a single dash, and its value.

    The attribute `typed` of the arguments holds the whole command line.

    Raises:
        InputError: if an argument is unknown, missing or malformed.
    """
    alfire_words: list[str] = []
    petsc_words: list[str] = []
    after_petsc_option = False
    for word in words:
        is_petsc_option = bool(re.fullmatch(r"-[a-zA-Z]\w+", word)) and word not in ("-inf", "-nan")
        if is_petsc_option or (
            after_petsc_option and not word.startswith("--") and word != "-h" and not word.lower().endswith(".toml")
        ):
            petsc_words.append(word)
        elif (
            alfire_words
            and alfire_words[-1].startswith("--")
            and "=" not in alfire_words[-1]
            and re.match(r"-[\d.]|-inf|-nan", word)
        ):
            alfire_words[-1] += f"={word}"  # argparse would take -1e-3 for an option
        else:
            alfire_words.append(word)
        after_petsc_option = is_petsc_option
    main_parser, long_options = parser()
    for word in petsc_words:
        if f"-{word}" in long_options:
            raise InputError(f"unknown option {word} (did you mean '-{word}'?)")
    arguments, unknown = main_parser.parse_known_args(alfire_words)
    if unknown:
        raise InputError(f"unknown argument {unknown[0]}{suggestion(unknown[0], long_options)}")
    if "example" in arguments and (arguments.problem is None) == (arguments.example is None):
        raise InputError("give either a problem file or --example NAME")
    if "parameters" in arguments:
        assignments.gather(arguments)
    arguments.typed = shlex.join(["alfire", *map(str, words)])
    return arguments, petsc_words
