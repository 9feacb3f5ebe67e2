"""Validate a parsed problem file against the models in `schema`, and describe those models for editors."""

from typing import Any, get_args

from pydantic import ValidationError

from alfire.inputs.schema import FORMAT, LISTS, DataTable, Document
from alfire.statement.quantity_choices import QUANTITY_CHOICES
from alfire.support.errors import ErrorCollector, InputError, suggestion


def validate(content: dict[str, Any], mistakes: ErrorCollector) -> Document:
    """Validate a parsed file. Invalid keys go to `mistakes` and are dropped, so that the rest can be checked too."""
    for name in LISTS:
        if isinstance(content.get(name), dict):
            content[name] = [content[name]]
    if isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(f"format: {content['format']} needs a newer alfire")
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        for item in error.errors():
            mistakes.add(*_explain(Document, item))
        for path in {item["loc"][: 3 if item["loc"][0] in LISTS else 2] for item in error.errors()}:
            table: Any = content
            for part in path[:-1]:
                table = table[part]
            if isinstance(table, list):
                table[path[-1]] = {}
            else:
                del table[path[-1]]
    return Document.model_validate(content)


def json_schema() -> dict[str, Any]:
    """Return the JSON schema for editors. It describes the keys; most values can only be checked on the mesh."""
    schema = Document.model_json_schema()
    for name in LISTS:  # a single table is accepted in place of an array of tables
        array = schema["properties"][name]
        schema["properties"][name] = {"description": array.pop("description"), "anyOf": [array, array["items"]]}
    for name in ("GoalTable", "LimitTable", "ProbeTable"):
        keys = schema["$defs"][name]["properties"]
        for key in set(keys) & set(QUANTITY_CHOICES):
            keys[key] = {"description": keys[key]["description"], "enum": list(QUANTITY_CHOICES[key])}
    for table in [schema, *schema["$defs"].values()]:
        for key in table["properties"].values():
            key.pop("title", None)
            if not isinstance(key.get("default"), int):
                key.pop("default", None)
    return schema | {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "An alfire problem file"}


def data_table(content: dict[str, Any]) -> DataTable:
    """Validate a reference to measured data, and raise an InputError with all its errors."""
    try:
        return DataTable.model_validate(content)
    except ValidationError as error:
        raise InputError(*(": ".join(_explain(DataTable, item)) for item in error.errors())) from None


def _explain(model: Any, item: Any) -> tuple[str, str]:
    """Return the dotted key and the user's message for one pydantic error, `item`, from validating `model`."""
    path = item["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if item["type"] == "extra_forbidden":
        for part in path[:-1]:
            model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
        known = [name for name in model.model_fields if name != "wanted"]
        return key, "unknown key" + (suggestion(path[-1], known) or f"; the keys here are {', '.join(known)}")
    if item["type"] in ("model_type", "dict_type"):
        return key, "must be a table"
    hint = (
        suggestion(str(item["input"]), item["ctx"]["expected"].split("'")[1::2])
        if item["type"] == "literal_error"
        else ""
    )
    return key, "is required" if item["type"] == "missing" else item["msg"].replace(
        "Input should", "must"
    ) + f", not {item['input']!r:.60}{hint}"
