"""The thresholds of a simulation. None depends on the problem, and none has units.

The package's docstring defines floor, slack and trough.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Resolving:
    """The segments, and their halving until interpolation between the samples is accurate."""

    first_segments: int = 8  # spread evenly over the horizon
    rounds: int = 24  # of halving
    most_samples: float = 2e7  # counted over all the states: a larger run is refined no further
    shortest: float = 128  # in slacks: no shorter segment is cut, so that a 64th of one is still a segment
    negligible: float = 1e-3  # of a compartment's largest value: below this, its error is not relative
    trough_error: float = 1e-4  # except that it is held to this relative error, if it will rise again
    transient_error: float = 1e-2  # a segment with a larger relative error may begin with a fast transient
    transient_cuts: tuple[float, ...] = (1 / 4, 1 / 16, 1 / 64)  # and is cut at these shares of its width too


@dataclass(frozen=True)
class Stepping:
    """The choice of a method and of the floors, for one segment."""

    lsoda_first: float = 1e-9  # from this tolerance down, its higher orders repay its slow start in each segment
    guessed_floor: float = 1e-9  # of the least initial value: a floor that is too low costs only a few steps
    unchecked_floor: float = 1e100  # for a cost of unknown size. No state depends on it.
    revised_floor: float = 1e-3  # of a state's first value: its new floor, if the old one proved to be above that
    revisions: int = 4  # the most, in one segment
    last_resort_floor: float = 1e-6  # of a state's largest value, where rounding or a kink forbids a lower one
    flushed: float = 1e-15  # of its value as the segment began: where troughs are flushed, less than this is 0
    overshoot: float = 1e-6  # of that value: a compartment that is further below 0 may have been stepped across 0


@dataclass(frozen=True)
class Monitoring:
    """LSODA, and the checks on its progress. Calls are those of the right-hand side, in one segment."""

    error_ratio: float = 30  # its error is about so many times that of the one-step methods, at the same tolerance
    least_rtol: float = 1e-13  # what rounding allows
    least_atol: float = 1e-296  # it divides by this, and must then not overflow
    check_calls: int = 5_000  # between two checks for rounding, stiffness and the deadline
    pace_calls: int = 50_000  # between two checks of its pace. Radau gets no more than this in all.
    most_calls: int = 20_000_000  # at a pace that needs more, it has stalled
    restarts: int = 3  # the most runs, each with floors raised to the rounding that the last one met
    stiff: float = 1e5  # e-folds in one segment: with more, Radau is tried after LSODA
    settled: float = 1e-3  # a state has settled if it moves by less than this share of what its damping could do
    weak_coupling: float = 1e-6  # it moves a state by less than this share of itself, in a whole segment
    rejected_rate: float = 1e30  # times a state: a rate so wrong that the step is rejected
    shortest_retry: float = 1e-12  # of the segment: a shorter step than this cannot avoid a rate that is not finite
    nearby: float = 1e-3  # of the segment: such a rate is reported if it is this near to a stall


@dataclass(frozen=True)
class Cancelling:
    """A rate that is the difference of far larger terms, and so is mostly rounding."""

    share: float = 1e-6  # a rate that is this much smaller than its terms is their difference
    noise: float = 1e3  # machine epsilons, with room for LSODA's `error_ratio` and the rounding of several terms
    look_ahead: tuple[float, ...] = (1e-3, 1e-2, 1e-1)  # shares of the segment, to see whether the rate will change
    least_change: float = 1 / 8  # machine epsilons of its terms: the least that counts as a change


@dataclass(frozen=True)
class LocatingEvents:
    """The search for brief events. An event's height is the range of the function of time that makes it."""

    grid: int = 4097  # points over the horizon, on which the centres of events are bracketed
    zoom_points: int = 65  # in a bracket, which they narrow 32 times
    zooms: int = 5  # together they reach 1e-11 of the horizon
    probe_distances: tuple[float, ...] = tuple(4.0**-k for k in range(3, 17))  # from a centre, as shares of the horizon
    probe_stride: int = 16  # one in so many points of the grid is a probe too
    tail: float = 1e-5  # of its height: what is left beyond its edges, where the integrator's own control takes over
    core_parts: float = 10  # a segment is in its core if it changes there by more than one such part of its height
    core_widths: float = 4  # in a segment longer than so many of the core's, `tail` is lowered in proportion
    rounding: float = 1e-13  # of the function's size
    shortest: float = 1e3  # in slacks: no shorter segment is halved
    most_edges: int = 20_000
    coarse_grid: int = 257  # points over the horizon, on which events are ruled out quickly
    slow: float = 0.1  # an argument that changes by less between them needs a twentieth of the horizon for an event


@dataclass(frozen=True)
class ReadingThePast:
    """The accuracy of a delayed input, which is a polynomial on each segment."""

    noise: float = 30  # times `rtol`: its last terms overstate its error, and must stand above the integrator's noise
    roughest: float = 3e-2  # the largest relative error, whatever `rtol` is
    negligible: float = 1e-3  # of its largest value so far: below this, a state of either sign has an absolute error
    most_halvings: int = 100  # within one lag. What is still rough then is rounding.
    shortest: float = 1e3  # in slacks: no shorter segment is halved
    read_margin: float = 4  # in slacks: how far beyond the times that are asked for the past is taken


@dataclass(frozen=True)
class ReadingControls:
    """The controls that a user gives. One that is a Python function is matched by polynomials."""

    bound_tolerance: float = 1e-6  # of a control's size: by how much it may pass a bound
    rule_rtol: float = 1e-10  # the integrator's in `simulate`, so that the result is the run that a rule saw
    first_segments: int = 128  # spread evenly over the horizon
    most_segments: int = 50_000
    accuracy: float = 1e-9  # of the function's largest value
    jump_share: float = 1e-9  # of the horizon: a narrower segment that is still rough has a jump in it
    jump_slacks: float = 8  # and so has one that is narrower than so many slacks
    inset: float = 1 / 16  # in slacks: how far inside a segment its ends are sampled


RESOLVING = Resolving()
STEPPING = Stepping()
MONITORING = Monitoring()
CANCELLING = Cancelling()
LOCATING_EVENTS = LocatingEvents()
READING_THE_PAST = ReadingThePast()
READING_CONTROLS = ReadingControls()
