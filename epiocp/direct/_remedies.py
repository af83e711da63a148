"""Everything that the direct method tries beyond its main path. Each has a test of a problem that needs it."""

from __future__ import annotations

from enum import StrEnum


class Remedy(StrEnum):
    """A change of method. Its value is its name in `stats["recoveries"]`, and its comment says when it is tried."""

    # Collocation has given no policy that can be simulated.
    SIMULATOR = "the simulator's states"
    # No descent has converged, and the final state must meet an equality.
    STRAIGHT_LINES = "straight lines to the targets"
    # The cost is concave in a control, which makes every mixture of its bounds a local optimum.
    CHORD = "the chord of a concave cost"
    # Two descents have ended in different valleys; or the cost is concave in a held or gradual control; or a small
    # plan has periods or windows. Never from a guess.
    HOPS = "starts near the best policy"
    # A simple policy is cheaper than the best descent, even with its breaches charged at their shadow prices.
    # Or a descent that did not converge is cheaper than the answer.
    UNDERCUT = "a cheap policy that breaks a limit"
    # No policy so far keeps the constraints.
    FEASIBILITY = "a search for any feasible policy"
    # A pass of the full program has exploited its mesh, or a descent of it has come to no policy.
    REDUCED = "the reduced program"
    # The verdict has replayed a policy that is cheaper than the answer by more than `tol`.
    BETTER = "the better policy that the verdict found"


class Branch(StrEnum):
    """A set of IPOPT's options that only some programs get. Where two set the same option, the later one wins.

    `programs/_ipopt.py` has the options, and `programs/_branches.py` says which programs get them.
    """

    COLD_START = "a cold start"
    AFFINE_CORRECTOR = "Mehrotra's corrector"
    WARM_START = "a warm start"
    MU_PROBING = "Mehrotra's probing, from the central path"
    LOW_MU_MAX = "a low cap on the barrier parameter"
    NO_PIVOTING = "factors with no pivoting"
    METIS_ORDERING = "nested dissection"
    LOOSE_ACCEPTABLE_TOL = "an early stop at an acceptable point"
