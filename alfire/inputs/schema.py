"""The tables and keys of a problem file. Values that may be expressions are checked where they are read."""

from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from alfire.support.errors import InputError, Mistakes, suggestion

FORMAT = 1
LISTS = ("boundary", "device", "goal", "limit", "probe", "case")  # of tables


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class MeshTable(Table):
    shape: Literal["interval", "rectangle", "box", "disk"] | None = None
    extent: list[list[Any]] | None = None
    radius: Any = None
    resolution: Any = None
    file: str | None = None
    facet_file: str | None = None
    refine: Any = 0
    axisymmetric: bool = False
    scale: Any = 1


class EquationTable(Table):
    diffusion: Any = None
    convection: Any = None
    reaction: Any = None
    source: Any = None
    nonlinearity: Any = None
    stabilise: Any = True
    capacity: Any = None


class BoundaryTable(Table):
    on: Any = None
    dirichlet: Any = None
    neumann: Any = None
    robin: Any = None


class ObjectiveTable(Table):
    target: Any = None
    beta: Any = None
    alpha: Any = None
    region: Any = None
    sensors: Any = None
    sizing: Any = None


class StateTable(Table):
    lower: Any = None
    upper: Any = None
    region: Any = None


class ControlTable(StateTable):
    boundary: Any = None
    enters: Literal["neumann", "dirichlet"] | None = None
    budget: Any = None
    net: Any = None
    count: Any = None
    spacing: Any = None
    per_case: bool = False
    energy: Any = None


class PlacedTable(Table):
    name: str | None = None
    region: Any = None
    boundary: Any = None
    at: Any = None
    file: str | None = None
    decimal: Literal[".", ","] | None = None
    scale: Any = None
    columns: dict[str, Any] | None = None


class DeviceTable(PlacedTable):
    radius: Any = None
    profile: Any = None
    lower: Any = None
    upper: Any = None
    strength: Any = None
    cost: Any = None
    fixed_cost: Any = None
    least: Any = None
    group: Any = None
    enters: Literal["neumann", "dirichlet"] | None = None
    snap: Any = None
    ramp: Any = None


class ProbeTable(PlacedTable):
    of: str | None = None
    along: Any = None
    take: str | None = None
    when: Any = None
    cases: Any = None


class LimitTable(ProbeTable):
    lower: Any = None
    upper: Any = None


class GoalTable(ProbeTable):
    target: Any = None
    weight: Any = None
    minimise: str | None = None
    maximise: str | None = None


class TimeTable(Table):
    end: Any = None
    steps: Any = None
    intervals: Any = None
    initial: Any = None
    shortest: bool = False


class CaseTable(Table):
    name: str | None = None
    weight: Any = None
    parameters: dict[str, Any] = Field(default_factory=dict)


class ExactTable(Table):
    control: Any = None
    state: Any = None


class SolverTable(Table):
    schedule: str | None = None
    start: str | None = None
    linear_solver: str | None = None
    tol: Any = None
    max_steps: Any = None
    accuracy: Any = None
    max_vertices: Any = None
    max_nodes: Any = None
    estimate: bool | None = None
    no_estimate: bool | None = None
    output: str | None = None
    resume: bool | None = None
    no_plots: bool | None = None
    no_fields: bool | None = None
    no_checkpoint: bool | None = None
    resolution: Any = None
    beta: Any = None
    alpha: Any = None
    alpha0: Any = None
    rho0: Any = None
    omega: Any = None
    theta: Any = None
    tau: Any = None
    eps_i: Any = None
    petsc: dict[str, Any] = Field(default_factory=dict)


class DataTable(Table):
    file: str
    field: str | None = None
    decimal: Literal[".", ","] | None = None
    scale: Any = None
    columns: dict[str, Any] | None = None
    extent: list[list[Any]] | None = None


class Document(Table):
    format: int = FORMAT
    mesh: MeshTable = MeshTable()
    parameters: dict[str, Any] = Field(default_factory=dict)
    equation: EquationTable = EquationTable()
    boundary: list[BoundaryTable] = Field(default_factory=list)
    device: list[DeviceTable] = Field(default_factory=list)
    goal: list[GoalTable] = Field(default_factory=list)
    limit: list[LimitTable] = Field(default_factory=list)
    probe: list[ProbeTable] = Field(default_factory=list)
    case: list[CaseTable] = Field(default_factory=list)
    time: TimeTable = TimeTable()
    objective: ObjectiveTable = ObjectiveTable()
    control: ControlTable = ControlTable()
    state: StateTable = StateTable()
    exact: ExactTable = ExactTable()
    solver: SolverTable = SolverTable()


def validate(content: dict[str, Any], mistakes: Mistakes) -> Document:
    """The document without its faulty keys, which are added to `mistakes`, so that the rest can be checked too."""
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


def data_table(content: dict[str, Any]) -> DataTable:
    try:
        return DataTable.model_validate(content)
    except ValidationError as error:
        raise InputError(*(": ".join(_explain(DataTable, item)) for item in error.errors())) from None


def _explain(model: Any, item: Any) -> tuple[str, str]:
    path = item["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if item["type"] == "extra_forbidden":
        for part in path[:-1]:
            model = get_args(model)[0] if isinstance(part, int) else model.model_fields[part].annotation
        known = model.model_fields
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
