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
    mesh's error, if there is an estimate.
    """

    name: str
    min: float
    max: float
    margin: float
    price: float
    estimated_margin: float | None = None


@dataclass(frozen=True)
class Flow:
    """A row of the balance: what a "source", "device", "control", "boundary" or "reaction" puts in, or takes out."""

    name: str
    kind: str
    inflow: float
