"""An ensemble: one policy simulated under many draws of the uncertain values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import ModelError, SolveError
from ..modeling._calendar import by_time
from ..modeling._define import revalued
from ..modeling._definition import Definition
from ..modeling._delays import delays
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr
from ..modeling._graph import symbols, walk
from ..modeling._values import number
from ..simulation._features import events
from ..simulation._piecewise import (
    SAMPLES,
    Piecewise,
    bisect,
    highest_of,
    interpolation,
    quadrature,
    roughness,
    sample_times,
)
from ..simulation.single._policy import by_control
from . import _summary
from ._trajectory import Trajectory, trajectory_data
from ._trajectory_data import TrajectoryData
from .ensemble._draws import read_draws
from .ensemble._simulate import Failed, Part, check_columns, simulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEASIBLE = 1e-5  # of a constraint's scale: ten times what a solve allows by default, so its own plan passes
MAX_BYTES = 4e9
_COLUMNS = ("cost", "feasible", "reason")
_ROUGH = 1e-6
_HALVINGS = 3  # of shared segments, for an expression with kinks; a draw that is still rough is then taken alone


class Ensemble:
    """One policy simulated under every draw. A draw that failed is NaN in every result, and has a `reason`."""

    def __init__(
        self, definition: Definition, draws: pd.DataFrame, results: Iterable[Part | Failed], tolerance: float = FEASIBLE
    ) -> None:
        self._definition = definition
        self._draws = draws
        self._tolerance = tolerance
        self._parts: list[Part] = []
        self._failed: dict[int, Failed] = {}
        size = done = 0
        for result in results:
            if isinstance(result, Failed):
                self._failed[result.row] = result
                continue
            self._parts.append(result)
            size = size + result.states.nbytes
            done = done + len(result.rows)
            if done >= min(100, len(draws)) and size / done * len(draws) > MAX_BYTES:
                raise ModelError(
                    f"The courses of {len(draws):,} draws would fill about {size / done * len(draws) / 1e9:.1f} GB; "
                    f"the limit is {MAX_BYTES / 1e9:g} GB. Run {int(MAX_BYTES / 2 * done / size):,} at a time, "
                    "and keep what you need of each."
                )
        if not self._parts and all(failure.refused for failure in self._failed.values()):
            raise ModelError(self._failed[0].reason)

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def draws(self) -> pd.DataFrame:
        """The values of each draw."""
        return self._draws.copy()

    @property
    def cost(self) -> pd.Series:
        """The cost by draw."""
        return pd.Series(self._gathered("costs", ()), self._draws.index, name="cost")

    @property
    def excess(self) -> pd.DataFrame:
        """By draw and constraint, the most by which it is broken, in its own units. It is negative where it holds."""
        names = list(self._definition.constraints)
        return pd.DataFrame(self._gathered("excess", (len(names),)), self._draws.index, names)

    def to_frame(self) -> pd.DataFrame:
        """A row per draw: its values, `cost`, `feasible` (it keeps every constraint), and the `reason` if it failed."""
        frame = self._draws.rename(columns={name: f"{name} (value)" for name in _COLUMNS})
        reasons = [self._failed[row].reason if row in self._failed else "" for row in range(len(self))]
        return frame.assign(cost=self.cost, feasible=self.cost.notna() & ~self._broken().any(axis=1), reason=reasons)

    def evaluate(self, expr: Any, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """An expression along every draw.

        Args:
            expr: An expression, its text, or a group of expressions.
            times: The times, or dates if the problem has a calendar. By default, a grid over the horizon.
            dates: Index the result by date.

        Returns:
            A row per time and a column per draw, which is NaN after that draw's final time. For a group,
            the columns are pairs of a member and a draw.

        Example:
            (runs.evaluate(I, range(0, 100, 7)) > 5000).mean(axis=1)
        """
        guide = self._guide
        group = trajectory_data(guide).expressions(expr)
        roots = list(group.flat)
        trajectory_data(guide).breaks_of(roots)  # refuses an input that does not cover the horizon
        t, inside = trajectory_data(guide).times(times)
        values = np.full((len(t), len(roots), len(self)), np.nan)
        slack = trajectory_data(guide).definition.schedule.slack
        for part in self._parts:
            seen = np.flatnonzero(t <= part.edges[-1] + 100 * slack)
            within = np.minimum(inside[seen], part.edges[-1] - slack / 2)
            for index, course in enumerate(self._along(part, roots, t[seen], within)):
                values[seen[:, None], index, part.rows] = course.T
        labels = self._draws.index
        columns = pd.MultiIndex.from_product([list(map(str, roots)), labels]) if group.ndim else labels
        return pd.DataFrame(values.reshape(len(t), -1), trajectory_data(guide).index(t, dates), columns, copy=False)

    def quantiles(
        self, expr: Any, levels: Any = (0.025, 0.5, 0.975), times: Any = None, *, dates: bool = False
    ) -> pd.DataFrame:
        """Quantiles of an expression over the draws, at each time.

        Args:
            expr: An expression or its text.
            levels: Probabilities, each from 0 to 1.
            times: As for `evaluate`.
            dates: Index the result by date.

        Returns:
            A row per time and a column per level. Draws that failed or have ended are left out.

        Example:
            runs.quantiles("beta*S*I/N", [0.05, 0.5, 0.95])
        """
        shares = [number(level, "Each of `levels`") for level in (levels if np.iterable(levels) else [levels])]
        if not shares or not 0 <= min(shares) <= max(shares) <= 1:
            raise ModelError(f"`levels` are probabilities from 0 to 1, not {levels!r}.")
        if trajectory_data(self._guide).expressions(expr).ndim:
            raise ModelError("`quantiles` takes one expression: give one member of the group, or its sum.")
        frame = self.evaluate(expr, times, dates=dates)
        ordered = np.sort(frame.to_numpy(), axis=1)  # NaN sorts last
        places = np.maximum((~np.isnan(ordered)).sum(axis=1, keepdims=True) - 1, 0) * np.array(shares)
        low, high = (np.take_along_axis(ordered, side(places).astype(int), axis=1) for side in (np.floor, np.ceil))
        return pd.DataFrame(low + (high - low) * (places % 1), frame.index, shares)

    def total(self, expr: Any) -> Any:
        """The integral of an expression over the horizon.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A Series by draw; a frame for a group.

        Example:
            runs.total("beta*S*I/N").describe()
        """
        return self._reduced(expr, "total")

    def peak(self, expr: Any) -> Any:
        """The largest value of an expression over the horizon, between the samples too.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A Series by draw; a frame for a group.

        Example:
            ep.prcc(draws, runs.peak(I))
        """
        return self._reduced(expr, "peak")

    def trajectory(self, draw: Any) -> Trajectory:
        """One draw, as `simulate` would return it.

        Args:
            draw: Its label in the index of the draws.

        Example:
            runs.trajectory(runs.cost.idxmax()).plot()
        """
        if draw not in self._draws.index:
            raise ModelError(f"There is no draw `{draw}`. Draws go by their labels in the index of `draws`.")
        row = self._draws.index.get_loc(draw)
        if row in self._failed:
            raise SolveError(f"Draw {draw} failed. {self._failed[row].reason}")
        part = next(part for part in self._parts if row in part.rows)
        return self._member(part, int(np.argmax(part.rows == row)))

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the median over the draws, with bands that hold the central 50% and 95% of them.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.

        Example:
            runs.plot(["I", "u"])
        """
        from .ensemble._plot import plot_ensemble

        return plot_ensemble(self, show, axes, log)

    def _gathered(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """One of the parts' arrays, by draw."""
        result = np.full((len(self), *shape), np.nan)
        for part in self._parts:
            result[part.rows] = getattr(part, name)
        return result

    def _broken(self) -> pd.DataFrame:
        return self.excess > self._tolerance * self._gathered("scale", (len(self._definition.constraints),))

    def _member(self, part: Part, member: int) -> Trajectory:
        row = part.rows[member]
        definition = revalued(self._definition, {name: values.iloc[row] for name, values in self._draws.items()})
        states = Piecewise(part.edges, part.states[member])
        return Trajectory(
            TrajectoryData(definition, part.p[member], states, part.controls[member], float(part.costs[member]))
        )

    @cached_property
    def _guide(self) -> Trajectory:
        """The longest draw, which reads expressions and times for all."""
        if not self._parts:
            raise SolveError(f"Every draw failed. The first: {self._failed[0].reason}")
        return self._member(max(self._parts, key=lambda part: (part.edges[-1], -part.rows[0])), 0)

    def _along(self, part: Part, roots: Sequence[Expr], t: np.ndarray, inside: np.ndarray) -> list[np.ndarray]:
        """Each root, as (members, times). Only the states that it needs are interpolated."""
        if delays(roots):
            each = [
                trajectory_data(self._member(part, member)).along(roots, t, inside) for member in range(len(part.rows))
            ]
            return list(np.moveaxis(np.array(each), -1, 0))
        definition = self._definition
        needed = {symbol.name for symbol in symbols(roots)}
        values: dict[str, Any] = dict(zip(definition.slots, part.p.T[..., None], strict=True)) | {"t": t}
        segments = np.searchsorted(part.edges[1:-1], inside, side="right")
        weights = interpolation(SAMPLES, np.clip((t - part.edges[segments]) / np.diff(part.edges)[segments], 0, 1))
        for j, name in enumerate(definition.states):
            if name in needed:
                course = _interpolated(part.states[..., j], segments, weights)
                values[name] = np.maximum(course, 0.0) if definition.nonnegative[j] else course
        if not needed.isdisjoint(definition.controls):
            distinct = {id(policy): policy for policy in part.controls}
            levels = {key: policy(t, inside) for key, policy in distinct.items()}
            each = [levels[id(policy)] for policy in (part.controls if len(levels) > 1 else part.controls[:1])]
            values.update(zip(definition.controls, np.moveaxis(np.array(each), -1, 0), strict=True))
        return [np.broadcast_to(item, (len(part.rows), len(t))) for item in evaluate(roots, values, inside)]

    def _reduced(self, expr: Any, how: str) -> Any:
        group = trajectory_data(self._guide).expressions(expr)
        values = np.full((len(self), group.size), np.nan)
        for column, root in zip(values.T, group.flat, strict=True):
            breaks = trajectory_data(self._guide).breaks_of([root])
            # What happens at times of its own, which the samples may miss, is left to each draw's trajectory.
            timed = (
                any(node.op in ("dated", "delayed") for node in walk([root])) or events(self._definition, [root]).shapes
            )
            for part in self._parts:
                edges = np.union1d(part.edges, breaks[breaks < part.edges[-1]])
                rest = part if timed else self._reduce_together(part, root, how, edges, column)
                for member, row in enumerate(rest.rows):
                    column[row] = getattr(self._member(rest, member), how)(root)
        for row in np.flatnonzero(~np.isfinite(values).all(axis=1) & self.cost.notna()):
            getattr(self.trajectory(self._draws.index[row]), how)(group)  # which says why
        frame = pd.DataFrame(values, self._draws.index, [str(root) for root in group.flat])
        return frame if group.ndim else frame.iloc[:, 0].rename(f"{how}({frame.columns[0]})")

    def _reduce_together(self, part: Part, root: Expr, how: str, edges: np.ndarray, results: np.ndarray) -> Part:
        """Fill `results`, by draw. Returns the members along which `root` is too rough for that."""
        for _ in range(_HALVINGS + 1):
            widths = np.diff(edges)
            times = sample_times(edges)
            inside = np.repeat(edges[:-1] + widths / 2, SAMPLES)
            samples = self._along(part, [root], times.ravel(), inside)[0].reshape(-1, *times.shape)
            with np.errstate(invalid="ignore"):
                errors = roughness(samples[..., None])[..., 0]
                sizes = np.abs(samples).max(axis=-1)
                if how == "total":
                    results[part.rows] = samples @ quadrature(SAMPLES) @ widths
                    rough = widths * errors > _ROUGH * (sizes @ widths)[:, None]
                else:
                    tops = highest_of(samples)
                    results[part.rows] = best = tops.max(axis=1)
                    rough = (tops + 10 * errors >= best[:, None]) & (errors > _ROUGH * sizes)
            part = part.pick(np.flatnonzero(rough.any(axis=1)))
            edges = bisect(edges, rough.any(axis=0))
            if not len(part.rows):
                break
        return part

    def _rows(self) -> list[tuple[str, str]]:
        costs = self.cost.dropna()
        rows = [("draws", f"{len(self):,} of {', '.join(self._draws.columns)}")]
        if len(costs):
            low, middle, high = costs.quantile([0.025, 0.5, 0.975])
            rows.append(("cost", f"median {middle:,.6g}, mean {costs.mean():,.6g}, 95% from {low:,.6g} to {high:,.6g}"))
        for name, broken in self._broken().sum().items():
            rows.append((f"constraint {name}", f"broken in {broken:,} draws" if broken else "kept in every draw"))
        if self._failed:
            reason = Counter(failure.reason for failure in self._failed.values()).most_common(1)[0][0]
            rows.append(("failed", f"{len(self._failed):,}, for instance: {reason}"))
        return rows

    def __repr__(self) -> str:
        return _summary.text(f"Ensemble of {self._definition.model.name}", self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(f"Ensemble of {self._definition.model.name}", self._rows())


def _interpolated(samples: np.ndarray, segments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (members, segments, samples) to (members, times), given each time's segment and weights."""
    if len(samples) == 1:
        return (samples[:, segments] * weights).sum(axis=-1)
    result = np.empty((len(samples), len(segments)))
    for k in np.unique(segments):
        result[:, segments == k] = samples[:, k] @ weights[segments == k].T
    return result


def read_arguments(
    definition: Definition, draws: Any, controls: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The draws and the controls, with what is wrong for every draw refused."""
    frame = read_draws(draws)
    check_columns(definition, frame)
    by_control(definition, controls)
    return frame, {name: by_time(value, definition.calendar) for name, value in controls.items()}


def ensemble_of(
    definition: Definition, draws: Any, controls: Mapping[str, Any], tolerance: float = FEASIBLE
) -> Ensemble:
    """`ep.ensemble` in this process. A draw is feasible if it keeps each constraint to `tolerance` of its scale."""
    frame, controls = read_arguments(definition, draws, controls)
    return Ensemble(definition, frame, simulated(definition, frame, controls), tolerance)
