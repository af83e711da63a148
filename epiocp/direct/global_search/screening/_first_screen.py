"""The screen with which a solve begins. It looks further if the best policy lies at its edge."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...._errors import EquationError
from ..._job import Job
from .._settings import SCREENING
from ._candidates import ROUGH_TOL
from ._designs import LENGTHENINGS, inner_designs, outer_designs
from ._scan import control_scales
from ._screen import Screen, screen_designs


def first_screen(job: Job) -> Screen:
    scales = control_scales(job)
    inner = inner_designs(scales)
    designs = np.concatenate([inner, outer_designs(scales)])
    step_limit = SCREENING.step_limit
    screen = screen_designs(job, scales, designs, step_limit)

    # The designs grow stronger row by row, so the one after the best may have failed only for the limit on the steps.
    # If it is the better, screen again with no limit, as far as the design after it.
    after_best = screen.order[0] + 1
    if _is_stiff_and_better(screen, after_best):
        step_limit = math.inf
        with suppress(EquationError):
            screen = screen_designs(job, scales, designs[: after_best + 2], step_limit)

    # If only outer designs are promising, the scan's steps were too short.
    promising = _promising(screen, len(inner))
    if promising[: len(inner)].any():
        return replace(screen, order=screen.order[screen.order < len(inner)])
    longer = scales.lengthened(LENGTHENINGS[promising[len(inner) :].argmax()])
    return screen_designs(job, longer, inner_designs(longer), step_limit)


def _about_as_good(screen: Screen, rival: Screen) -> np.ndarray:
    """By policy of `screen`: whether it is not clearly worse than the best of `rival`."""
    best = rival.order[0]
    margin = SCREENING.clear_margin
    as_cheap = screen.costs <= rival.costs[best] + margin * rival.cost_sizes[best]
    more_feasible = screen.worst_breaches < (1 - margin) * rival.worst_breaches[best] - ROUGH_TOL
    as_feasible = screen.worst_breaches <= max(ROUGH_TOL, (1 + margin) * rival.worst_breaches[best])
    no_more_faulty = screen.faulty <= rival.faulty[best]
    return np.asarray((as_cheap | more_feasible) & as_feasible & no_more_faulty)


def _is_stiff_and_better(screen: Screen, row: int) -> bool:
    """Whether that policy could not be simulated, and with no limit on the steps clearly beats all the others."""
    if row >= len(screen.costs) or not np.isnan(screen.costs[row]):
        return False
    try:
        alone = screen_designs(screen.job, screen.scales, screen.designs[row : row + 1], step_limit=math.inf)
    except EquationError:
        return False
    return not _about_as_good(screen, alone).any()


def _promising(screen: Screen, inner_count: int) -> np.ndarray:
    """By policy: whether the optimum may lie near it. The first `inner_count` are the inner designs."""
    near_best = _about_as_good(screen, screen)

    # A stronger policy may pay, even if those that were tried go so far as to break a limit.
    inner = screen.order[screen.order < inner_count]
    margin = SCREENING.clear_margin * screen.cost_sizes[screen.order[0]]
    pays = screen.costs < screen.costs[inner].min(initial=np.inf) - margin
    violation_at_origin = np.fmax(screen.worst_breaches[0], 0)
    inner_meet_no_limit = (screen.worst_breaches[inner] <= violation_at_origin + ROUGH_TOL).all()
    if not pays.any() or not inner_meet_no_limit:
        return near_best

    both = near_best & pays
    return np.asarray(both if both.any() else pays)
