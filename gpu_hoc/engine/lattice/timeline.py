"""The stops of one march, the spacing of its grid at each, and the rules there."""

import math
from bisect import bisect_right
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array
from ...support.lanes import agreed
from ..rules.barriers import for_smoothing
from ..rules.contract import Contract, Date
from ..rules.events import States
from .charts import Atlas

# The `lattice` audit sets every number here. Lengths are in z, and are those of the first grid.
_OF_A_GAP = 1.6  # the spacing, over the root of the usual time between two dates
_OF_THE_LIFE = 0.5  # and at most, over the root of the life
# With more dates than this, what each leaves at a level adds up, and coarse grids agree on a wrong value.
_MANY_DATES = 64
_OF_MANY_GAPS = 1.0
_UNDER_A_SMILE = 0.8  # on the spacing
_WITH_A_CHOICE = 0.65
# Below this deviation along the correlations' narrowest direction, the spacing shrinks as its root, down to a share.
_NARROW = 0.3
_LEAST_FOR_NARROWNESS = 0.45
# Near today the spacing is at most this times the root of the time. Narrowness shrinks that too; and so do a choice
# or derivatives on up to so many assets, past which a halving costs too many nodes.
_NEAR_TODAY = 1.0
_FOR_DERIVATIVES = 0.45
_FEW_ASSETS = 3
_MOST_HALVINGS = 14
_PARTS_FOR_DERIVATIVES = 2  # of each halving, as the finer grids then reach far from today
# Watching takes steps of (spacing / this)², and at least so many over its whole time.
_OF_A_WATCH = 0.8
_FEWEST_WATCHES = 20
# Near today those steps are at most this share of the time so far, plus a third of the spot's squared distance.
_GRADING = 0.3
# A step of less than this many days gives way to the days themselves.
_EVERY_DAY = 1.5
# The level's shift holds for steps that are about alike. So of two stops that are closer than this share of a step
# near them, such as a smile's expiry and the maturity, only one is watched.
_CROWDED = 0.3
# Under a smile a step is at most this share of the time at which its period ends, and at most the second, in years.
_OF_A_PERIOD = 0.1
_LONGEST_DRIFT = 0.2
# Each level's spacing is smaller by this factor, and under a smile it has the second times the steps.
REFINEMENT = 1.3
_MORE_DRIFT_STEPS = 1.4
LEVELS = 14


class Stops(NamedTuple):
    """From the first after today to the last at which the contract may be alive."""

    times: Array
    spacings: Array  # of the grid at each, and on the way there
    dates: list[Date]
    shifts: Array  # a row for each barrier; one that starts afresh is at -1 less its number
    unwatched_for: Array  # in the same rows: the time from each stop to the next that is watched


class _Watching(NamedTuple):
    """The steps that watching takes on one grid."""

    longest: float
    grading: float
    lead: float  # a third of the spot's squared distance

    def step(self, t: Any) -> Any:
        return np.minimum(self.longest, self.grading * (t + self.lead))


