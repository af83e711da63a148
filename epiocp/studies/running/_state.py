"""What is known of a study so far, and the events that add to it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ._route import Chain
from ._solver import Result, Values, origin_of


class PointSolved(NamedTuple):
    """The best result so far for a point."""

    point: int
    result: Result


class ChainChecked(NamedTuple):
    """Whether a chain's warm starts agreed with its checks."""

    points: tuple[int, ...]
    agreed: bool


StudyEvent = PointSolved | ChainChecked


@dataclass(eq=False)
class StudyState:
    """Of a whole study, or of the part that one worker is given. Points go by their indices."""

    values: dict[int, Values]
    results: dict[int, Result] = field(default_factory=dict)
    checks: dict[tuple[int, ...], bool] = field(default_factory=dict)  # by a chain's points, whether it agreed

    def record(self, event: StudyEvent) -> None:
        if isinstance(event, PointSolved):
            self.results[event.point] = event.result
        else:
            self.checks[event.points] = event.agreed

    def has_passed(self, chain: Chain) -> bool:
        return chain.points in self.checks and self.checks[chain.points]

    def has_failed(self, chain: Chain) -> bool:
        return chain.points in self.checks and not self.checks[chain.points]

    def unsettled_points(self, chain: Chain) -> list[int]:
        """Those that `chain` reports and that have no result, or only a warm one that no check has confirmed."""
        unsettled = []
        for point in chain.reported_points:
            result = self.results.get(point)
            if result is None or (origin_of(result) == "warm" and not self.has_passed(chain)):
                unsettled.append(point)
        return unsettled

    def restricted_to(self, chains: list[Chain]) -> StudyState:
        points = {point for chain in chains for point in chain.points}
        return StudyState(
            values={point: self.values[point] for point in points},
            results={point: self.results[point] for point in points if point in self.results},
            checks={chain.points: self.checks[chain.points] for chain in chains if chain.points in self.checks},
        )

    def results_in_order(self) -> list[Result]:
        return [self.results[point] for point in self.values]
