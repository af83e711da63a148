"""The sensitivity indices of the periodic R0, by differences: all the changed values make one batch."""

from __future__ import annotations

import numpy as np

from ...._errors import warn
from ...autonomous._parametrised import ParametrisedSystem, SystemNumbers
from ...autonomous._wording import listed
from .._indices import Indices, check_positive, common_indices
from ._analysis import PeriodicAnalysis

# Of each value. The error of the differences is about its square, and the integrator's about 1e-10 over it.
_STEP = 5e-4
_CHANGES = np.array([-2, -1, 1]) * _STEP  # the first serves where a value cannot rise, as a share of 1 cannot
_DECIMALS = 7  # beyond which they are noise
_TIED = 1e-7  # of R0: a block whose own is nearer than this ties with it


def periodic_indices(analysis: PeriodicAnalysis) -> Indices:
    """(∂R0/∂θ)(θ/R0) for each parameter and control θ."""
    system = analysis.system
    frozen = system.frozen
    own = analysis.of_own_numbers()
    (r0,) = own.r0
    check_positive(r0)

    (levels,) = system.theta(SystemNumbers.of(frozen))
    varied = np.flatnonzero(levels)
    leading = own.by_compartment[0] > (1 - _TIED) * r0
    by_strain = np.zeros((np.count_nonzero(leading), len(levels)))

    if not len(varied):
        return common_indices(frozen.definition, by_strain)

    changed = analysis.run(_changed_numbers(analysis, levels, varied))
    # A change that ends a conserved total, as one in b does where b = μ, moves the state by no small amount.
    ratios = np.where((changed.totals == own.totals)[:, None], changed.by_compartment[:, leading] / r0, np.nan)
    far_below, below, above = ratios.reshape(len(_CHANGES), len(varied), len(by_strain))
    central = (above - below) / (2 * _STEP)
    backward = (3 - 4 * below + far_below) / (2 * _STEP)
    by_strain[:, varied] = np.where(np.isfinite(central), central, backward).T.round(_DECIMALS)

    undefined = [system.constants[j] for j in np.flatnonzero(~np.isfinite(by_strain).all(axis=0))]
    if undefined:
        warn(
            f"The index of {listed(undefined)} is NaN: a small change there leaves the model without its period, or "
            "without a periodic state nearby. Where two values must be equal, as births and deaths may, write both "
            "with one parameter. Where one sets the period, give the period in terms of it."
        )
    return common_indices(frozen.definition, by_strain)


def _changed_numbers(analysis: PeriodicAnalysis, levels: np.ndarray, varied: np.ndarray) -> SystemNumbers:
    """A row for each of the changes, and within it for each constant that is `varied`."""
    frozen = analysis.system.frozen
    parameters = list(frozen.model.parameters)
    factors = 1 + np.kron(_CHANGES[:, None], np.eye(len(levels))[varied])
    of_parameters, of_controls = np.split(factors, [len(parameters)], axis=1)
    # Initial values, and controls that are off, follow any parameters that they were stated with.
    numbers = ParametrisedSystem(frozen, parameters).numbers(of_parameters * levels[: len(parameters)])
    return numbers._replace(u=of_controls * numbers.u)
