"""Random contracts for the Greeks of the ADI march. Each draw gives a contract with its market, and exact Greeks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import ive

import convolution
import early
import gpu_hoc as hoc
import surfaces
from differences import bumped, in_the_spots
from references import Terms

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def _gauss(low, high):
    low, high = np.asarray(low)[..., None], np.asarray(high)[..., None]
    return low + (high - low) * (NODES + 1) / 2, (high - low) * WEIGHTS / 2


@dataclass(frozen=True)
class UnderACurve(Terms):
    """The curve is so nearly flat that the flat market's references hold."""

    def objects(self):
        option, _ = super().objects()
        curve = hoc.Curve([self.maturity / 3, self.maturity], [self.rate + 1e-8, self.rate])
        fields = {"spot": self.spot, "vol": self.vol, "dividend": self.dividend, "correlation_matrix": self.matrix}
        return option, hoc.Market(rate=curve, **fields)


def american_under_a_curve(rng):
    spot, strike, years, rate, vol, paid = rng.uniform([90, 90, 0.2, 0.01, 0.12, 0], [110, 110, 3, 0.07, 0.45, 0.07])
    terms = UnderACurve("basket", rng.choice(["call", "put"]), strike, years, rate, (spot,), (vol,), (paid,), (1,), ())
    return terms.but(exercise="american"), early.by_one_asset


def exchange_under_a_curve(rng):
    terms, reference = early.exchange(rng, extreme=0)
    return UnderACurve(**vars(terms.but(correlation=(rng.uniform(-0.8, 0.9),)))), reference


@dataclass(frozen=True)
class KnockedOut(Terms):
    """Below these levels, watched continuously."""

    lower: tuple = ()

    def objects(self):
        option, market = super().objects()
        fields = {"strike": self.strike, "maturity": self.maturity, "barrier": hoc.KnockOut(list(self.lower))}
        return hoc.Option(option.payoff, self.kind, **fields), market


def by_images(terms):
    (spot,), (vol,), (level,), sign = terms.spot, terms.vol, terms.lower, 1 if terms.kind == "call" else -1
    deviation, drift = vol * terms.maturity**0.5, (terms.rate - terms.dividend[0] - vol**2 / 2) * terms.maturity
    wall, kink = np.log(level / spot), np.log(max(terms.strike, level) / spot)
    x, weights = _gauss(kink, max(kink, drift) + 9 * deviation) if sign > 0 else _gauss(wall, kink)
    unhit = -np.expm1(2 * wall * (x - wall) / deviation**2)
    density = np.exp(-((x - drift) ** 2) / (2 * deviation**2)) * unhit / (deviation * np.sqrt(2 * np.pi))
    return np.exp(-terms.rate * terms.maturity) * weights @ (density * sign * (spot * np.exp(x) - terms.strike))


def one_barrier(rng):
    """From a pegged currency to a volatile share, and from beside the level to two deviations above it."""
    vol, years, rate = 10 ** rng.uniform(-2.7, -0.2), rng.uniform(0.1, 2), rng.uniform(0, 0.05)
    deviation, paid = vol * years**0.5, rate + min(1.5 * vol, 0.04) * rng.uniform(-1, 1)
    lower = 100 * np.exp(-deviation * 10 ** rng.uniform(-1.7, 0.3))
    strike = lower * np.exp(deviation * rng.uniform(0.3, 2))
    fields = rng.choice(["call", "put"]), strike, years, rate, (100.0,), (vol,), (paid,), (1,), ()
    terms = KnockedOut("basket", *fields, lower=(lower,))
    return terms, lambda terms: bumped(by_images, terms, 2e-3 * deviation, 1e-4 * vol)


def in_a_wedge(terms):
    """A put on the minimum of two assets with one level. Their density is a series of Bessel functions."""
    vol, (rho,), years, level = np.array(terms.vol), terms.correlation, terms.maturity, terms.lower[0]
    root, angle = np.sqrt(1 - rho**2), np.arccos(-rho)
    to_plane = np.array([[1 / root, -rho / root], [0, 1]]) / vol
    start, drift = to_plane @ np.log(np.array(terms.spot) / level), terms.rate - np.array(terms.dividend) - vol**2 / 2
    drift, radius = to_plane @ drift, np.hypot(*start)
    ridge = np.arctan2(*(to_plane @ [1, 1])[::-1])
    theta, by_theta = (each.ravel() for each in _gauss([0, ridge], [ridge, angle]))
    rays = np.array([np.cos(theta), np.sin(theta)])
    lowest = np.linalg.solve(to_plane, rays).min(axis=0)
    r, by_r = _gauss(0 * theta, np.minimum(np.log(terms.strike / level) / lowest, 9 * years**0.5 + 4))
    series = sum(
        np.sin(order * np.arctan2(start[1], start[0])) * np.sin(order * theta)[:, None] * ive(order, r * radius / years)
        for order in np.arange(1, 26) * np.pi / angle
    )
    tilt = r * (drift @ rays)[:, None] - drift @ start - drift @ drift * years / 2
    density = 2 * r / (angle * years) * np.exp(tilt - (r - radius) ** 2 / (2 * years)) * series
    payoff = terms.strike - level * np.exp(r * lowest[:, None])
    return np.exp(-terms.rate * years) * by_theta @ (density * payoff * by_r).sum(axis=1)


