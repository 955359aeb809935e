"""One asset by Gaussian convolution from date to date, on a fine even grid. It shares no code with the solver."""

import numpy as np
from scipy.signal import fftconvolve


class Line:
    """Values are in the money of their own date. `dividends` maps a time to its fraction and its amount."""

    def __init__(self, spot, vol, rate, dividend=0.0, dividends=None, cells=6000, reach=3.0):
        self.vol, self.rate, self.drift, self.dividends = vol, rate, rate - dividend - vol**2 / 2, dividends or {}
        self.h, self.today = reach / cells, cells
        self.x = self.h * np.arange(-cells, cells + 1)
        self.spots = spot * np.exp(self.x)

    def above(self, level):
        """The share of each cell."""
        with np.errstate(divide="ignore"):
            return np.clip(np.log(self.spots / level) / self.h + 0.5, 0, 1)

    def back(self, values, start, end, before_drop=None):
        """From just after any drop at `end`."""
        for t in sorted((t for t in self.dividends if start < t <= end), reverse=True):
            share, cash = self.dividends[t]
            values = np.interp(self.spots * (1 - share) - cash, self.spots, self._diffused(values, end - t))
            values, end = before_drop(values) if before_drop else values, t
        return self._diffused(values, end - start)

    def _diffused(self, values, years):
        if years == 0:
            return values
        side = int((8 * self.vol * years**0.5 + abs(self.drift) * years) / self.h) + 1
        moves = self.h * np.arange(side, -side - 1, -1)
        kernel = np.exp(-((moves - self.drift * years) ** 2) / (2 * self.vol**2 * years))
        return np.exp(-self.rate * years) * fftconvolve(np.pad(values, side, "edge"), kernel / kernel.sum(), "valid")


def option(line, sign, strike, maturity, exercise=(), watch=(), lower=0, upper=np.inf, knocks_in=False, rebate=0):
    payoff = np.maximum(sign * (line.spots - strike), 0)
    inside, dates = line.above(lower) - line.above(upper), sorted({maturity, *exercise, *watch}, reverse=True)
    plain, alive = payoff, rebate + 0 * payoff if knocks_in else payoff
    for t, earlier in zip(dates, [*dates[1:], 0], strict=True):
        if t in exercise:
            plain, alive = np.maximum(plain, payoff), alive if knocks_in else np.maximum(alive, payoff)
        if t in watch:
            alive = inside * alive + (1 - inside) * (plain if knocks_in else rebate)
        plain, alive = line.back(plain, earlier, t), line.back(alive, earlier, t)
    return alive[line.today]


def note(line, times, watch, knock_in, coupon=0.0, coupon_level=0.0, call_level=np.inf, call_coupon=0.0, **terms):
    """With an initial level of 100, and a grid for each amount owed, knocked in or not."""
    each = (
        np.broadcast_to(np.array(v, dtype=float), len(times)) for v in (coupon, coupon_level, call_level, call_coupon)
    )
    coupon, coupon_level, call_level, call_coupon = each
    call_level, lag = np.nan_to_num(call_level, nan=np.inf), np.subtract(terms.get("payment_times", times), times)
    stops, known = sorted({*times, *watch}), {}

    def before(stop, knocked, owed):
        """The value just before the events of a stop."""
        if (stop, knocked, owed) not in known:
            values = decided(stop, knocked, owed)
            if stops[stop] in watch and not knocked:
                safe = line.above(100 * knock_in)
                values = safe * values + (1 - safe) * decided(stop, True, owed)
            known[stop, knocked, owed] = values
        return known[stop, knocked, owed]

    def onward(stop, knocked, owed):
        return line.back(before(stop + 1, knocked, owed), stops[stop], stops[stop + 1])

    def decided(stop, knocked, owed):
        if stops[stop] not in times:
            return onward(stop, knocked, owed)
        n = list(times).index(stops[stop])
        discount, due = np.exp(-line.rate * lag[n]), round(owed + coupon[n], 12)

        def uncalled(still_owed):
            if n == len(times) - 1:
                put = np.minimum(1, line.spots / 100 / terms.get("put_strike", 1))
                return discount * (put if knocked else 1 + terms.get("final_coupon", 0) + 0 * put)
            values = onward(stop, knocked, still_owed)
            return np.minimum(values, discount) if terms.get("issuer_call") else values

        paid, called = line.above(100 * coupon_level[n]), line.above(100 * call_level[n])
        values = discount * (paid * due + called * (1 + call_coupon[n])) + np.maximum(paid - called, 0) * uncalled(0.0)
        return values + (1 - np.maximum(paid, called)) * uncalled(due * terms.get("memory", 0))

    return line.back(before(0, terms.get("knocked_in", False), terms.get("missed", 0.0)), 0, stops[0])[line.today]
