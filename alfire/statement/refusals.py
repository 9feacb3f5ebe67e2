"""The unsupported pairs of features, with reasons. The table in `docs/combinations.md` is generated from `REFUSALS`.

`features.py` detects the pairs that are evident from a problem and its settings. Code that detects another pair calls
`refuse`.
"""

from dataclasses import dataclass
from typing import NoReturn

from alfire.support.errors import InputError

# The features, by the phrases that name them in error messages.
ACCURACY = "an accuracy"
AXISYMMETRY = "a body of revolution"
BEYOND_THE_PAPER = "devices, totals, sensors, other quantities, cases or time"  # not in Karl and Pörner's paper
CASES = "a case"
COMPUTED_START = 'a "steady" or "periodic" initial state'
CONTACT = "a contact"
CONTROL_BY_CASE = "a control for each case"
CONTROL_FIELD = "a control field"
DEGREE_2 = "degree 2"
DEVICES = "devices"
DIRICHLET_CONTROL = "Dirichlet values as the control"
EXACT = "an exact solution to compare with"
FAILURES = "`failures`"
FIELD_ARGUMENTS = "the region, bounds or exact value of a control field"
FIELD_SIZING = "`sizing` of a field"
FIT = "`fit`"
FLUX = "a flux"
GRADIENT = "the gradient start"
INNER_FACETS = "facets inside the mesh"
INSULATED = "an insulated body"
LATE_SPAN = "a span of `when` that begins after 0"
LAW_OR_OWN_FORM = "a diffusion that depends on the state, or a form of your own"
LEAST = "`least`"
MIXED_LAW = "a function of both the state and the position, other than sums, products and regions"
NET_BY_CASE = "a `net` that differs between the cases"
NOT_2D = "a 1D or 3D mesh"
OPTIMISATION = "`solve`, `sweep` or `place`"
OTHER_PATTERN = "another pattern on the same strength, in its group or in another case"
OTHER_PLACES = "Dirichlet conditions or a control in other places than the others'"
OTHER_STRUCTURE = "other steps, totals, device rules, goals, limits or probes than the problem's"
OUTFLOW = "an outflow"
OWN_FORM = "a form of your own"
PATTERN = "a `pattern`"
PERIODIC_MESH = "a periodic mesh"
PERIODIC_TIME = 'a "periodic" initial state'
PLACE = "`place`"
POINTS = "points or balls"
REGION = "a region"
RETAGGING = "`name_faces` or `split_mesh`"
SENSOR_LOG = "sensors with a column `t` or `case`"
SEVERAL_CONTROLS = "a control for each case or interval"
SHARED_CONTROL = "one control for all cases"
SIGN_CHANGE = "a change of its sign within a control interval"
SHORTEST = "the shortest time"
STABILISATION = "cells that do not resolve it"
STAGES = "a problem with cases or in time"
STATE_CAPACITY = "a capacity that depends on the state"
TIME_IN_LAW = "a dependence on t"
TIME_DEPENDENCE = "a condition that depends on t"
TIE = "an infinite conductance"
UNDERSHOOTS = "limits on the state in a flow that the cells do not resolve"
UPWINDING = "upwinding"
VARYING_FLOW = "a flow that varies in time"
WITH_DEVICES = "a problem with devices"
WEIGHT_BY_CASE = "a weight that differs between the cases"
WEIGHT_BY_POINT = "a weight that differs between the points"
WORST_POINT_GOAL = "a goal on a max, a min or a spread"
WORST_CASE_GOAL = "a goal that takes the worst case"
WORST_MEAN_LENGTH = "a goal on the greatest mean length"


@dataclass(frozen=True)
class Refusal:
    """A pair of features that cannot be combined.

    Attributes:
        first: the feature that does not support `second`.
        second: the other feature.
        key: the argument that the error message names.
        reason: the explanation in the error message.
    """

    first: str
    second: str
    key: str
    reason: str

    def message(self, key: str | None = None) -> str:
        """Return the error message. A given `key` replaces the default one, and "" leaves it to the caller."""
        key = self.key if key is None else key
        return f"{key}: " * bool(key) + f"{self.first} does not take {self.second}: {self.reason}"


