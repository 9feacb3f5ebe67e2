"""Parses `--set NAME=VALUE` and `--vary NAME=V1,V2,...`, which give values to the parameters of a problem file."""

from argparse import ArgumentTypeError, Namespace
from contextlib import suppress

from alfire.support.errors import InputError


def assignment(text: str) -> tuple[str, float | str]:
    """Parse NAME=VALUE. A value that is no plain number stays the text of an expression."""
    name, value = _split(text, "NAME=VALUE")
    return name, _value(value)


def variation(text: str) -> tuple[str, list[float | str]]:
    """Parse NAME=V1,V2,... A comma in brackets, as in min(a, b), belongs to its value."""
    name, rest = _split(text, "NAME=V1,V2,...")
    values, depth = [""], 0
    for letter in rest:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            values.append("")
        else:
            values[-1] += letter
    if not all(map(str.strip, values)):
        raise ArgumentTypeError(f"{text!r} has an empty value")
    return name, list(map(_value, values))


def gather(arguments: Namespace) -> None:
    """Turn the `parameters` of parsed arguments into a dict, and reduce `vary` to its one entry.

    Raises:
        InputError: if the options contradict each other, or have no problem file to apply to.
    """
    pairs, varied = arguments.parameters or [], getattr(arguments, "vary", None) or []
    arguments.parameters, names = dict(pairs), [name for name, _ in pairs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"--set: {name} is given twice")
    if (pairs or varied) and arguments.problem is None:
        raise InputError(f"--{'set' if pairs else 'vary'}: needs a problem file; a built-in example has no parameters")
    if arguments.command == "sweep":
        if not (varied or arguments.betas):
            raise InputError("sweep needs --vary NAME=V1,V2,... or --beta B1,B2,...")
        if len(varied) + (len(arguments.betas or ()) > 1) > 1:
            raise InputError("--vary: a sweep varies one thing; --set, or a single --beta, gives another its value")
        arguments.vary = varied[0] if varied else None


def _split(text: str, form: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise ArgumentTypeError(f"{text!r} is not of the form {form}")
    return name, value


def _value(text: str) -> float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text.strip()
