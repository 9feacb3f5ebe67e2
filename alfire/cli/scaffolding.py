"""`alfire new` and `alfire schema`, which help to write a problem file. They do not need Firedrake."""

import json
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from alfire.examples import worked
from alfire.support.errors import InputError, suggestion


def new(arguments: Namespace) -> int:
    """List the worked examples, copy one with its data, or write the commented template. Return the exit status."""
    examples, path = worked.questions(), arguments.problem
    if arguments.list:
        print("\n".join(f"{name:<{max(map(len, examples))}}  {question}" for name, question in examples.items()))
        return 0
    if path.suffix or path.name not in examples:
        contents = {path: files("alfire.inputs").joinpath("template.toml").read_bytes()}
        if not path.suffix and (hint := suggestion(path.name, examples)):
            print(f"no example is named {path.name!r}{hint}, so this is the commented start")
    else:
        contents = {path.with_name(name): content for name, content in worked.files_of(path.name).items()}
        path = path.with_suffix(".toml")
    _write(contents, path)
    print(f"wrote {', '.join(map(str, contents))}; solve it with: alfire solve {path}")
    return 0


def _write(contents: dict[Path, bytes], problem: Path) -> None:
    """Write the files, or raise an InputError if that would overwrite anything.

    An existing data file with identical contents is accepted. The file `problem` must not exist.
    """
    try:
        for path in contents:
            if path.exists() and (path == problem or path.read_bytes() != contents[path]):
                raise InputError(f"{path} was not written: File exists")
        problem.parent.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{error.filename or problem} was not written: {error.strerror}") from None


def schema(arguments: Namespace) -> int:
    """Print the JSON Schema of a problem file, and return the exit status."""
    from alfire.inputs.validation import json_schema

    print(json.dumps(json_schema(), indent=1))
    return 0