class Timeline:
    """Of a family of contracts in a market.

    `narrowest` is the deviation along the correlations' narrowest direction, and `clearances` has each contract's
    distance in z from the spots to the nearest watched level.
    """

    def __init__(
        self, contract: Contract, atlases: list[Atlas], narrowest: float, clearances: Array, tol: float, finer: bool
    ) -> None:
        """With `finer`, the grids near today are fine enough for derivatives."""
        self._contract, maturity = contract, contract.script.maturity
        self._period_ends = sorted(
            {maturity, *(t for atlas in atlases if not atlas.charts.is_linear for t in atlas.starts[1:])}
        )
        self._under_a_smile = not all(atlas.charts.is_linear for atlas in atlases)
        own = {0.0, maturity, *contract.dated, *(t for watch in contract.watches for t in (watch.start, watch.end))}
        jumps = {t for watch in contract.watches for t in watch.jumps}
        self._drops = {t for atlas in atlases for t in atlas.cash}
        self._fixed = sorted(own | jumps | self._drops | {t for atlas in atlases for t in atlas.starts})

        gaps = np.diff(sorted(own)).tolist()
        gap, for_tol = median(gaps[1:] or gaps), min((tol / 1e-4) ** (1 / 6), REFINEMENT)
        spacing = min(
            (_OF_A_GAP if len(gaps) <= _MANY_DATES else _OF_MANY_GAPS) * math.sqrt(gap),
            _OF_THE_LIFE * math.sqrt(maturity),
        )
        for_narrowness = min(max(math.sqrt(narrowest / _NARROW), _LEAST_FOR_NARROWNESS), 1)
        for_choices = _WITH_A_CHOICE if contract.script.has_choices else 1
        spacing *= for_narrowness * min(for_choices, _UNDER_A_SMILE if self._under_a_smile else 1)
        self._near_today = _NEAR_TODAY * for_tol * for_narrowness
        if len(atlases) <= _FEW_ASSETS:
            self._near_today *= min(for_choices, _FOR_DERIVATIVES if finer else 1)
        for watch in contract.watches:
            longest = min((watch.end - watch.start) / _FEWEST_WATCHES, gap)
            spacing = min(spacing, _OF_A_WATCH * math.sqrt(max(longest, watch.day) or maturity))
        self._parts = _PARTS_FOR_DERIVATIVES if finer else 1
        self._first_spacing, self._for_tol = spacing * for_tol, for_tol
        self._lead = self._rounded_lead(clearances**2 / 3)

    def _rounded_lead(self, leads: Array) -> float:
        """Rounded down by halves, so that near contracts share their stops. From `ample` on it shortens no step."""
        ample = (self._first_spacing / _OF_A_WATCH / self._for_tol) ** 2 / _GRADING
        halvings = agreed(np.ceil(np.log2(ample / np.minimum(leads, ample))))
        return float(ample / 2**halvings) if halvings else math.inf

    @property
    def drops_before_a_jump(self) -> bool:
        """Whether a cash dividend lies in the last step of watching before the value jumps at the level. No shift of
        the level stands for that, so the error follows no order until the steps are shorter."""
        step, watches = (self._first_spacing / _OF_A_WATCH) ** 2, self._contract.watches
        return any(0 <= jump - drop < step for watch in watches for jump in watch.jumps for drop in self._drops)

    def stops(self, level: float, states: frozenset[States]) -> Stops:
        watches, shrink = self._contract.watches, REFINEMENT**-level
        spacing, grading = self._first_spacing * shrink, _GRADING * (self._for_tol * shrink) ** 2
        watching = _Watching((spacing / _OF_A_WATCH) ** 2, grading, self._lead)
        # The days themselves are watched until the steps are longer, and from then on every stop is.
        days = [watch.days[watching.step(watch.days - watch.day) < _EVERY_DAY * watch.day] for watch in watches]
        coarse_from = [float(own[-1]) if len(own) else watch.start for own, watch in zip(days, watches, strict=True)]
        fixed = sorted({*self._fixed, *(day for own in days for day in own.tolist())})
        times = np.array(self._times(self._graded(fixed), coarse_from, watching, level))

        wanted = self._near_today * shrink * np.sqrt(times)
        shifts, befores, afters = np.ones((3, 2 * len(watches), len(times)))
        actions = []
        for number, (watch, own, first) in enumerate(zip(watches, days, coarse_from, strict=True)):
            at_jumps, rows = _among(times, watch.jumps), [number, -1 - number]
            watched = _uncrowded(times, watch.covers(times), at_jumps | (times <= first), _among(times, self._drops))
            befores[rows], afters[rows] = before, after = _steps_beside(times, watched)
            usual = np.where(at_jumps, watch.shift_at_a_jump(before), watch.shift(before, after))
            shifts[rows] = usual, watch.shift_at_a_jump(after)
            touches, restarts = (first < times) & watched, _among(times, watch.restarts)
            actions.append(zip(_among(times, own).tolist(), touches.tolist(), restarts.tolist(), strict=True))
            finest = REFINEMENT * _OF_A_WATCH * np.sqrt(np.maximum(watching.step(times), watch.day * shrink**0.5))
            wanted = np.where((watch.start < times) & (times <= watch.end), np.minimum(wanted, finest), wanted)
        halvings = np.ceil(np.log2(spacing / wanted) * self._parts - 1e-9) / self._parts
        spacings = spacing / 2 ** np.minimum(np.maximum(halvings, 0), _MOST_HALVINGS)
        shifts += for_smoothing(spacings, befores)

        dates = []
        for time, *watchings in zip(times.tolist(), *actions, strict=True):
            dates.append(date := self._contract.date(time, tuple(watchings), states))
            if not (states := date.after):
                break
        alive = slice(len(dates))
        return Stops(times[alive], spacings[alive], dates, shifts[:, alive], afters[:, alive])

    def _graded(self, fixed: list[float]) -> list[float]:
        """With more times near today, so that no step's spacing is more than twice that of the step before."""
        coarsest, added = (self._first_spacing / self._near_today) ** 2, list[float]()
        for start, end in pairwise(fixed[1 : bisect_right(fixed, coarsest) + 1]):
            first = max(start, coarsest / 4**_MOST_HALVINGS)
            count = math.ceil(math.log(ratio := min(end, coarsest) / first, 4))
            added += [first * ratio ** (n / count) for n in range(1, count)]
        return sorted([*fixed, *added]) if added else fixed

    def _times(self, fixed: list[float], coarse_from: list[float], watching: _Watching, level: float) -> list[float]:
        spans, times = [(first, own.end) for first, own in zip(coarse_from, self._contract.watches, strict=True)], []
        for start, end in pairwise(fixed):
            count = 1
            if spans and any(first <= start < last for first, last in spans):
                while (step := watching.grading * (start + watching.lead)) < min(watching.longest, (end - start) / 2):
                    times.append(start := start + step)
                count = math.ceil((end - start) / min(step, watching.longest) - 1e-6)
            if self._under_a_smile:
                count = max(count, self._drift_steps(start, end, level))
            if count > 1:
                times += [start + (end - start) * n / count for n in range(1, count)]
            times.append(end)
        return times

    def _drift_steps(self, start: float, end: float, level: float) -> int:
        period_end = self._period_ends[bisect_right(self._period_ends, start)]
        needed = (end - start) / min(_OF_A_PERIOD * period_end, _LONGEST_DRIFT) / self._for_tol**3
        return math.ceil(needed * _MORE_DRIFT_STEPS**level - 1e-6)


