"""Implied volatility quotes, and their fit in each market that they are used in."""

import os
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks, plots
from ..support.checks import Array
from ..support.errors import InputError
from .curves import Curve, interest
from .dividends import Carry, Dividends
from .quotes import Quotes

if TYPE_CHECKING:
    from .smile_fit import SmileFit

# What stays as a spot moves: the quotes at their strikes, the quotes at their moneyness, or the local volatility.
STICKY = ("strike", "moneyness", "local")
MAX_QUOTES = 5_000
_KEPT_FITS = 1024
_fits: OrderedDict[tuple[bytes, Carry], "SmileFit"] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False, init=False)
class Smile(Quotes):
    """Implied volatility quotes, as three equal lists in any order. The asset follows their local volatility.

    Times are in years and strikes in money. Axes of `vols` before its last make a batch of smiles.
    """

    times: Array
    strikes: Array
    vols: Array
    _held_at = None  # the spot at which it is fitted, whatever the market's

    def __init__(self, times: ArrayLike, strikes: ArrayLike, vols: ArrayLike) -> None:
        years = np.atleast_1d(checks.numbers("Smile times", times, "later_times"))
        levels = np.atleast_1d(checks.numbers("Smile strikes", strikes, "strikes"))
        quotes = np.atleast_1d(checks.numbers("Smile vols", vols, "vols"))
        if not years.shape == levels.shape == quotes.shape[-1:]:
            raise InputError(
                f"Smile times, strikes and vols have shapes {years.shape}, {levels.shape} and {quotes.shape}: they "
                "must be three equal lists, with one entry for each quote"
            )
        if not 1 <= len(years) <= MAX_QUOTES:
            raise InputError(f"Smile has {len(years):,} quotes: it must have 1 to {MAX_QUOTES:,}")
        seen: dict[tuple[float, float], int] = {}
        for position, (time, strike) in enumerate(zip(years.tolist(), levels.tolist(), strict=True)):
            if (first := seen.setdefault((time, strike), position)) != position:
                raise InputError(
                    f"Smile quotes {first} and {position} are duplicates, both at time {time:g} and strike "
                    f"{strike:g}: remove one"
                )
        remedy = f"times the root of its time it must not pass {checks.MAX_DEVIATION:g}; give 0.25 for 25%"
        checks.require(quotes * np.sqrt(years) <= checks.MAX_DEVIATION, "Smile vols", quotes, remedy)
        self._hold(times=years, strikes=levels, vols=quotes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.vols.shape[:-1]

    def one(self, position: tuple[int, ...]) -> "Smile":
        return Smile(self.times, self.strikes, self.vols[position])

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.vols))

    @cached_property
    def constant_until(self) -> tuple[float, float]:
        return np.inf if (self.vols == self.vols[0]).all() else -1.0, self.vols[0]

    def fit(
        self,
        spot: float,
        *,
        rate: float | Curve = 0,
        dividend: float | Curve = 0,
        discrete_dividends: Dividends | None = None,
    ) -> "SmileFit":
        """The surface that prices use in this market. For a quanto, `rate` is the foreign one."""
        given: dict[str, Any] = {
            "spot": spot,
            "rate": rate,
            "dividend": dividend,
            "discrete_dividends": discrete_dividends,
        }
        for name, value in {"vols": self, **given}.items():
            if value.shape if isinstance(value, Quotes) else np.ndim(value):
                raise InputError(f"{name} is a batch, and a fit is for one smile in one market")
        rates = (
            interest(value if isinstance(value, Curve) else float(checks.numbers(name, value)))
            for name, value in (("rate", rate), ("dividend", dividend))
        )
        drops = discrete_dividends.drops if discrete_dividends else ()
        return self.fitted(Carry(float(checks.numbers("spot", spot)), next(rates), next(rates), drops))

    def with_spot_moved(self, spot: float, rise: float, sticky: str) -> "Smile":
        """What it becomes once that spot has risen by this share."""
        moved = Smile(self.times, self.strikes * (1 + rise * (sticky == "moneyness")), self.vols)
        moved._hold(_held_at=spot if sticky == "local" else None)
        return moved

    def fitted_in(self, carry: Carry) -> Carry:
        """The carry that it is fitted to, in a market with this one."""
        return carry if self._held_at is None else carry._replace(spot=self._held_at)

    def fitted(self, carry: Carry) -> "SmileFit":
        from .smile_fit import SmileFit  # SciPy's optimiser takes longer to load than most prices take

        key = self._content, (carry := self.fitted_in(carry))
        with _lock:
            if key not in _fits:
                self.check_against(carry.spot)
                _fits[key] = SmileFit.of(self.times, self.strikes, self.vols, carry)
                if len(_fits) > _KEPT_FITS:
                    _fits.popitem(last=False)
            _fits.move_to_end(key)
            return _fits[key]

    def check_against(self, spot: float) -> None:
        """Strikes that all lie far from the spot are in other units."""
        if not self.strikes.min() / 10 <= spot <= 10 * self.strikes.max():
            raise InputError(
                f"the smile's strikes run from {self.strikes.min():g} to {self.strikes.max():g}, and the spot is "
                f"{spot:g}: give strikes in the spot's units, not as moneyness"
            )

    def plot(self, path: str | os.PathLike[str] | None = None, *, spot: float | None = None, **market: Any) -> Any:
        """The quotes, the fit and the local volatility. Returns a Matplotlib figure, and saves it if given a path.

        `spot` and `market` are as for `fit`. Without them it draws the fit that was last used, and if there is none,
        one with no carry and the spot at the middle strike of the first expiry.
        """
        if market and spot is None:
            raise InputError(f"{', '.join(market)} is given without spot: give that too")
        if spot is None:
            with _lock:
                used = [fit for (content, _), fit in _fits.items() if content == self._content]
            if used:
                return plots.plot_smile(used[-1], path)
            spot = float(np.median(self.strikes[self.times == self.times.min()]))
        return plots.plot_smile(self.fit(spot, **market), path)

    @cached_property
    def _content(self) -> bytes:
        return b"".join(array.tobytes() for array in (self.times, self.strikes, self.vols))
