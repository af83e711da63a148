"""What to tell a user whose first attempt the language cannot take."""

from __future__ import annotations

from .._errors import ModelError

BRANCH = (
    "Use np.minimum or np.maximum for a cap, model.piecewise for a change on a date, "
    "and problem.simulate(u=ep.Rule(decide, every=7)) for a policy that the state sets off."
)
LEVELS = (
    "Discrete levels are not supported: a control takes any value between its bounds. Solve with a `hold`, "
    "round the policy to your levels, and compare its cost by problem.simulate(...). "
    "For one level that is on between two dates, use model.piecewise with ep.Free dates."
)

_LARGEST = "For its largest value over time, use ep.peak({0}) in the terminal cost, or trajectory.peak({0})."
_LEAST = "For its least value over time, use -ep.peak(-({0})) in the terminal cost."
_SUMMED = (
    "For its integral over time, make it the running cost, or use ep.total({0}) in a constraint; "
    "for its largest value, use ep.peak({0})."
)
# NumPy's functions that reduce an array, and would return a single symbol as it is.
OVER_TIME = (
    dict.fromkeys(("max", "amax", "nanmax", "argmax", "nanargmax", "ptp"), _LARGEST)
    | dict.fromkeys(("percentile", "quantile", "nanpercentile", "nanquantile"), _LARGEST)
    | dict.fromkeys(("min", "amin", "nanmin", "argmin", "nanargmin"), _LEAST)
    | dict.fromkeys(("sum", "nansum", "cumsum", "nancumsum", "cumulative_sum", "trapezoid", "trapz"), _SUMMED)
    | dict.fromkeys(("mean", "nanmean", "average", "median", "nanmedian", "std", "nanstd", "var", "nanvar"), _SUMMED)
)


class Misplaced(ModelError, AttributeError):
    """A method that belongs to another object. `hasattr` still says no."""


def over_time(function: str, expr: object) -> ModelError:
    """The error for a reduction of one symbolic value."""
    return ModelError(
        f"`{function}` cannot take `{expr}`, which is the value at one time, not a series. "
        + OVER_TIME[function].format(expr)
    )