REFUSALS = [
    Refusal(PLACE, DEVICES, "device", "it finds the devices itself; to choose among given ones, use `count`"),
    Refusal(
        PLACE,
        DIRICHLET_CONTROL,
        "control.enters",
        "a patch with a set value changes the operator as it moves, so no convex problem covers all layouts",
    ),
    Refusal(PLACE, PERIODIC_MESH, "mesh", "the cells at its seam have no one position, so a ball there has none"),
    Refusal(
        PLACE,
        SHORTEST,
        "time.shortest",
        "its bisection needs a proof that no layout is quick enough, and a local search gives none",
    ),
    Refusal(
        DEGREE_2,
        CONTROL_FIELD,
        "degree",
        "the field's exact zeros and bounds need a lumped mass, which only degree 1 has; use devices, or degree 1",
    ),
    Refusal(DEGREE_2, UPWINDING, "degree", 'that scheme is of first order; use stabilise = "streamline", or degree 1'),
    Refusal(
        DEGREE_2,
        UNDERSHOOTS,
        "degree",
        "the scheme's undershoots could not be told from the design's; use a finer mesh, or degree 1",
    ),
    Refusal(FIT, ACCURACY, "accuracy", "the estimate knows no parameters; fit again on a finer mesh, and compare"),
    Refusal(FIT, INSULATED, "bcs", "its steady state has no one level; hold the state somewhere, or give it a film"),
    Refusal(
        OPTIMISATION,
        SENSOR_LOG,
        "sensors",
        "a goal has one target at each point; such readings are for `fit`, and a `target` may vary in time",
    ),
    Refusal(PERIODIC_MESH, POINTS, "mesh", "the cells at its seam have no one position"),
    Refusal(
        PERIODIC_MESH, ACCURACY, "accuracy", "the two sides of its seam cannot be told apart when a cell is halved"
    ),
    Refusal(GRADIENT, BEYOND_THE_PAPER, "start", "it is the paper's, whose steps act on each vertex by itself"),
    Refusal(GRADIENT, CONTACT, "start", "its gradient comes from the forms alone, and a contact is none"),
    Refusal(
        TIE,
        LAW_OR_OWN_FORM,
        "conductance",
        "a tie needs the flux as a linear function of the state; join the parts, or give a finite conductance",
    ),
    Refusal(PERIODIC_MESH, RETAGGING, "mesh", "the cells at its seam have no one position"),
    Refusal(GRADIENT, INSULATED, "start", "a control that does not balance the sources has no state, and no gradient"),
    Refusal(
        SEVERAL_CONTROLS,
        LEAST,
        "least",
        "being off or on would be a choice in each of them, which no search could prove",
    ),
    Refusal(SEVERAL_CONTROLS, FIELD_SIZING, "sizing", "each vertex's greatest value would be one more dense unknown"),
    Refusal(SHARED_CONTROL, NET_BY_CASE, "net", "it cannot have two totals; set `per_case`"),
    Refusal(SHORTEST, PERIODIC_TIME, "time.shortest", "a very short period is simply a steady state"),
    Refusal(
        SHORTEST, LATE_SPAN, "time.shortest", 'the end is not known beforehand; begin the span at 0, or take "end"'
    ),
    Refusal(INSULATED, COMPUTED_START, "time.initial", "it has no one such state; give the field"),
    Refusal(
        VARYING_FLOW,
        STABILISATION,
        "convection",
        "the stabilisation is fitted only once; use a finer mesh, or stabilise = false",
    ),
    Refusal(
        REGION, TIME_DEPENDENCE, "region", "its nodes are found only once; let a bound, a target or a profile vary"
    ),
    Refusal(STATE_CAPACITY, TIME_IN_LAW, "capacity", "the heat that the body holds must follow from its state alone"),
    Refusal(STATE_CAPACITY, MIXED_LAW, "capacity", "its integral over the state would differ at each point"),
    Refusal(FAILURES, CONTROL_BY_CASE, "failures", "each failure would need the control of its case; take one for all"),
    Refusal(FAILURES, DIRICHLET_CONTROL, "failures", "a wall that no longer holds its value has no condition"),
    Refusal(PATTERN, OTHER_PATTERN, "pattern", "one strength has one course in time"),
    Refusal(PATTERN, SIGN_CHANGE, "pattern", "its mean there would not be its effort; take more `time.intervals`"),
    Refusal(STAGES, EXACT, "exact_state", "errors are reported only for one steady case"),
    Refusal(
        STAGES,
        WORST_MEAN_LENGTH,
        "minimise",
        'the solver has no term for the worst of several; take "mean", or a limit',
    ),
    Refusal(
        WORST_CASE_GOAL, WEIGHT_BY_CASE, "weight", "the cases are compared unweighted; give each a goal with `cases`"
    ),
    Refusal(WORST_POINT_GOAL, WEIGHT_BY_POINT, "weight", "weights can differ only in a sum of squares or in a mean"),
    Refusal(CASES, OTHER_PLACES, "case", "all cases share one set of unknowns"),
    Refusal(CASES, OTHER_STRUCTURE, "case", "only their data may differ"),
    Refusal(FLUX, OWN_FORM, "of", "the form names no diffusion; use an alfire.Operator"),
    Refusal(OUTFLOW, INNER_FACETS, "boundary", "nothing leaves there; take the mean flux along their normal"),
    Refusal(AXISYMMETRY, NOT_2D, "axisymmetric", "its section needs a 2D mesh"),
    Refusal(WITH_DEVICES, FIELD_ARGUMENTS, "control", "devices have their own shapes and bounds"),
]


def refuse(first: str, second: str, key: str | None = None) -> NoReturn:
    """Raise the InputError for a pair in `REFUSALS`. A given `key` replaces the default one in the message."""
    (refusal,) = (refusal for refusal in REFUSALS if (refusal.first, refusal.second) == (first, second))
    raise InputError(refusal.message(key))


def table() -> str:
    """Return REFUSALS as a Markdown table."""
    rows = [f"| {refusal.first} | {refusal.second} | {refusal.reason} |" for refusal in REFUSALS]
    return "\n".join(["| This | does not take | because |", "|---|---|---|", *rows])
