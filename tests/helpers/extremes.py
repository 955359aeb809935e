"""Random contracts over the whole range that the promise covers, and a quick reference for European ones."""

import ctypes
import functools
import os
import subprocess
import tempfile
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

import gpu_hoc as hoc
from references import Terms

MINUTE = 1 / 525_600
PAYOFFS = ("basket", "spread", "max", "min")


@dataclass(frozen=True)
class Many:
    """Contracts with one payoff, as arrays."""

    payoff: str
    sign: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    rate: np.ndarray
    spot: np.ndarray
    vol: np.ndarray
    dividend: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray

    def __len__(self):
        return len(self.sign)

    def but(self, **changes):
        return replace(self, **changes)

    def take(self, rows):
        return Many(self.payoff, *(getattr(self, field.name)[rows] for field in fields(self)[1:]))

    def __getitem__(self, row):
        one = self.take(row)
        pairs = one.matrix[np.triu_indices(len(one.spot), 1)]
        per_asset = (tuple(values.tolist()) for values in (one.spot, one.vol, one.dividend, one.weights, pairs))
        single = (float(value) for value in (one.strike, one.maturity, one.rate))
        return Terms(self.payoff, "call" if one.sign > 0 else "put", *single, *per_asset)

    @property
    def scale(self):
        return {"basket": np.sum, "max": np.max, "min": np.min}[self.payoff](np.abs(self.weights) * self.spot, axis=1)

    def allowed(self, tol):
        return tol * self.scale + 1e-11 * np.abs(self.strike)

    def price(self, exercise="european", **settings):
        """Whether or not each converges."""
        payoff = {"basket": hoc.Basket(self.weights), "max": hoc.Max(), "min": hoc.Min()}[self.payoff]
        kind = np.where(self.sign > 0, "call", "put")
        option = hoc.Option(payoff, kind, strike=self.strike, maturity=self.maturity, exercise=exercise)
        market = {name: getattr(self, name) for name in ("spot", "vol", "rate", "dividend")}
        try:
            return hoc.price(option, hoc.Market(**market, correlation_matrix=self.matrix), **settings)
        except hoc.ConvergenceError as error:
            return error.result


def alone(terms):
    sign, weights = (
        1 if terms.kind == "call" else -1,
        terms.weights if terms.payoff == "basket" else [1] * len(terms.spot),
    )
    values = (
        sign,
        terms.strike,
        terms.maturity,
        terms.rate,
        terms.spot,
        terms.vol,
        terms.dividend,
        weights,
        terms.matrix,
    )
    return Many(terms.payoff, *(np.array([value], dtype=float) for value in values))


def draw(rng, count, payoff, assets, extreme=0.5):
    """Each of a contract's terms is taken from its whole range with the chance `extreme`, else from a usual one."""

    def either(usual, whole):
        return np.where(rng.random((count, *[1] * (np.ndim(usual) - 1))) < extreme, whole, usual)

    def log_uniform(low, high, shape=count):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    each = (count, assets)
    long_or_short = np.where(rng.random(count) < 0.5, log_uniform(MINUTE, 30), rng.uniform(5, 30, count))
    maturity = either(rng.uniform(0.1, 3, count), long_or_short)
    high_or_low = np.where(rng.random(each) < 0.3, log_uniform(0.01, 0.3, each), rng.uniform(0.1, 1.5, each))
    vol = either(rng.uniform(0.1, 0.6, each), high_or_low)
    rate = either(rng.uniform(0, 0.08, count), rng.uniform(-0.03, 0.15, count))
    dividend = either(rng.uniform(0, 0.07, each), rng.uniform(0, 0.15, each))
    spot = either(rng.uniform(70, 130, each), 100 * log_uniform(1e-3, 1e3, each))
    weights = np.ones(each)
    if payoff in ("basket", "spread") and assets > 1:
        weights = either(rng.uniform(0.1, 1, each), log_uniform(1e-3, 1e3, each))
        weights[:, 1:] *= -1 if payoff == "spread" else 1

    rows = rng.normal(size=(*each, assets + 1))
    thin = rng.choice([0, 1e-4, 1e-3, 1e-2, 0.03, 0.1], (count, 1, 1))
    wide = np.arange(assets + 1) < rng.integers(1, max(assets, 2), (count, 1, 1))
    rows = either(rows, rows * np.where(wide, 1, thin))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    matrix = np.where(np.eye(assets), 1, np.clip(rows @ rows.swapaxes(1, 2), -1, 1))

    # The strike is the underlying at spots that lie some deviations from their forwards.
    deviations = either(rng.normal(size=count) * 0.7, rng.uniform(-7, 7, count))[:, None] * np.sign(weights)
    there = spot * np.exp((rate[:, None] - dividend) * maturity[:, None] + deviations * vol * maturity[:, None] ** 0.5)
    strike = {"max": np.max, "min": np.min}.get(payoff, np.sum)(weights * there, axis=1)
    sign, payoff = rng.choice([-1.0, 1.0], count), payoff.replace("spread", "basket")
    return Many(payoff, sign, strike, maturity, rate, spot, vol, dividend, weights, matrix)


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("quadrature.cpp"), Path(folder, "quadrature.so")
        command = [os.environ.get("CXX", "g++"), "-std=c++17", "-O2", "-shared", "-fPIC", source, "-o", built]
        subprocess.run(command, check=True)
        return ctypes.CDLL(str(built))


def europeans(many, slack=1e-11):
    """`slack` is the quadrature's target for each panel, over the scale."""
    years = many.maturity[:, None]
    deviation, out = many.vol * years**0.5, np.empty(len(many))
    arrays = (
        many.sign,
        many.strike * np.exp(-many.rate * many.maturity),
        many.weights * many.spot * np.exp(-many.dividend * years),
        many.matrix * deviation[:, :, None] * deviation[:, None, :],
        slack * many.scale + 1e-15 * np.abs(many.strike),
    )
    arrays = [np.ascontiguousarray(array, dtype=float) for array in arrays]
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (*arrays, out))
    kind = ("basket", "max", "min").index(many.payoff)
    _library().european(ctypes.c_long(len(many)), many.spot.shape[1], kind, *pointers)
    return out
