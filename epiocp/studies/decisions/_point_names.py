"""Names beside the points of a panel, placed so that none covers another name, a point or a line.

Each name in turn takes the nearest free place on rings around its point, with a leader line if it is not plainly that
point's. A panel's size is known only once its figure is laid out, so the places are found each time it is drawn.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox, IdentityTransform

# Lengths are in points.
_MARKER_RADIUS = 4.0
_RINGS = (6.0, 14.0, 22.0, 32.0, 44.0, 60.0, 80.0)  # from a point to its name. The first needs no leader.
_PADDING = 1.0  # around a name
_PLAINLY_FURTHER = 2  # a name with no leader is so many times as far from any other point as from its own

_ATTEMPTS = 4
_DIRECTION_COUNT = 24
_FIRST_ANGLE = 0.75 * np.pi  # up and to the left, which the frontier of a cost-effectiveness plane leaves free
_NAME_STYLE: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 8}
_LEADER_STYLE: dict[str, Any] = {"color": "#555555", "linewidth": 0.5}


class _Name(NamedTuple):
    point: np.ndarray
    size: np.ndarray


class _Place(NamedTuple):
    box: Bbox
    leader: Path | None

    def meets(self, other: _Place) -> bool:
        if self.box.overlaps(other.box) or _crosses(self.leader, other.box) or _crosses(other.leader, self.box):
            return True
        if self.leader is None or other.leader is None:
            return False
        return self.leader.intersects_path(other.leader, filled=False)


class _Room(NamedTuple):
    """A panel, and what is drawn in it."""

    frame: Bbox
    points: np.ndarray
    line: Path

    def allows(self, place: _Place, name: _Name) -> bool:
        """Whether the name can be read there, and be taken for no other point's."""
        box = place.box
        is_in_view = all(self.frame.contains(*corner) for corner in (box.min, box.max, name.point))
        if not is_in_view or _crosses(self.line, box):
            return False
        distances = np.linalg.norm(self.points - self.points.clip(box.min, box.max), axis=1)
        if place.leader is None:
            return bool(np.count_nonzero(distances < _PLAINLY_FURTHER * _RINGS[0]) == 1)
        if distances.min() <= _MARKER_RADIUS:
            return False
        # No leader can avoid the points that overlap its own.
        others = self.points[np.linalg.norm(self.points - name.point, axis=1) > _MARKER_RADIUS]
        return not any(_crosses(place.leader, Bbox([other, other]).padded(_MARKER_RADIUS)) for other in others)


def _crosses(line: Path | None, box: Bbox) -> bool:
    return line is not None and line.intersects_bbox(box, filled=False)


class PointNames(Artist):
    """`names` are texts with their points, the most important first. One that finds no room is left out.

    They keep clear of all the `points`, and of the `line`.
    """

    zorder = 1  # before the names themselves are drawn

    def __init__(self, ax: Any, names: list[tuple[str, Any]], points: Any, line: Any) -> None:
        super().__init__()
        self._texts = [ax.annotate(text, tuple(xy), (0, 0), **_NAME_STYLE) for text, xy in names]
        self._points = np.asarray(points, dtype=float)
        self._line = np.asarray(line, dtype=float)
        self._panel = ax
        for artist in (self, *self._texts):
            artist.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        scale = renderer.points_to_pixels(1.0)

        def on_paper(xy: Any) -> np.ndarray:
            return self._panel.transData.transform(xy) / scale

        texts = [text for text in self._texts if text.axes is not None]  # the user may have removed some
        names = []
        for text in texts:
            text.set_visible(True)  # or it has no size
            names.append(_Name(on_paper(text.xy), text.get_window_extent(renderer).size / scale))
        frame = Bbox(self._panel.bbox.get_points() / scale)
        places = _arrange(names, _Room(frame, on_paper(self._points), Path(on_paper(self._line))))

        for index, text in enumerate(texts):
            text.set_visible(index in places)
        for index, (box, leader) in places.items():
            texts[index].set_position(box.get_points().mean(axis=0) - names[index].point)
            if leader is not None:
                x, y = scale * np.transpose(leader.vertices)
                Line2D(x, y, transform=IdentityTransform(), **_LEADER_STYLE).draw(renderer)


def _arrange(names: list[_Name], room: _Room) -> dict[int, _Place]:
    """By index, the place of each name that has one. Those that are shut out choose first in the next attempt."""
    order = list(range(len(names)))
    best: dict[int, _Place] = {}
    for _ in range(_ATTEMPTS):
        places: dict[int, _Place] = {}
        for index in order:
            for place in _places_around(names[index]):
                if not any(place.meets(taken) for taken in places.values()) and room.allows(place, names[index]):
                    places[index] = place
                    break
        best = max(best, places, key=len)
        if len(best) == len(names):
            break
        order.sort(key=places.__contains__)
    return best


def _places_around(name: _Name) -> Iterator[_Place]:
    """The nearest first."""
    turns = sorted(np.linspace(-np.pi, np.pi, _DIRECTION_COUNT, endpoint=False), key=abs)
    half_size = name.size / 2 + _PADDING
    for distance in _RINGS:
        for turn in turns:
            direction = np.array([np.cos(_FIRST_ANGLE + turn), np.sin(_FIRST_ANGLE + turn)])
            edge = name.point + distance * direction
            centre = edge + half_size * direction / np.abs(direction).max()
            leader = None if distance == _RINGS[0] else Path([name.point + _MARKER_RADIUS * direction, edge])
            yield _Place(Bbox([centre - half_size, centre + half_size]), leader)
