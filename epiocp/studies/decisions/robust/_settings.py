"""The thresholds of the search for a robust plan."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ScenarioSearching:
    """Which draws are stacked, and how accurately each stack is solved."""

    small_stack: int = 36  # states: so few are solved at once, sooner than in rounds
    rough_tol: float = 1e-3  # of the rounds that only find the draws that matter
    rough_margin: float = 1e-2  # the breach, and the excess of cost, at which those rounds stop
    rough_misfit: float = 0.1  # of the weights, in those rounds
    near_limit: float = 2e-2  # of its scale: a draw that a rough plan brings so near a limit may reach it in the end
    margin_per_tol: float = 0.25  # the breach, and the excess of cost, at which accurate rounds stop
    noise: float = 1e-8  # what an ensemble cannot tell from nothing
    most_joining: int = 6  # draws in one round, for one constraint
    control_room: float = 5  # the verdict gives a constraint that contains a control so many times the usual room
    least_tol: float = 1e-12

    # For the mean cost.
    misfit_per_root_tol: float = 1.5  # since a plan loses by the square of the misfit of its weights
    largest_misfit: float = 1e-2
    # Times that misfit, in each fit of the weights. The second is looser so that it keeps the draws of the first, and
    # its solve can go on from the same mesh.
    refits: tuple[float, ...] = (1, 3, 0.3, 0.03)

    # For the worst cost.
    tightenings: tuple[float, ...] = (1e-1, 1e-2, 1e-3)  # of `tol`: a replay may pass the ceiling by several `tol`
    most_replayed: int = 10  # of the draws that tie for the worst cost


@dataclass(frozen=True)
class WeightFitting:
    """The changes of plan to which the weights are fitted, and the fit."""

    step: float = 0.02  # of the way to a bound: short enough to show the slope, and long enough to clear rounding
    waves: int = 12  # across the horizon, in a random change of a control
    # Random policies for each digit of the misfit. The weights can fit as many changes as they have draws, so there
    # must be several more changes than that.
    probes_per_digit: int = 6
    spare_probes: int = 2
    most_values: int = 20  # free values that are moved
    rtol_per_misfit: float = 1e-4  # the responses are differences of nearly equal costs
    least_rtol: float = 1e-12
    batch_size: int = 500_000  # runs times segments times states
    sum_penalty: float = 1e3  # the stress on the weights' adding up to 1
    iterations_per_draw: int = 100  # of the least-squares solver
    least_novelty: float = 1e-9  # a draw that the chosen ones span to within this adds nothing
    progress: float = 0.999  # of the misfit: a further draw must bring it below this


SCENARIO_SEARCH = ScenarioSearching()
WEIGHT_FIT = WeightFitting()
