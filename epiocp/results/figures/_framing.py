"""What surrounds a panel's curves: their bounds and caps, the vertical range, and words for what lies outside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._curves import Curves
from ._panels import axis_times, log_scale
from ._style import GREY
from ._view import finite, vertical_range

_BOUND_STYLE = {"color": GREY, "linestyle": ":", "linewidth": 1}
CAP_STYLE: dict[str, Any] = {"color": "black", "linestyle": "-.", "linewidth": 0.9}
_ZERO_STYLE = {"color": "black", "linewidth": 0.6, "zorder": 2}
_TITLE_FONT_SIZE = 10

_BASELINE_DEPTH = 100  # the factor by which a logarithmic axis follows a baseline below its curve
_WHOLE_NUMBERS = (1e3, 1e12)  # the sizes of those that are written in full, without decimals


def frame_panel(
    axes: Any, shown: Sequence[Curves], baseline: np.ndarray, calendars: list[Any], *, log: bool
) -> list[Any]:
    """Finish a panel on which `shown` are drawn, each under its own calendar. `baseline` has its finite values.

    Returns the lines of its caps.
    """
    bounds = np.unique(finite(*(curves.bounds for curves in shown)))
    for bound in bounds:
        axes.axhline(bound, label="bounds", **_BOUND_STYLE)
    if shown[0].has_switching:
        draw_zero_line(axes)
    caps = []
    cap_lines = []
    for curves, calendar in zip(shown, calendars, strict=True):
        for limit in curves.limits():
            cap_lines += axes.plot(axis_times(limit.index, calendar), limit, label="constraint", **CAP_STYLE)
            caps.append(limit.to_numpy())

    values = finite(*(curves.extent() for curves in shown))
    note = fit_view(axes, values, bounds=bounds, caps=caps, baseline=baseline, log=log)
    axes.set_title(shown[0].panel.title + note, fontsize=_TITLE_FONT_SIZE)
    return cap_lines


def fit_view(
    axes: Any, values: np.ndarray, *, bounds: np.ndarray, caps: list[np.ndarray], baseline: np.ndarray, log: bool
) -> str:
    """Set the vertical range. Returns what the title must add for the bounds and caps that lie outside it."""
    if len(values):
        _set_range(axes, values, finite(bounds, *caps), baseline, log=log)
    constant_caps = [cap[0] for cap in caps if np.ptp(cap) == 0]
    out_of_view = _levels_out_of_view(axes, finite(bounds, constant_caps))
    return f"  ({', '.join(out_of_view)})" if out_of_view else ""


def draw_zero_line(axes: Any) -> None:
    """The sign of a switching function says which bound its control is on."""
    axes.axhline(0, **_ZERO_STYLE)


def _set_range(axes: Any, values: np.ndarray, levels: np.ndarray, baseline: np.ndarray, *, log: bool) -> None:
    """A panel whose values allow no logarithmic axis stays linear."""
    if log and log_scale(axes, _values_for_log_scale(values, levels, baseline)):
        return
    axes.set_ylim(vertical_range(values, levels, baseline))


def _values_for_log_scale(values: np.ndarray, levels: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    low, high = vertical_range(finite(values, baseline), levels, baseline)
    near_levels = levels[(levels > max(low, 0)) & (levels < high)]
    # A baseline that dies away would flatten the curve from below.
    positive = values[values > 0]
    floor = positive.min() / _BASELINE_DEPTH if positive.size else 0
    return finite(values, np.maximum(baseline[baseline > 0], floor), near_levels)


def _levels_out_of_view(axes: Any, levels: np.ndarray) -> list[str]:
    """The nearest of `levels` below the panel, and the nearest above it, as inequalities."""
    low, high = axes.get_ylim()
    below = levels[levels < low]
    if axes.get_yscale() == "log":  # where 0 goes without saying
        below = below[below != 0]
    above = levels[levels > high]
    texts = []
    if below.size:
        texts.append(f"≥ {_number_text(below.max())}")
    if above.size:
        texts.append(f"≤ {_number_text(above.min())}")
    return texts


def _number_text(value: float) -> str:
    least, greatest = _WHOLE_NUMBERS
    text = f"{value:,.0f}" if least <= abs(value) < greatest else f"{value:.4g}"
    return text.replace("-", "\N{MINUS SIGN}")
