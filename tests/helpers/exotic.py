"""Random contracts for the ADI march. Each draw gives the contract, its market, its exact price and what is allowed."""

from dataclasses import replace

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr

import convolution
import gpu_hoc as hoc
from references import Terms, european

ONE = hoc.Basket([1])


def _one_asset(rng, life):
    """With one dividend, as a market and as a line to convolve."""
    spot, vol, rate, dividend, paid, cash = rng.uniform(
        [90, 0.12, -0.01, 0, 0.05 * life, 0], [105, 0.4, 0.08, 0.04, life, 3]
    )
    market = hoc.Market(
        spot=spot, vol=vol, rate=rate, dividend=dividend, discrete_dividends=hoc.Dividends([paid], cash)
    )
    return market, convolution.Line(spot, vol, rate, dividend, {paid: (0, cash)}, cells=24_000, reach=4)


def barrier_on_dates(rng):
    life, count = rng.uniform(0.25, 2), rng.choice([1, 4, 12, 26])
    dates = tuple(life * np.linspace(0, 1, count + 1)[1:])
    exercise = tuple(life * np.array([0.23, 0.41, 0.77])) * rng.integers(2)
    sign, knocks_in = rng.choice([1, -1]), rng.random() < 0.5
    strike, rebate, lower, upper = rng.uniform([85, 0, 60, 101], [115, 3, 99, 160])
    option = hoc.Option(
        ONE,
        "call" if sign > 0 else "put",
        strike=strike,
        maturity=life,
        exercise=hoc.Bermudan(exercise) if exercise else "european",
        barrier=(hoc.KnockIn if knocks_in else hoc.KnockOut)(lower, upper, dates, rebate),
    )
    market, line = _one_asset(rng, life)
    exact = convolution.option(line, sign, strike, life, exercise, dates, lower, upper, knocks_in, rebate)
    return option, market, exact, 1e-5 * market.spot


def note(rng):
    life, memory = rng.uniform(0.5, 2), rng.random() < 0.5
    times = tuple(life * np.array([0.25, 0.5, 0.75, 1]))
    terms = {
        "knock_in": rng.uniform(0.6, 0.9),
        "coupon": rng.uniform(0.01, 0.05, 4).round(3),
        "coupon_level": rng.choice([0, 0.75, 0.9, 1.0], 4),
        "call_level": [[None, 0.9, 1.0, 1.1][n] for n in rng.integers(0, 4, 3)] + [rng.choice([0.8, 1.0, 1.1])],
        "call_coupon": rng.uniform(0, 0.1, 4),
        "payment_times": np.add(times, rng.choice([0, 0.02])),
        "final_coupon": rng.uniform(0, 0.1),
        "put_strike": rng.choice([0.8, 1.0]),
        "memory": memory,
        "missed": 0.03 * memory,
        "issuer_call": rng.random() < 0.5,
        "knocked_in": rng.random() < 0.2,
    }
    watch = tuple(life * np.array([(0.25, 0.5, 0.75, 1), (1,), (0.1, 0.5, 0.6), (0.6, 1)][rng.integers(4)]))
    market, line = _one_asset(rng, life)
    contract = hoc.Autocallable(times, initial=100, knock_in_times=watch, notional=1000, **terms)
    return contract, market, 1000 * convolution.note(line, times, watch, **terms), 0.1


def double_barrier(rng):
    """Watched continuously, at any distance from the spot. The density between the levels is a sum of images."""
    life, vol, rate, strike = rng.uniform([0.1, 0.08, -0.02, 85], [3, 0.6, 0.12, 115])
    sign, deviation, drift = rng.choice([1, -1]), vol * life**0.5, (rate - vol**2 / 2) * life
    low, high = np.array([-1, 1]) * deviation * rng.permutation([10 ** rng.uniform(-2.5, 0.5), rng.uniform(0.7, 3)])
    shifts = 2 * (high - low) * np.arange(-12, 13)

    def weighed(x):
        direct, mirrored = (np.exp(-((y + shifts) ** 2) / (2 * deviation**2)).sum() for y in (x, 2 * high - x))
        density = (
            (direct - mirrored) * np.exp(drift * (x - drift / 2) / deviation**2) / (deviation * np.sqrt(2 * np.pi))
        )
        return density * max(sign * (100 * np.exp(x) - strike), 0)

    exact = np.exp(-rate * life) * quad(weighed, low, high, points=[np.clip(np.log(strike / 100), low, high)])[0]
    barrier, kind = hoc.KnockOut(100 * np.exp(low), 100 * np.exp(high)), "call" if sign > 0 else "put"
    option = hoc.Option(ONE, kind, strike=strike, maturity=life, barrier=barrier)
    return option, hoc.Market(spot=100, vol=vol, rate=rate), exact, 1e-3


def digital(rng):
    """On a basket, a spread or the minimum of two assets, by conditioning on the first."""
    life, rate, rho, strike = rng.uniform([0.1, 0, -0.9, 80], [3, 0.06, 0.9, 120])
    vol, form = rng.uniform(0.1, 0.5, 2), rng.integers(3)
    if form == 1 and rng.random() < 0.5:  # the jump runs nearly along the grid's diagonal
        vol[1], strike = vol[0] * rng.choice([1, 1.02]), 100 + rng.choice([0, rng.normal()])
    deviation, median = vol * life**0.5, 100 * np.exp((rate - vol**2 / 2) * life)
    strike -= 100 * (form == 1)

    def above(z):
        first = median[0] * np.exp(deviation[0] * z)
        level = max((2 * strike - first, first - strike, strike)[form], 1e-300)
        higher = ndtr((np.log(median[1] / level) / deviation[1] + rho * z) / np.sqrt(1 - rho**2))
        return (1 - higher if form == 1 else higher) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    start = np.clip(np.log(strike / median[0]) / deviation[0], -9, 9) if form == 2 else -9
    exact = np.exp(-rate * life) * quad(above, start, 9, epsabs=1e-10, limit=200)[0]
    contract = hoc.Digital(
        (hoc.Basket([0.5, 0.5]), hoc.Spread(), hoc.Min())[form], "call", strike=strike, maturity=life
    )
    return contract, hoc.Market(spot=100, vol=vol, rate=rate, correlation=rho), exact, 1e-5


def diagonal_kink(rng):
    """Two alike assets, whose kink runs along the grid's diagonal. A negligible dividend sends it to the ADI march."""
    life, vol, rate, rho, second = rng.uniform([0.1, 0.1, 0, -0.8, 90], [3, 0.5, 0.06, 0.9, 110])
    payoff, kind = rng.choice(["spread", "max", "min"]), rng.choice(["call", "put"])
    strike = rng.choice([0, rng.normal()]) if payoff == "spread" else rng.uniform(80, 120)
    spots, vols = (100.0, rng.choice([100, second])), (vol, vol * rng.choice([1, 1, 1.03]))
    form, weights = ("basket", (1, -1)) if payoff == "spread" else (payoff, (1, 1))
    terms = Terms(form, kind, strike, life, rate, spots, vols, (0.0, 0.0), weights, (rho,))
    option, market = terms.objects()
    paid = hoc.Dividends([life / 2], 1e-9)
    return option, replace(market, discrete_dividends=paid), european(terms), terms.allowed(1e-5)
