"""A result in the user's own terms: each limit, goal, probe and region."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """Of a probe, or of the state on a region. A vector counts by its length."""

    name: str
    min: float
    mean: float
    max: float


@dataclass(frozen=True)
class SolvedGoal:
    """`value` is its share of the objective. The rest is of its quantity."""

    name: str
    value: float
    min: float
    mean: float
    max: float


@dataclass(frozen=True)
class SolvedLimit:
    """`margin` is the least distance from a bound, and negative where one is broken.

    `price` is what the objective gains if the limit is eased by one unit. `estimated_margin` is that without the
    mesh's error, if there is an estimate. The margin is least in the `case`, at the `time` and `at` that place.
    """

    name: str
    min: float
    max: float
    margin: float
    price: float
    estimated_margin: float | None = None
    case: str | None = None
    time: float | None = None
    at: list[float] | None = None


@dataclass(frozen=True)
class Course:
    """Of a "limit", a "goal" or a "probe" in one case: its quantity at each of the `times`, and a limit's margin."""

    name: str
    kind: str
    case: str | None
    times: list[float]
    min: list[float]
    mean: list[float]
    max: list[float]
    margin: list[float] | None = None


@dataclass(frozen=True)
class Flow:
    """A row of the balance: what a "source", "device", "control", "boundary" or "reaction" puts in, or takes out.

    In time it is that of the whole span, and what is "stored" counts as taken out.
    """

    name: str
    kind: str
    inflow: float
    case: str | None = None
