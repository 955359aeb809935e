"""Prices that share no code with the solver, and random contracts to compare on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

import gpu_hoc as hoc

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Terms:
    """One contract. The defaults are the put of Düring and Heuer's paper."""

    payoff: str = "basket"
    kind: str = "put"
    strike: float = 10.0
    maturity: float = 1.0
    rate: float = np.log(1.05)
    spot: tuple = (10.0, 10.0)
    vol: tuple = (0.25, 0.35)
    dividend: tuple = (0.0, 0.0)
    weights: tuple = (0.35, 0.65)
    correlation: tuple = (0.3,)  # 12, 13, 23
    exercise: object = "european"

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def matrix(self):
        upper = np.zeros((len(self.spot),) * 2)
        upper[np.triu_indices(len(self.spot), 1)] = self.correlation
        return upper + upper.T + np.eye(len(self.spot))

    @property
    def scale(self):
        return (
            np.abs(self.weights) @ self.spot
            if self.payoff == "basket"
            else {"max": max, "min": min}[self.payoff](self.spot)
        )

    @property
    def intrinsic(self):
        level = np.dot(self.weights, self.spot) if self.payoff == "basket" else getattr(np, self.payoff)(self.spot)
        return max((level - self.strike) * (1 if self.kind == "call" else -1), 0)

    def allowed(self, tol):
        return tol * self.scale + 1e-11 * abs(self.strike)

    def objects(self):
        payoff = {"basket": hoc.Basket(self.weights), "max": hoc.Max(), "min": hoc.Min()}[self.payoff]
        return (
            hoc.Option(payoff, self.kind, strike=self.strike, maturity=self.maturity, exercise=self.exercise),
            hoc.Market(
                spot=self.spot, vol=self.vol, rate=self.rate, dividend=self.dividend, correlation_matrix=self.matrix
            ),
        )

    def price(self, **settings):
        return hoc.price(*self.objects(), **settings)


def random_terms(rng, payoff="basket", assets=2, hard=False):
    """`payoff` may also be "spread". Hard contracts have extreme correlations, lives and volatilities."""
    spot = rng.uniform(70, 130, assets)
    weights = rng.uniform(0.1, 0.9, assets)
    if payoff == "spread":
        weights = np.array([1, *-rng.uniform(0.8, 1.1, assets - 1) / (assets - 1)])
    correlation = rng.uniform(-0.95, 0.95, assets // 2)
    if hard:
        correlation = rng.choice([-1, -0.9999, -0.999, -0.97, 0.97, 0.999, 1], assets // 2)
    if assets == 3:
        rows = rng.normal(size=(3, 4)) * ([1, 1, rng.choice([0, 0.03, 0.1]), 0] if hard else 1)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        correlation = (rows @ rows.T)[np.triu_indices(3, 1)]
    linear = payoff in ("basket", "spread")
    centre, size = (weights @ spot, np.abs(weights) @ spot) if linear else (spot.mean(), spot.mean())
    return Terms(
        "basket" if linear else payoff,
        str(rng.choice(["call", "put"])),
        centre + size * rng.uniform(-0.2, 0.2),
        rng.choice([0.003, 0.25, 1, 5, 10]) if hard else rng.uniform(0.1, 3),
        rng.uniform(-0.01, 0.08),
        tuple(spot),
        tuple(rng.uniform(0.03, 0.8, assets) if hard else rng.uniform(0.1, 0.6, assets)),
        tuple(rng.uniform(0, 0.07, assets)),
        tuple(weights),
        tuple(correlation),
    )


def black(forward, strike, deviation, sign):
    """E max(sign (S - strike), 0) for a lognormal S; any strike."""
    intrinsic = np.maximum(sign * (forward - strike), 0)
    if deviation == 0:
        return intrinsic
    ordinary = (strike > 0) & (forward > 0)
    d = np.log(np.where(ordinary, forward, 1) / np.where(ordinary, strike, 1)) / deviation + deviation / 2
    return np.where(ordinary, sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation))), intrinsic)


