"""Random volatility surfaces as desks get them, and the audit of their fit. It shares no code with the fit."""

import warnings
from typing import NamedTuple

import numpy as np

import gpu_hoc as hoc

EXPIRIES = np.array([1 / 52, 1 / 12, 2 / 12, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5])
KINDS = ("narrow", "wide", "noisy", "ragged", "steep")
SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.015


class Quotes(NamedTuple):
    times: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray

    def smile(self, shift=0.0):
        return hoc.Smile(self.times, self.strikes, self.vols + shift)


def svi_vols(times, strikes, short, long, rho, eta, power, wobble=0.0):
    """SSVI, with a wobble in the skew from one expiry to the next that SSVI cannot follow."""
    theta = long**2 * times + (short**2 - long**2) * (1 - np.exp(-1.5 * times)) / 1.5
    k = np.log(strikes / SPOT) - (RATE - DIVIDEND) * times
    x = k * eta / (theta**power * 0.04 ** (0.5 - power) * (1 + theta) ** (1 - power))
    x, rho = x * (1 + wobble * np.sin(np.log(times))), rho * (1 - abs(wobble) * np.cos(np.log(times)) ** 2)
    return np.sqrt(theta / 2 * (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2)) / times)


def draw(rng, kind):
    long = rng.uniform(0.14, 0.35)
    short, power = long * rng.uniform(0.7, 1.3), rng.uniform(0.35, 0.5)
    rho, eta = rng.uniform([-0.9, 1.2], [-0.7, 1.6]) if kind == "steep" else rng.uniform([-0.8, 0.5], [0.1, 1.3])
    expiries = np.union1d(rng.choice(EXPIRIES, rng.integers(3, 9), replace=False), [1.0])
    quotes = []
    for t in expiries:
        if kind == "narrow":
            strikes = SPOT * np.linspace(0.95, 1.05, 5)
        elif kind == "ragged":
            deviations = rng.uniform(-3, 2, rng.integers(1, 14))
            strikes = np.unique(np.round(SPOT * np.exp(deviations * long * t**0.5), 1))
        elif kind == "steep":
            strikes = SPOT * np.array([0.6, 0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.2])[2 * (t < 0.2) :]
        else:
            strikes = SPOT * np.exp(np.linspace(-3.5, 2.2, 13) * long * t**0.5)
        quotes += [(t, strike) for strike in strikes]
    times, strikes = np.array(quotes).T
    vols = svi_vols(times, strikes, short, long, rho, eta, power, rng.uniform(-0.1, 0.1))
    noise = {"noisy": rng.uniform(0.001, 0.005), "ragged": 0.001}.get(kind, 0)
    return Quotes(times, strikes, np.round(vols + noise * rng.normal(size=len(vols)), rng.choice([3, 4])))


KNOCK_IN_PUT = hoc.Option(hoc.Basket([1]), "put", strike=SPOT, maturity=1, barrier=hoc.KnockIn(lower=[0.65 * SPOT]))


def knock_in_put(quotes, shift=0.0, rate=RATE, **settings):
    market = hoc.Market(spot=[SPOT], vol=[quotes.smile(shift)], rate=rate, dividend=[DIVIDEND])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoc.InputWarning)
        return hoc.price(KNOCK_IN_PUT, market, threads=1, **settings)


def unevenness(quotes):
    """Over eleven shifts of 0.1 points: the largest change from one step in the price to the next, over the median."""
    steps = np.diff([knock_in_put(quotes, shift).price for shift in np.arange(-5, 6) / 1000])
    return np.abs(np.diff(steps)).max() / np.median(steps)


def slopes_off(quotes, step=5e-4):
    """How far vega and rho are from repricing, and their stated errors, over their allowances."""
    result, rows = knock_in_put(quotes, greeks=True), []
    for name, move in (("vega", lambda e: {"shift": e}), ("rho", lambda e: {"rate": RATE + e})):
        up, down = (knock_in_put(quotes, **move(e), tol=2e-7).price for e in (step, -step))
        repriced = (up - down) / (2 * step)
        found, stated = getattr(result, name).item(), result.greek_errors[name].item()
        rows.append(np.array([abs(found - repriced), stated]) / (1e-3 * abs(repriced) + 1e-4 * SPOT))
    return np.array(rows)


def refusals(first, second, rng):
    """Of a two-asset note, with both spots moved by ±30% under the same quotes, and with the quotes 10 points up."""
    count = rng.choice([4, 8, 12])
    note = hoc.Autocallable(
        np.arange(1, count + 1) / 4,
        initial=[SPOT, SPOT],
        coupon=0.02,
        coupon_level=0.7,
        call_level=1,
        knock_in=0.6,
        knock_in_times=rng.choice(["maturity", "daily", "continuous"]),
    )
    refused, correlation = 0, rng.uniform(0.3, 0.9)
    for spot, shift in ((0.7 * SPOT, 0), (1.3 * SPOT, 0), (SPOT, 0.1)):
        vols = [first.smile(shift), second.smile(shift)]
        market = hoc.Market(spot=spot, vol=vols, rate=RATE, dividend=DIVIDEND, correlation=correlation)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hoc.InputWarning)
            try:
                hoc.price(note, market, threads=1)
            except hoc.ConvergenceError:
                refused += 1
    return refused
