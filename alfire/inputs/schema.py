"""The pydantic models of a problem file's tables. Values that may be expressions are checked on evaluation."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, InstanceOf

from alfire.support.unit_names import WantedUnit

FORMAT = 1
# The keys that hold arrays of tables.
LISTS = ("body", "face", "contact", "boundary", "device", "goal", "limit", "probe", "case")


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class UnitsTable(Table):
    length: str | None = None
    """Of the coordinates, such as "mm". By default "m"."""
    time: str | None = None
    """Such as "min" or "day". By default "s"."""
    state: str | None = None
    """Such as "degC", "K" or "ft". The physics gives the default."""
    strength: str | None = None
    """Of a device, such as "W" or "m^3/day". In a plane section it is for each unit of depth."""
    includes_thickness: bool | None = None
    """The coefficients of a 2D or 1D body include its thickness, as a transmissivity does."""


class MeshTable(Table):
    shape: Literal["interval", "rectangle", "box", "disk"] | None = None
    """A built-in shape, in place of a file."""
    extent: list[list[Any]] | None = None
    """The least and the greatest coordinate along each axis, such as [[0, 2], [0, 1]]."""
    radius: Any = None
    """Of a disk around the origin."""
    resolution: Any = None
    """Cells along the longest side, or the radius; or a count for each axis."""
    file: str | None = None
    """A drawing in STEP or BREP; or a mesh of Gmsh, VTK, XDMF, Exodus, MED, Medit or Abaqus."""
    size: Any = None
    """The greatest cell of a drawing. By default it follows from the part's size and curvature."""
    facet_file: str | None = None
    """The XDMF or VTK file with the facet tags, if they are apart."""
    refine: Any = 0
    """How often every edge is halved."""
    degree: Any = None
    """Of the elements: 1, or for devices and `simulate` 2, on curved cells. A drawing has 2 where it can."""
    axisymmetric: bool = False
    """The 2D mesh is the section of a body of revolution, and x is the radius."""
    scale: Any = 1
    """Multiplies the coordinates: 0.001 for a mesh in mm."""


class BodyTable(Table):
    name: str | None = None
    """Of its region, or of its wall if it is a hole."""
    box: Any = None
    """The least and the greatest coordinate along each axis, such as [[0, 2], [0, 1]]."""
    cylinder: Any = None
    """In 3D: { at = [0, 0, 0], to = [0, 0, 2], radius = 1 }."""
    ball: Any = None
    """A ball, or in 2D a disc: { at = [0, 0], radius = 1 }."""
    polygon: Any = None
    """In 2D, its vertices in order: [[0, 0], [1, 0], [0, 1]]."""
    hole: bool = False
    """It is cut away."""


class FaceTable(Table):
    name: str | None = None
    """For use wherever a facet tag is."""
    where: Any = None
    """A condition. The face is the outer facets that lie in it."""
    near: Any = None
    """A point, or a list of points. The face is the one nearest to each."""


class ContactTable(Table):
    name: str | None = None
    """How the results name it."""
    between: Any = None
    """Two regions that touch. Their meshes need not match."""
    on: Any = None
    """The tag of facets inside the mesh, or the name of a deck's tie."""
    conductance: Any = None
    """The flux across it for each unit of the state's jump. "inf" ties the two sides."""
    resistance: Any = None
    """The reciprocal of the conductance."""


class EquationTable(Table):
    diffusion: Any = None
    """A positive scalar or matrix, such as a conductivity. It may use `state`."""
    convection: Any = None
    """The flow's velocity, times the capacity if the state is a temperature."""
    reaction: Any = None
    """What is lost for each unit of the state."""
    source: Any = None
    """What is put in, beside the control."""
    nonlinearity: Any = None
    """A further loss, as an expression or a table in `state`."""
    stabilise: Any = True
    """Where the mesh does not resolve the flow: true or "streamline", "upwind", or false."""
    capacity: Any = None
    """Multiplies the state's rate, in time: density times specific heat, or storativity. It may use `state`."""
    latent: Any = None
    """Heat for each volume, taken up over a range of the state: { heat = 1.6e8, from = 43, to = 45 }."""


class BoundaryTable(Table):
    on: Any = None
    """"all", a facet tag, a name, or a list of those."""
    dirichlet: Any = None
    """The state's value there."""
    neumann: Any = None
    """The flux that enters: g in (diffusion grad s).n + c s = g."""
    robin: Any = None
    """The film coefficient: c in (diffusion grad s).n + c s = g."""
    film: Any = None
    """The facets lose film * (state - ambient)."""
    ambient: Any = None
    """The state of the surroundings, for a film or an emissivity."""
    emissivity: Any = None
    """The facets radiate to the ambient, with this share of a black body's power."""


class ObjectiveTable(Table):
    target: Any = None
    """The state that is wished for."""
    beta: Any = None
    """The price of a unit of effort. The higher, the fewer the actuators."""
    alpha: Any = None
    """The weight of half the control's square."""
    region: Any = None
    """Where the target counts: a tag, a name, or a condition."""
    sensors: Any = None
    """A table of readings: { file = "readings.csv" }."""
    sizing: Any = None
    """The price of each device's greatest strength over the cases and over time."""


