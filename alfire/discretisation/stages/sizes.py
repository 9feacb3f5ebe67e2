"""How large a problem with cases or in time may be, and whether its vectors are held whole."""

from alfire.discretisation.device_groups import DeviceGroups
from alfire.discretisation.space import Space
from alfire.discretisation.stages.grid import StageGrid
from alfire.discretisation.stages.stage import Stage
from alfire.linalg.stack import Stack
from alfire.statement.problem import Problem
from alfire.support.errors import InputError

MOST_STRENGTHS = 6000  # the devices' program is dense: this many unknowns take 2 GB, and minutes
# A control field is factorised with all its stages. These are its limits by the mesh's dimension: in time on the
# vertices times steps and cases, and for steady cases that share it on the vertices times the square of their number.
MOST_IN_TIME = {1: 200_000, 2: 40_000, 3: 15_000}
MOST_SHARED = {1: 20_000_000, 2: 4_000_000, 3: 300_000}
# Devices under a linear equation need the matrix of all stages only if their own program fails. It is assembled up to
# so many unknowns. Without it, the vectors of all stages are computed one stage at a time.
WITH_MATRIX = 30_000
# That costs milliseconds for each stage, however small. So stages of up to SMALL_STAGE nodes get the matrix up to
# MORE_IF_SMALL times as many unknowns.
SMALL_STAGE, MORE_IF_SMALL = 300, 50
# Measured numbers of floats that are held for each node and stage: with whole vectors, with block vectors, and for each
# part of the data that varies.
WHOLE_COPIES, BLOCK_COPIES, VARYING_COPIES = 30, 2, 4
PER_ENTRY = 7  # the same for each row and each matrix entry of a quantity, in each stage
PER_DEVICE = 21  # the same for each node and device, in the basis of its responses


def require_small_enough(problem: Problem, grid: StageGrid, space: Space) -> None:
    """Raise an InputError if a problem with cases or in time has too many unknowns in its control."""
    groups, cases, dimension = DeviceGroups(problem).count, len(grid.case_names), space.mesh.topological_dimension
    if grid.interval_count * groups > MOST_STRENGTHS:
        raise InputError(
            f"time.intervals: {groups} devices in {grid.interval_count} intervals or cases are more than the limit of "
            f"{MOST_STRENGTHS} strengths; take fewer intervals, which need not be the steps"
        )
    size = space.size * (grid.steps * cases if grid.in_time else cases ** (2 - problem.per_case))
    most = (MOST_IN_TIME if grid.in_time else MOST_SHARED)[dimension]
    if size > most and not (problem.devices or problem.is_simulation):
        what = "steps times cases" if grid.in_time else "cases" + " squared" * (not problem.per_case)
        raise InputError(
            f"{'time' if grid.in_time else 'case'}: a control field in {dimension}D takes at most {most} vertices "
            f"times {what}, and this has {size}. Use fewer, or devices, which have no such limit"
        )


def choose_stack(grid: StageGrid, cases: list[Stage], *, needs_matrix: bool) -> Stack:
    """Return the layout of the vectors of all stages. They are block vectors if no matrix of all stages is needed.

    `needs_matrix` says whether the schedule needs that matrix for any problem.
    """
    first, problem = cases[0], cases[0].problem
    quantities = [quantity for case in cases for quantity in case.quantities.values() if quantity.gives_terms]
    is_dense_program = problem.devices and all(quantity.functional.linear for quantity in quantities)
    is_regular = grid.in_time or not any(case.equation.null_space for case in cases)
    can_march = is_regular and all(case.forms.linear for case in cases)
    counts = first.comm.allgather(len(first.data.free))
    most = WITH_MATRIX * (MORE_IF_SMALL if sum(counts) <= SMALL_STAGE else 1)
    # A rank without a node could not tell the stages of a block vector apart.
    is_large = grid.count > 1 and grid.count * sum(counts) > most and min(counts) > 0
    suits_blocks = can_march and (problem.is_simulation or (is_dense_program and not needs_matrix))
    return Stack(grid.count, sum(counts), bool(is_large and suits_blocks))


def bytes_needed(first: Stage, stack: Stack) -> float:
    """Return about what this rank holds for all stages, beside the factors."""
    nodes = len(first.data.mass)
    if not stack.uses_blocks:
        return 8.0 * WHOLE_COPIES * stack.count * nodes
    first.enter()
    jacobians = [quantity.functional.tangent() for quantity in first.quantities.values() if quantity.gives_terms]
    each = (BLOCK_COPIES + VARYING_COPIES * len(first.data.parts_using({"t"}))) * nodes
    each += PER_ENTRY * sum(rows.nnz + rows.shape[0] for rows in jacobians)
    return 8.0 * (each * stack.count + min(PER_DEVICE, stack.count) * len(first.problem.devices) * nodes)