def _among(times: Array, chosen: Any) -> Array:
    """Each of those that are chosen is one of the times."""
    found = np.zeros(len(times), dtype=bool)
    found[times.searchsorted([time for time in chosen if time > 0])] = True
    return found


def _uncrowded(times: Array, covered: Array, needed: Array, drops: Array) -> Array:
    """Which of the covered stops are watched. Of two that crowd, one that is needed stays, or else a dividend's."""
    places, ranks = np.flatnonzero(covered), np.where(needed, 2, drops)
    # These are set once, or each step that grew would crowd out the next.
    steps = np.concatenate([[0, 0, times[0]], times[1:] - times[:-1], [0, 0]])
    shortest = _CROWDED * np.max([steps[first : first + len(times)] for first in range(5)], axis=0)
    while True:
        earlier, later = places[:-1], places[1:]
        is_short = times[later] - times[earlier] < shortest[later]
        (crowded,) = (is_short & (np.minimum(ranks[earlier], ranks[later]) < 2)).nonzero()
        if not len(crowded):
            break
        places = np.delete(places, crowded + (ranks[later] < ranks[earlier])[crowded])
    watched = np.zeros(len(times), dtype=bool)
    watched[places] = True
    return watched


def _steps_beside(times: Array, watched: Array) -> tuple[Array, Array]:
    """At each stop that is watched, the time since the last such, and until the next."""
    before, after = np.ones((2, len(times)))
    before[watched] = steps = np.diff(times[watched], prepend=0.0)
    after[watched] = np.append(steps[1:], 1.0)
    return before, after