class StateTable(Table):
    lower: Any = None
    """The least value that is allowed."""
    upper: Any = None
    """The greatest value that is allowed."""
    region: Any = None
    """Where this holds: a tag, a name, or a condition."""


class ControlTable(StateTable):
    boundary: Any = None
    """The facets on which the control acts, in place of a region."""
    enters: Literal["neumann", "dirichlet"] | None = None
    """There it adds to the flux ("neumann"), or is the state's value ("dirichlet")."""
    budget: Any = None
    """The most effort: the integral of |u|, or the sum of |strength|."""
    net: Any = None
    """The signed total that the control must have."""
    count: Any = None
    """At most so many devices are on."""
    spacing: Any = None
    """The least distance between the centres of two devices that are on."""
    per_case: bool = False
    """Each case has a control of its own."""
    energy: Any = None
    """The most that the effort's time integral may be."""
    failures: Any = None
    """With 1, the limits hold even if any one device gives nothing."""


class PlacedTable(Table):
    name: str | None = None
    """How the results name it."""
    region: Any = None
    """Cells: a tag, a name, or a condition."""
    boundary: Any = None
    """Facets: "all", a tag, a name, or a list."""
    at: Any = None
    """A point; for a goal, a limit or a probe also a list of points."""
    file: str | None = None
    """A table of points, whose columns override this entry's keys."""
    decimal: Literal[".", ","] | None = None
    """That table's decimal sign, if it cannot be told."""
    scale: Any = None
    """Multiplies that table's coordinates."""
    columns: dict[str, Any] | None = None
    """Which of its columns holds what, such as { x = "East" }."""
    sheet: str | None = None
    """That table's sheet, if the file is a workbook with several."""


class DeviceTable(PlacedTable):
    to: Any = None
    """The other end of a rod that begins at `at`."""
    radius: Any = None
    """Of the ball, the rod or the patch at `at`; 0 is a point or a line."""
    profile: Any = None
    """A weight over its shape."""
    lower: Any = None
    """The least strength, which is its total."""
    upper: Any = None
    """The greatest strength."""
    strength: Any = None
    """A fixed strength."""
    cost: Any = None
    """Multiplies beta for this device."""
    fixed_cost: Any = None
    """What is paid if it is on."""
    least: Any = None
    """It is off, or its strength's modulus is at least this."""
    group: Any = None
    """Devices of one group share one strength, and count as one."""
    enters: Literal["neumann", "dirichlet"] | None = None
    """With "dirichlet", the strength is the state's value on its facets."""
    snap: Any = None
    """The facets onto which its point is moved."""
    ramp: Any = None
    """The most by which its strength changes in a unit of time."""
    value: Any = None
    """What the objective falls by for each unit of its strength, and of time."""
    gain: Any = None
    """The share of its strength that reaches the body. It may use `t`."""
    pattern: Any = None
    """It has one strength for the whole span, and gives that times this function of `t`."""


class ProbeTable(PlacedTable):
    of: str | None = None
    """"state", "gradient", "flux", "outflow", "strength", or in time "rate"."""
    along: Any = None
    """The direction of a gradient's or a flux's component. Without it, the length counts."""
    take: str | None = None
    """"each" point, their "mean", or their "spread"."""
    when: Any = None
    """In time: "end", or a span [a, b]."""
    cases: Any = None
    """The names of the cases in which it counts."""
    devices: Any = None
    """For a strength: the names of the devices to sum, or a table of their factors."""
    minus: Any = None
    """Less the same quantity at another place: { at = [...] }, or for a mean a region or a boundary."""


class LimitTable(ProbeTable):
    lower: Any = None
    """The quantity's least value."""
    upper: Any = None
    """The quantity's greatest value."""


class GoalTable(ProbeTable):
    target: Any = None
    """The value that is wished for. Alone, half the square of the miss counts."""
    weight: Any = None
    """Multiplies this goal."""
    minimise: str | None = None
    """The "mean", the "max" or the "spread"."""
    maximise: str | None = None
    """The "mean" or the "min"."""


class TimeTable(Table):
    end: Any = None
    """The time runs from 0 to this."""
    steps: Any = None
    """Of the equation. By default they are doubled until the answer settles."""
    intervals: Any = None
    """The control is constant on each. By default there is one for each step."""
    initial: Any = None
    """The state at 0: a field, "steady" or "periodic"."""
    shortest: bool = False
    """Find the least end, up to `end`, at which all limits can be kept."""
    start: Any = None
    """The date and time, or the number, in the tables that is t = 0. For dates it is by default the earliest."""


class CaseTable(Table):
    name: str | None = None
    """How the results name it."""
    weight: Any = None
    """Its share in the mean of the goals."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Its own values of some of the file's parameters."""
    file: str | None = None
    """A table with a case in each row, and columns for `name`, `weight` and parameters."""
    decimal: Literal[".", ","] | None = None
    """That table's decimal sign, if it cannot be told."""
    sheet: str | None = None
    """That table's sheet, if the file is a workbook with several."""
    _key: str = "case"  # how messages name it: `inputs/case_tables.py` sets this

    @property
    def key(self) -> str:
        return self._key

    @key.setter
    def key(self, key: str) -> None:
        self._key = key


