"""What the layout needs to know of a contract, and what the program asks it to write."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

from ...scheme.declarations import Numbers
from ...support.checks import Array
from ...support.lanes import isfinite
from .watch import Watch

TWIN, CLAIM = 0, 1  # slots


class Writer(Protocol):
    """A program that has come back as far as `time`. Levels are logs of spots over today's, one for each asset."""

    time: float

    def emit(self, *instructions: tuple) -> None: ...

    def discount(self, t: float) -> float: ...

    def pay(
        self,
        to: int,
        amount: float = 0,
        source: int = 0,
        factor: float = 0,
        keep: float = 1,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        caps: Numbers | None = None,
    ) -> None:
        """See declarations.Pay."""

    def terms(self, underlying: int, sign: float, holdings: Numbers, strike: float, rebate: float = 0) -> None:
        """`holdings` are at today's spots, and all is in the money of the day."""


class Deal(ABC):
    """A contract that is alive today. Its value is `offset`, plus what the grids hold."""

    maturity: float
    watch: Watch
    dates: frozenset[float] = frozenset()  # of its own events before maturity, apart from watching
    call_dates: Numbers = ()  # whose chances are reported
    is_plain = False  # a European call or put with no barrier
    slots = 1
    offset = 0.0
    needs_twin = True  # whether a state lives beyond the walls
    american_from = math.inf
    choice_dates: frozenset[float] = frozenset()  # on which one side chooses, which leaves a kink in an unknown place
    # By how much refinement by one level divides the error.
    ratio = 4.0
    # Times level⁻³, an error that successive levels can share.
    hidden = 0.0

    def levels(self, t: float) -> Iterator[tuple[int, float]]:
        """The axes and levels at which the value jumps on that date."""
        if t in self.watch.dates:
            for side in (self.watch.lower, self.watch.upper):
                yield from ((axis, level) for axis, level in enumerate(side) if isfinite(level))

    def kink(self, axis: int) -> float:
        """The level at which the payoff has a kink across that axis, if it lies along the others."""
        return math.inf

    @abstractmethod
    def at_maturity(self, writer: Writer) -> None: ...

    @abstractmethod
    def on_date(self, writer: Writer) -> None:
        """At any stop between today and maturity, after any drop."""

    def before_drop(self, writer: Writer) -> None:  # noqa: B027
        """Most contracts do nothing."""

    def in_period(self, writer: Writer, start: float) -> tuple[bool, bool]:
        """Whether there is American exercise, and a rebate, back to `start`."""
        return False, False

    def exercisable_on_walls(self, start: float) -> bool:
        return False

    def exercise_today(self, points: Array) -> Array | None:
        """The value and the derivatives that the holder could take now, if any."""
        return None

    def bounds(self) -> tuple[float, float]:
        return -math.inf, math.inf