def _normal_rule(reach, panels, kinks):
    """Gauss-Legendre for a standard normal, with panels graded towards the roots of `kinks`."""
    edges = np.linspace(-reach, reach, panels + 1)
    roots = [
        brentq(kink, edges[i], edges[i + 1], xtol=1e-14)
        for kink in kinks
        for i in np.flatnonzero(np.diff(np.sign(kink(edges))))
    ]
    graded = np.add.outer(roots, np.outer([-1, 0, 1], 0.4 ** np.arange(2, 11)).ravel())
    edges = np.union1d(edges, graded)
    half = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + half * (1 + NODES)).ravel()
    return z, (half * WEIGHTS).ravel() * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def european(terms, panels=None):
    """Black's formula for the last asset, given the others, which are integrated out by quadrature."""
    n, sign, strike = len(terms.spot), 1 if terms.kind == "call" else -1, terms.strike
    deviation = np.array(terms.vol) * np.sqrt(terms.maturity)
    covariance, lower = terms.matrix * np.outer(deviation, deviation), np.zeros((n, n))
    for j in range(n):
        column = covariance[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > 1e-14 * covariance[j, j]:
            lower[j:, j] = column / np.sqrt(column[0])
    weights = terms.weights if terms.payoff == "basket" else np.ones(n)
    combine, start = {"basket": (np.add, 0.0), "max": (np.maximum, 0.0), "min": (np.minimum, 1e200)}[terms.payoff]

    def last(known, forward):
        def option(level, side):
            return black(forward, level, lower[-1, -1], side)

        if terms.payoff == "basket":
            w = weights[-1]
            if w == 0:
                return np.maximum(sign * (known - strike), 0)
            return abs(w) * option((strike - known) / w, sign * np.sign(w))
        side = 1 if terms.payoff == "max" else -1
        further = combine(known, strike)
        if side == sign:
            return np.maximum(sign * (known - strike), 0) + option(further, sign)
        return np.maximum(sign * (known - strike), 0) + option(further, side) - option(known, side)

    def expect(j, known, forwards):
        def given(z):
            moved = forwards[:, None] * np.exp(lower[:, j, None] * z - lower[:, j, None] ** 2 / 2)
            return combine(known, weights[j] * moved[j]), moved

        def kink(which):
            def distance(z):
                so_far, moved = given(np.atleast_1d(z))
                rest = np.dot(weights[j + 1 :], moved[j + 1 :]) if terms.payoff == "basket" else None
                if rest is not None:
                    gaps = so_far + rest - strike, so_far - strike
                else:
                    gaps = moved[j] - strike, moved[j] - known, moved[-1] - so_far, moved[-1] - strike
                return gaps[which].squeeze()

            return distance

        kinks = [kink(which) for which in range(2 if terms.payoff == "basket" else 4)]
        z, w = _normal_rule(8.5 + deviation.max(), panels or (1500 if n == 2 else 30), kinks)
        so_far, moved = given(z)
        if j == n - 2:
            return w @ last(so_far, moved[-1])
        return w @ [expect(j + 1, so_far[i], moved[:, i]) for i in range(len(z))]

    forwards = np.array(terms.spot) * np.exp((terms.rate - np.array(terms.dividend)) * terms.maturity)
    value = black(forwards[0] * weights[0], strike, deviation[0], sign) if n == 1 else expect(0, start, forwards)
    return float(value) * np.exp(-terms.rate * terms.maturity)


def american(kind, spot, strike, vol, rate, dividend, maturity):
    """One asset, by QuantLib's fixed-point iteration on the exercise boundary."""
    import QuantLib as ql

    today, count = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    # Time is rescaled to one year, so that any maturity is a whole number of days.
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(today, r * maturity, count)) for r in (dividend, rate)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol * maturity**0.5, count)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    return option.NPV()


def exchange(terms, bermudan_dates=None):
    """An early-exercise call on the first asset less the second, which is a one-asset problem."""
    (v1, v2), (q1, q2) = terms.vol, terms.dividend
    vol = np.sqrt(v1 * v1 + v2 * v2 - 2 * terms.correlation[0] * v1 * v2)
    if bermudan_dates is not None:
        return bermudan_put(terms.spot[1], terms.spot[0], vol, q1, q2, bermudan_dates)
    return american("put", terms.spot[1], terms.spot[0], vol, q1, q2, terms.maturity)


def in_units_of_the_first(terms):
    """A call on the first of three assets less a basket of the others is a put on two, with that numeraire."""
    relative = np.array([[-1, 1, 0], [-1, 0, 1]]) * terms.vol
    covariance = relative @ terms.matrix @ relative.T
    vol = np.sqrt(covariance.diagonal())
    return terms.but(
        kind="put",
        strike=terms.weights[0] * terms.spot[0],
        rate=terms.dividend[0],
        spot=terms.spot[1:],
        vol=tuple(vol),
        dividend=terms.dividend[1:],
        weights=tuple(-weight for weight in terms.weights[1:]),
        correlation=(covariance[0, 1] / vol.prod(),),
    )


def first_passage(terms):
    """An American call on the minimum of two assets with no strike, if only the smaller, the second, has a dividend.

    That must be negative. The call is exercised when the assets first meet, so with the second as the
    numeraire it is worth E exp(-dividend * min(first meeting, maturity)).
    """
    (large, small), (v1, v2), growth, years = terms.spot, terms.vol, -terms.dividend[1], terms.maturity
    variance, gap = v1 * v1 + v2 * v2 - 2 * terms.correlation[0] * v1 * v2, np.log(large / small)

    def shortfall(t):
        exponent = -((gap - (growth + variance / 2) * t) ** 2) / (2 * variance * t)
        density = gap * np.exp(exponent) / np.sqrt(2 * np.pi * variance * t**3)
        return density * (np.exp(growth * years) - np.exp(growth * t))

    return small * (np.exp(growth * years) - quad(shortfall, 0, years, epsabs=1e-13)[0])