class ExactTable(Table):
    control: Any = None
    """The control against which an error is reported."""
    state: Any = None
    """The state against which an error is reported."""


class SolverTable(Table):
    schedule: str | None = None
    """"fast", or the "paper" one."""
    start: str | None = None
    """"interior", or the paper's "gradient"."""
    linear_solver: str | None = None
    """"auto", "direct" or "multigrid"."""
    tol: Any = None
    """The relative gap and violation that are allowed."""
    max_steps: Any = None
    """The most outer steps."""
    accuracy: Any = None
    """Refine until the relative error is below this."""
    max_vertices: Any = None
    """The most vertices of that refinement."""
    max_nodes: Any = None
    """The most programs that a search among devices solves."""
    estimate: bool | None = None
    """Whether to estimate the mesh's error."""
    no_estimate: bool | None = None
    """Make no estimate."""
    output: str | None = None
    """The folder of the results."""
    resume: bool | None = None
    """Go on from the checkpoint there."""
    verbose: bool | None = None
    """Print the solver's steps."""
    no_plots: bool | None = None
    """Draw no pictures, and write no report."""
    no_fields: bool | None = None
    """Write no solution.pvd."""
    no_checkpoint: bool | None = None
    """Write no checkpoint.h5."""
    resolution: Any = None
    """Takes the place of mesh.resolution."""
    beta: Any = None
    """Takes the place of objective.beta."""
    alpha: Any = None
    """Takes the place of objective.alpha."""
    alpha0: Any = None
    """The paper schedule's first Tikhonov parameter."""
    rho0: Any = None
    """Its first penalty parameter."""
    omega: Any = None
    """The factor by which it lowers the Tikhonov parameter."""
    theta: Any = None
    """The factor by which it raises the penalty."""
    tau: Any = None
    """The fall of the residual that makes a step successful."""
    eps_i: Any = None
    """The residual below which a step is intermediate."""
    petsc: dict[str, Any] = Field(default_factory=dict)
    """PETSc's options, without their dash."""


# A reference to measured data, such as { file = "data.csv" }. Its keys are the arguments of `read_data`.
class DataTable(Table):
    file: str
    field: str | None = None
    of: Literal["state"] | None = None
    decimal: Literal[".", ","] | None = None
    scale: Any = None
    columns: dict[str, Any] | None = None
    extent: list[list[Any]] | None = None
    sheet: str | None = None
    rows: dict[str, str | int] | None = None
    missing: float | list[float] | None = None
    unit: str | None = None
    time_unit: str | None = None
    dates: Literal["day first", "month first"] | None = None
    between: Literal["linear", "hold"] = "linear"
    wanted: InstanceOf[WantedUnit] | None = None  # not a key of the file: `inputs/units/keys.py` adds it


class Document(Table):
    format: int = FORMAT
    """The version of this format."""
    physics: Literal["heat", "groundwater", "electric", "transport"] | None = None
    """It gives the results their words, such as temperature and power, and their default units."""
    units: UnitsTable = UnitsTable()
    """The units of plain numbers, and of the results. All others follow from these."""
    mesh: MeshTable = MeshTable()
    """The part: a built-in shape, a drawing or a mesh file."""
    body: list[BodyTable] = Field(default_factory=list)
    """The shapes of a drawing. Later ones replace earlier ones where they overlap."""
    face: list[FaceTable] = Field(default_factory=list)
    """Names for faces of the part."""
    contact: list[ContactTable] = Field(default_factory=list)
    """Surfaces across which the state may jump."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Names for expressions, for use in later ones."""
    equation: EquationTable = EquationTable()
    """The coefficients of -div(diffusion grad s) + convection.grad s + reaction s = u + source."""
    boundary: list[BoundaryTable] = Field(default_factory=list)
    """The boundary conditions. With none, the state is 0 there; with some, the rest is insulated."""
    device: list[DeviceTable] = Field(default_factory=list)
    """Fixed shapes with one strength each, in place of a control field."""
    goal: list[GoalTable] = Field(default_factory=list)
    """What adds to the objective."""
    limit: list[LimitTable] = Field(default_factory=list)
    """What must hold."""
    probe: list[ProbeTable] = Field(default_factory=list)
    """What is only reported."""
    case: list[CaseTable] = Field(default_factory=list)
    """Conditions in each of which the design must hold."""
    time: TimeTable = TimeTable()
    """The span of time, for a problem that is not steady."""
    objective: ObjectiveTable = ObjectiveTable()
    """The target, and the control's cost."""
    control: ControlTable = ControlTable()
    """Where the control acts, its bounds, and its totals."""
    state: StateTable = StateTable()
    """Bounds on the state."""
    exact: ExactTable = ExactTable()
    """A known solution."""
    solver: SolverTable = SolverTable()
    """The command line's long options, with underscores."""
