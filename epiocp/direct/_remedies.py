"""Everything that the direct method tries beyond its plain course. Each has a test of a problem that needs it."""

from __future__ import annotations

from enum import StrEnum


class Remedy(StrEnum):
    """Its value is how `stats["recoveries"]` names it. The comment above each says when it is tried."""

    # Collocation has given no policy that can be simulated.
    SIMULATOR = "the simulator's states"
    # No descent has converged, and the final state must meet an equality.
    STRAIGHT_LINES = "straight lines to the targets"
    # The cost is concave in a control, which makes every mixture of its bounds a local optimum.
    CHORD = "the chord of a concave cost"
    # Two descents have ended in different valleys; or the cost is concave; or a small plan has periods or windows.
    HOPS = "starts near the best policy"
    # A simple policy is cheaper than the best descent, even with its breaches charged at their shadow prices.
    # Or a descent that did not converge is cheaper than the answer.
    UNDERCUT = "a cheap policy that breaks a limit"
    # No policy so far keeps the constraints.
    FEASIBILITY = "a search for any feasible policy"
    # A pass of the full program has exploited its mesh, or a descent of it has come to no policy.
    REDUCED = "the reduced program"
    # The verdict has replayed a much cheaper policy than the answer.
    BETTER = "the better policy that the verdict found"


class Branch(StrEnum):
    """A set of IPOPT's options that only some programs get. The comment above each says which."""

    # It has no multipliers to start from.
    COLD = "a cold start"
    # Its start is cold, and it has limits that hold at all times. It is a full program, or every control is held.
    CORRECTED = "corrected steps"
    # It has those of the pass before.
    WARM = "a warm start"
    # And it is a full program whose controls have new pieces, with no cap on the states and no switch that moves.
    CENTRED = "a central start"
    # Its start is warm, or has beaten the best answer, and so lies in a valley that must not be left.
    LOW = "a low barrier"
    # It has many states at each node.
    HASTY = "hasty factors"
    # Each of those many states also acts on many others, and some control is held.
    DISSECTED = "nested dissection"
    # Its policy will be put back on a shared limit, which mends what it leaves.
    LENIENT = "an early stop"