def bermudan_put(spot, strike, vol, rate, dividend, dates, nodes=2**16):
    """One asset: convolve with the exact Gaussian from date to date, on a very fine grid."""
    from scipy.signal import fftconvolve

    deviation = vol * np.sqrt(dates[-1])
    # The grid moves with the drift. The put is no larger than its strike, which rounding in the transform needs.
    x, value = np.linspace(-1, 1, nodes + 1) * (8 + deviation / 2) * deviation, 0
    for date, gap in zip(dates[::-1], np.diff([0, *dates])[::-1], strict=True):
        payoff = strike * np.exp(-rate * date) - spot * np.exp(x - (dividend + vol * vol / 2) * date)
        density, value = np.exp(-x * x / (2 * vol * vol * gap)), np.maximum(value, payoff)
        value = fftconvolve(value - value[0] * (x < 0), density / density.sum(), "same") + value[0] * _step(density)
    return value[nodes // 2]


def _step(density):
    """The convolution of 1 left of the middle with a symmetric density, on the whole line."""
    return 1 - np.cumsum(density) / density.sum()


def bermudan(terms, count, nodes=401, seed=5):
    """`count` equally spaced dates on one or two assets: blur a fine grid with the exact Gaussian between them."""
    from scipy.ndimage import gaussian_filter1d

    n, sign, years = len(terms.spot), 1 if terms.kind == "call" else -1, terms.maturity
    vol, axis = np.array(terms.vol), np.linspace(-6, 6, nodes)
    # An arbitrary turn keeps the kinks off the grid lines.
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    variances, vectors = np.linalg.eigh(terms.matrix)
    load = (vol * np.sqrt(years))[:, None] * (vectors * np.sqrt(np.abs(variances))) @ turn
    noise = np.exp(np.tensordot(load, np.meshgrid(*[axis] * n), axes=1))
    drift, value = terms.rate - np.array(terms.dividend) - vol**2 / 2, 0
    blur = partial(gaussian_filter1d, sigma=count**-0.5 / (axis[1] - axis[0]), axis=0, mode="nearest", truncate=6.5)
    matrix = blur(np.eye(nodes)) if n == 2 else None
    for date in years * np.arange(count, 0, -1) / count:
        spots = (noise.T * (terms.spot * np.exp(drift * date))).T
        if terms.payoff == "basket":
            underlying = np.tensordot(terms.weights, spots, axes=1)
        else:
            underlying = getattr(spots, terms.payoff)(axis=0)
        value = np.maximum(value, sign * (underlying - terms.strike) * np.exp(-terms.rate * date))
        value = blur(value) if n == 1 else matrix @ value @ matrix.T
    return float(value[(nodes // 2,) * n])


def american_limit(terms, counts=(32, 64, 128), nodes=401, powers=(1, 1.5)):
    """The limit of Bermudan prices, whose shortfall goes as these powers of the gap between dates."""
    basis = np.array(counts, dtype=float)[:, None] ** -np.array([0, *powers])
    return float(np.linalg.solve(basis, [bermudan(terms, count, nodes) for count in counts])[0])


def printed_stencil(h, g, rho, b1, b2):
    """M and K of Düring and Heuer, section 2, as {(offset of asset 1, offset of asset 2): value}."""
    mass = {(0, 0): 2 / 3}
    stiffness = {(0, 0): -2 * g**2 * rho**2 / (3 * h**2) + 5 * g**2 / (3 * h**2) + b1**2 / 3 + b2**2 / 3}
    for s in (1, -1):
        side = g**2 * rho**2 / (3 * h**2) - g**2 / (3 * h**2)
        stiffness[s, 0] = side + s * g * b1 / (3 * h) - s * g * b2 * rho / (3 * h) - b1**2 / 6
        stiffness[0, s] = side + s * g * b2 / (3 * h) - s * g * b1 * rho / (3 * h) - b2**2 / 6
        corner = s * g * b1 / (12 * h) + s * g * b2 * rho / (6 * h) - g**2 / (12 * h**2) - g**2 * rho**2 / (6 * h**2)
        stiffness[s, -1] = (
            corner + s * b2 * b1 / 12 - g * b2 / (12 * h) - g * b1 * rho / (6 * h) + s * g**2 * rho / (4 * h**2)
        )
        stiffness[s, 1] = (
            corner - s * b2 * b1 / 12 + g * b2 / (12 * h) + g * b1 * rho / (6 * h) - s * g**2 * rho / (4 * h**2)
        )
        mass[1, s] = mass[-1, -s] = s * rho / 24
        mass[s, 0], mass[0, s] = 1 / 12 - s * h * b1 / (12 * g), 1 / 12 - s * h * b2 / (12 * g)
    return mass, stiffness
