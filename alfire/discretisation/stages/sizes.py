"""Size limits and memory estimates for problems with several stages, and the choice of dense or block vectors."""

from alfire.discretisation.device_groups import DeviceGroups
from alfire.discretisation.space import Space
from alfire.discretisation.stages.grid import StageGrid
from alfire.discretisation.stages.stage import Stage
from alfire.linalg.stack import Stack
from alfire.statement.problem import Problem
from alfire.support.errors import InputError

MOST_STRENGTHS = 6000  # the devices' program is dense: this many unknowns take 2 GB, and minutes
# A control field is factorised with all its stages at once. By the mesh's dimension, these are the limits on
# vertices * steps * cases in time, and on vertices * cases^2 for steady cases that share the control.
MOST_IN_TIME = {1: 200_000, 2: 40_000, 3: 15_000}
MOST_SHARED = {1: 20_000_000, 2: 4_000_000, 3: 300_000}
# Devices under a linear equation need the matrix of all stages only if their dense program fails. That matrix is
# assembled for up to this many unknowns. Beyond that, block vectors are used, which are computed as they are read.
WITH_MATRIX = 30_000
# On tiny stages, block vectors take a third longer. So stages of up to SMALL_STAGE nodes keep the matrix until their
# own matrices have this many entries together, by the degree. That is about 300 MB.
SMALL_STAGE, MOST_ENTRIES = 300, {1: 2_000_000, 2: 500_000}
# Measured numbers of floats stored for each node and stage: with dense vectors, with block vectors, and in addition for
# each time-dependent part of the data.
DENSE_COPIES, BLOCK_COPIES, VARYING_COPIES = 30, 2, 4
FLOATS_PER_ENTRY = 7  # stored for each row and each matrix entry of a quantity, in each stage
FLOATS_PER_DEVICE = 21  # stored for each node and device, in the basis of the device's responses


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
    """Return the layout of the vectors of all stages. Collective.

    Large problems get block vectors if they need no matrix of all stages. `needs_matrix` says whether the schedule
    needs that matrix regardless of the problem.
    """
    first, problem = cases[0], cases[0].problem
    quantities = [quantity for case in cases for quantity in case.quantities.values() if quantity.gives_terms]
    is_dense_program = problem.devices and all(quantity.functional.linear for quantity in quantities)
    is_regular = grid.in_time or not any(case.equation.null_space for case in cases)
    can_step = is_regular and all(case.is_linear for case in cases)
    counts = first.comm.allgather(len(first.data.free))
    entries = grid.count * first.comm.allreduce(first.equation.stencil.pattern.nnz)
    is_tiny = sum(counts) <= SMALL_STAGE and entries <= MOST_ENTRIES[problem.degree]
    # A rank without a node could not tell the stages of a block vector apart.
    is_large = grid.count > 1 and grid.count * sum(counts) > WITH_MATRIX and not is_tiny and min(counts) > 0
    suits_blocks = can_step and (problem.is_simulation or (is_dense_program and not needs_matrix))
    return Stack(grid.count, sum(counts), bool(is_large and suits_blocks))


def bytes_needed(first: Stage, stack: Stack) -> float:
    """Estimate the bytes that this rank stores for all stages, not counting factorisations."""
    nodes = len(first.data.mass)
    if not stack.uses_blocks:
        return 8.0 * DENSE_COPIES * stack.count * nodes
    first.enter()
    jacobians = [quantity.functional.jacobian() for quantity in first.quantities.values() if quantity.gives_terms]
    floats_per_stage = (BLOCK_COPIES + VARYING_COPIES * len(first.data.parts_using({"t"}))) * nodes
    floats_per_stage += FLOATS_PER_ENTRY * sum(rows.nnz + rows.shape[0] for rows in jacobians)
    return 8.0 * (
        floats_per_stage * stack.count + min(FLOATS_PER_DEVICE, stack.count) * len(first.problem.devices) * nodes
    )
