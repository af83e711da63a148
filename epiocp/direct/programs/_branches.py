"""Which branches of IPOPT's options a program gets. `_ipopt.py` has the options themselves."""

from __future__ import annotations

from ...modeling._structure import structure
from .._job import Job
from .._remedies import Branch
from .._settings import SOLVING
from ._layout import Guess, Layout, shared_limits
from ._scaled import ScaledProgram


def full_branches(job: Job, program: ScaledProgram, layout: Layout, guess: Guess) -> list[Branch]:
    definition = job.definition
    branches = _common_branches(job, guess)
    if _is_cold_with_path_constraints(program, guess):
        branches.add(Branch.AFFINE_CORRECTOR)
    # Unless all are held, the controls of a warm start have new pieces, and so are off the central path.
    if guess.multipliers is not None and not definition.held.all() and not _needs_short_steps(job, layout):
        branches.add(Branch.MU_PROBING)
    if program.has_many_states:
        branches.add(Branch.NO_PIVOTING)
        if _states_are_coupled(program) and definition.held.any():
            branches.add(Branch.METIS_ORDERING)
    return _allowed(job, branches)


def reduced_branches(job: Job, program: ScaledProgram, guess: Guess, *, collocated: bool) -> list[Branch]:
    branches = _common_branches(job, guess)
    # The corrector's longer steps may outgrow the mesh, unless the controls are held.
    if collocated and job.definition.held.all() and _is_cold_with_path_constraints(program, guess):
        branches.add(Branch.AFFINE_CORRECTOR)
    return _allowed(job, branches)


def _common_branches(job: Job, guess: Guess) -> set[Branch]:
    is_warm = guess.multipliers is not None
    branches = {Branch.WARM_START if is_warm else Branch.COLD_START}
    if is_warm or guess.beats_incumbent:
        # Such a start lies in a valley that must not be left.
        branches.add(Branch.LOW_MU_MAX)
    if shared_limits(job.definition).any():
        # The policy will be projected on to those limits, which mends what an early stop leaves.
        branches.add(Branch.LOOSE_ACCEPTABLE_TOL)
    return branches


def _allowed(job: Job, branches: set[Branch]) -> list[Branch]:
    """Those that are not switched off, in the order in which they apply."""
    return [branch for branch in Branch if branch in branches and branch not in job.options.without]


def _is_cold_with_path_constraints(program: ScaledProgram, guess: Guess) -> bool:
    return guess.multipliers is None and len(program.transcription.check_rows) > 0


def _needs_short_steps(job: Job, layout: Layout) -> bool:
    """The checks of a pure state constraint all but repeat each other, and a switch that moves bends the program."""
    controls_by_check = structure(job.definition).path_controls[layout.checks.constraints]
    has_state_constraint = not controls_by_check.any(axis=1).all()
    return has_state_constraint or len(layout.switches) > 0


def _states_are_coupled(program: ScaledProgram) -> bool:
    """Whether each state acts on many others."""
    node = program.transcription.kernels.node
    return bool(len(node.jacobian.rows) > SOLVING.coupled_row_entries * node.height)