def two_barriers(rng):
    """The first spot is within 0.1% to 10% of its level."""
    first, second = 60 * (1 + 10 ** rng.uniform(-3, -1)), rng.uniform(75, 105)
    vol, dividend, rho = tuple(rng.uniform(0.25, 0.5, 2)), tuple(rng.uniform(0, 0.03, 2)), rng.uniform(-0.3, 0.8)
    fields = 100, rng.uniform(0.7, 2), rng.uniform(0, 0.05), (first, second), vol, dividend, (1, 1), (rho,)
    return KnockedOut("min", "put", *fields, lower=(60, 60)), lambda terms: in_the_spots(in_a_wedge, terms, 5e-4)


@dataclass(frozen=True)
class UnderASmile(KnockedOut):
    """`vol` is a shift of the quotes."""

    quotes: object = None

    def objects(self):
        smile = self.quotes.smile(*self.vol)
        return super().objects()[0], hoc.Market(spot=self.spot, vol=smile, rate=self.rate, dividend=self.dividend)


def by_finite_differences(terms, cells=500):
    """A call's value and two derivatives under the fitted local volatility, by plain Crank-Nicolson."""
    fit = terms.quotes.smile(*terms.vol).fit(*terms.spot, rate=terms.rate, dividend=terms.dividend[0])
    stops = np.union1d([0, terms.maturity], terms.quotes.times[terms.quotes.times < terms.maturity])

    def marched(cells):
        h = np.log(terms.spot[0] / terms.lower[0]) / (cells // 10)
        spots = terms.lower[0] * np.exp(h * np.arange(int(7 / h)))
        values = np.maximum(spots - terms.strike, 0)
        for start, end in list(pairwise(stops))[::-1]:
            # The steps start tiny, which damps the kink.
            for later, earlier in pairwise(end - (end - start) * np.linspace(0, 1, cells // 10) ** 3):
                variance = fit.local_vol((later + earlier) / 2, spots) ** 2
                drift = (terms.rate - terms.dividend[0] - variance / 2) / (2 * h)
                rows = np.array(
                    [variance / 2 / h**2 - drift, -variance / h**2 - terms.rate, variance / 2 / h**2 + drift]
                )
                rows *= (later - earlier) / 2
                rows[:, 0], rows[:, -1] = 0, [0, -terms.dividend[0] * (later - earlier) / 2, 0]
                bands = np.array([-np.roll(rows[2], 1), 1 - rows[1], -np.roll(rows[0], -1)])
                values = 2 * solve_banded((1, 1), bands, values) - values
        below, at, above = values[cells // 10 - 1 :][:3]
        return np.array([at, (above - below) / (2 * h), (above - 2 * at + below) / h**2])

    return (4 * marched(2 * cells) - marched(cells)) / 3


def under_a_smile(rng):
    """Struck at the spot, so that its kink lies on a node of the reference."""
    quotes, years, lower = surfaces.draw(rng, rng.choice(surfaces.KINDS)), rng.uniform(0.3, 2), rng.uniform(70, 90)
    fields = 100, years, surfaces.RATE, (100.0,), (0.0,), (surfaces.DIVIDEND,), (1,), ()

    def greeks(terms):
        _, slope, curve = by_finite_differences(terms)
        moves = {"vega": lambda e: {"vol": (e,)}, "rho": lambda e: {"rate": terms.rate + e}}
        moved = {
            name: [by_finite_differences(terms.but(**move(e)))[0] for e in (1e-4, -1e-4)]
            for name, move in moves.items()
        }
        slopes = {name: np.array((up - down) / 2e-4) for name, (up, down) in moved.items()}
        return {"delta": np.array([slope / 100]), "gamma": np.array([[(curve - slope) / 100**2]]), **slopes}

    return UnderASmile("basket", "call", *fields, lower=(lower,), quotes=quotes), greeks


@dataclass(frozen=True)
class Note(Terms):
    """On one asset, with a notional of 100."""

    fields: tuple = ()
    # A note's Greeks are allowed ten times as much.
    leeway = 10
    scale = 100

    def objects(self):
        note = hoc.Autocallable(
            initial=100, knock_in_times=dict(self.fields)["times"], notional=100, **dict(self.fields)
        )
        return note, super().objects()[1]


def by_convolution(terms):
    fields, line = (
        dict(terms.fields),
        convolution.Line(*terms.spot, *terms.vol, terms.rate, *terms.dividend, cells=12_000),
    )
    return 100 * convolution.note(line, watch=fields["times"], **fields)


def note(rng):
    spot, vol, rate, paid, first = rng.uniform([70, 0.15, 0, 0, 0.05], [105, 0.4, 0.05, 0.03, 0.25])
    fields = {
        "times": tuple(first + 0.25 * np.arange(rng.integers(2, 7))),
        "knock_in": rng.uniform(0.6, 0.8),
        "coupon": 0.02,
        "coupon_level": 0.8,
        "call_level": rng.choice([0.95, 1.0, 1.1]),
        "memory": rng.random() < 0.5,
        "issuer_call": rng.random() < 0.5,
    }
    terms = Note("basket", "put", 0, 2, rate, (spot,), (vol,), (paid,), (1,), (), fields=tuple(fields.items()))

    def greeks(terms):
        found = bumped(by_convolution, terms, 2e-2 * vol * first**0.5 * 4, 1e-3)
        return {name: found[name] for name in ("delta", "vega", "rho")}

    return terms, greeks
