"""A trade's dates as times, and the closes on them.

A contract with a past is first built as it stood on its earliest date, so that none of its times is negative. Its
`age` is the time from then to today.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from ..markets.calendars import DAYS_A_YEAR, Calendar, days_between
from ..markets.fixings import Closes
from ..support.errors import InputError

LONGEST_GAP = timedelta(7)  # between two closes of an asset that is watched
# A close that differs from its neighbour, from `initial` or from the spot by this factor may follow a split.
_LIKE_A_SPLIT = 1.45
# Under 30/360 the 30th is no time before the 31st, and yet is past.
_JUST_PAST = 1e-6


class Diary:
    """`as_of` is the date up to which the trade's states are known. `closes` has those of each asset.

    What the trade paid from `cash_since` until yesterday is counted; `cash_from` is that day's time.
    """

    def __init__(
        self,
        today: date,
        day_count: str,
        closes: Sequence[Closes],
        start: date | None = None,
        as_of: date | None = None,
        calendar: Calendar | None = None,
        cash_since: date | None = None,
    ) -> None:
        if as_of and as_of > today:
            raise InputError(f"as_of is {as_of}, which is after the valuation date, {today}")
        if as_of and start and as_of < start:
            raise InputError(f"as_of is {as_of}, which is before start, {start}")
        self.today, self.closes, self.start, self.as_of = today, closes, start, as_of
        self.calendar, self._day_count = calendar or Calendar(), day_count
        self._days: dict[float, date] = {}
        self.age = 0.0
        self.cash_from = 0.0 if cash_since is None else self.years_to(cash_since) - 1e-9
        for day in filter(None, (start, as_of)):
            self.years(day)

    def years(self, day: date) -> float:
        """From today, and negative for the past. The diary remembers the date, and is then at least that old."""
        if day < self.today and self.start and day < self.start:
            raise InputError(f"{day} comes before start, {self.start}")
        time = self.years_to(day)
        self._days[round(time, 9)], self.age = day, max(self.age, -time)
        return time

    def years_to(self, day: date) -> float:
        year = DAYS_A_YEAR[self._day_count]
        if day >= self.today:
            return days_between(self.today, day, self._day_count) / year
        return -max(days_between(day, self.today, self._day_count) / year, _JUST_PAST)

    def day_of(self, years: float) -> date:
        """The reverse. A time that was never a date takes the day that it falls in."""
        if known := self._days.get(round(years, 9)):
            return known
        year = 360 if self._day_count == "act/360" else 365
        return self.today + timedelta(math.floor(years * year + 1e-6))

    def close(self, asset: int, day: date) -> float:
        if (close := self.closes[asset].on(day)) is None:
            raise self._missing(asset, f"on {day}")
        return close

    def watched_close(self, asset: int, day: date, since: date) -> float | None:
        """On a day that is watched, after `since`. None if it was this asset's holiday."""
        closes = self.closes[asset]
        before, close = closes.latest(day) or (since, None)
        if before == day:
            return close
        before, after = max(before, since), min(closes.next_after(day), self.today)
        if after - before > LONGEST_GAP:
            raise self._missing(
                asset, f"from {before + timedelta(1)} to {after - timedelta(1)}, and those days are watched"
            )
        return None

    def initial(self, asset: int, spot: float) -> float:
        """For a trade that does not say."""
        if self.start is None or self.start > self.today:
            raise InputError("initial is empty: give it, or a start that is not after today, whose close it then takes")
        return spot if self.start == self.today else self.close(asset, self.start)

    def doubts(self, initial: Sequence[float] | None, spots: Sequence[float]) -> Iterator[str]:
        """About closes that may be in other units than the trade or the market."""
        first = self.as_of or self.day_of(-self.age)
        for k, closes in enumerate(self.closes):
            if not len(used := closes.between(first, self.today)):
                continue
            at_start = initial and first == self.start and closes.on(first)
            recent = len(closes.between(self.today - LONGEST_GAP, self.today))
            ratios = {
                "lie far from its initial": at_start / initial[k] if initial and at_start else 1,
                "end far from today's spot": used[-1] / spots[k] if recent and spots[k] else 1,
                "jump from one day to the next": np.exp(np.abs(np.diff(np.log(used))).max(initial=0)) if recent else 1,
            }
            for what in [what for what, ratio in ratios.items() if max(ratio, 1 / ratio) > _LIKE_A_SPLIT][:1]:
                yield f"the closes of {closes.name} {what}, as after a split; all three must be in the same units"

    def _missing(self, asset: int, when: str) -> InputError:
        closes = self.closes[asset]
        remedy = (
            "" if len(closes.days) else ": give its closes with --fixings (fixings= in Python), or states with as_of"
        )
        return InputError(f"there is no close of {closes.name} {when}{remedy}")
