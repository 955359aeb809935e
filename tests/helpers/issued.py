"""Notes as they are issued and as they age, and the audits of their prices."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.stats import norm

import gpu_hoc as hoc
from gpu_hoc.engine.lattice import valuation

ALLOWED = 1e-4
FINER_BY = 2  # grids


def correlation(rng, assets):
    """From -0.5 to 1, with half above 0.8."""
    high = rng.random() < 0.5
    level = rng.choice([rng.uniform(0.8, 0.97), rng.uniform(0.97, 1), 1], p=[0.7, 0.2, 0.1]) if high else None
    if assets == 2:
        return np.where(np.eye(2), 1, level or rng.uniform(-0.5, 0.8))
    if high:
        loadings = np.sqrt(1 - (1 - level) * rng.uniform(0.4, 1.2, assets))
    else:
        loadings = rng.uniform(0.3, 0.9, assets) * rng.choice([1, 1, 1, 1, -0.6], assets)
    return np.where(np.eye(assets), 1, np.outer(loadings, loadings))


def any_correlation(rng, reach=2.5):
    """Of three assets, with no common factor. Many keep near a plane, at any slant."""
    one, other, partial = np.tanh(rng.uniform(-reach, reach, 3))
    last = one * other + partial * np.sqrt((1 - one**2) * (1 - other**2))
    return np.array([[1, one, other], [one, 1, last], [other, last, 1]])


def level_on_the_worst(rng, count):
    """A payment if all three assets end above a level, beside the normal distribution."""
    rows = []
    for _ in range(count):
        matrix, vols, initial = any_correlation(rng), rng.uniform(0.15, 0.35, 3), rng.uniform(90, 110, 3)
        rules = [hoc.Rule("pay", on=1, when="worst >= 0.8", amount=0.1)]
        market = hoc.Market(spot=100, vol=vols, correlation_matrix=matrix)
        found = priced(hoc.Product(rules, initial=initial), market, method="grid")
        room = np.log(100 / (0.8 * initial)) / vols - vols / 2
        rows.append((abs(found.price - 0.1 * _all_below(room, matrix)) / ALLOWED, found.error / ALLOWED))
    return np.array(rows).reshape(-1, 2)


def _all_below(levels, matrix):
    """The chance for three normals: the last in closed form, and the first two by Gauss's rule."""
    root, (x, weights) = np.linalg.cholesky(matrix), np.polynomial.legendre.leggauss(300)

    def up_to(top):
        half = (np.clip(top, -7, 7) + 7)[..., None] / 2
        return (z := half * (x + 1) - 7), half * weights * norm.pdf(z)

    first, of_first = up_to(levels[0])
    second, of_second = up_to((levels[1] - root[1, 0] * first) / root[1, 1])
    last = norm.cdf((levels[2] - root[2, 0] * first[:, None] - root[2, 1] * second) / root[2, 2])
    return of_first @ (of_second * last).sum(axis=1)


def draw(rng, assets, choices=True):
    gap = rng.choice([1 / 12, 1 / 4, 1 / 2])
    count = int(rng.integers(1, min(60, 5 / gap) + 1))
    first = rng.choice([gap, gap * rng.random(), rng.integers(1, 6) / 365]) + 1e-4
    call, knock_in, coupon_level = rng.choice([0.9, 1.0]), rng.uniform(0.55, 0.75), rng.uniform(0.6, 0.85)
    callable_note = choices and rng.random() < 0.25
    initial = rng.uniform(20, 5000, assets)
    note = hoc.Autocallable(
        first + gap * np.arange(count),
        initial=initial,
        coupon=gap * rng.uniform(0.04, 0.14),
        coupon_level=coupon_level,
        call_level=None if callable_note else call - rng.choice([0, 0.02]) * gap * np.arange(count),
        issuer_call=callable_note,
        memory=not callable_note and rng.random() < 0.4,
        knock_in=knock_in,
        knock_in_times=str(rng.choice(["maturity", "maturity", "daily", "continuous"], p=[0.3, 0.3, 0.3, 0.1])),
        knocked_in=rng.random() < 0.1,
    )
    worst = rng.choice([1.0, call, coupon_level, knock_in * 1.02, rng.uniform(knock_in * 1.02, 1.2)])
    performance = worst * np.exp(rng.permutation([0, *rng.choice([0, 0.03, 0.15]) * rng.random(assets - 1)]))
    return note, hoc.Market(
        spot=initial * performance,
        vol=rng.uniform(0.13, 0.4, assets),
        rate=rng.uniform(0, 0.05),
        dividend=rng.uniform(0, 0.04, assets),
        correlation_matrix=correlation(rng, assets),
    )


def index_smile(vol, skew):
    times, scores = (each.ravel() for each in np.meshgrid([0.25, 0.5, 1, 2, 3, 5], np.linspace(-3, 1.5, 8)))
    slant = -skew * scores
    shape = np.sqrt((1 + 1.4 * slant + np.sqrt((2 * slant + 0.7) ** 2 + 0.51)) / 2)
    return hoc.Smile(times, 100 * np.exp(vol * scores * np.sqrt(times) + 0.025 * times), vol * shape)


SMILES = [index_smile(*each) for each in [(0.15, 0.3), (0.18, 0.25), (0.22, 0.25), (0.25, 0.15), (0.35, 0.1)]]


def draw_under_smiles(rng, assets):
    """The spots and the carry are always the same, so that each smile is fitted once. One asset in five is flat."""
    note, market = draw(rng, assets)
    vols = [SMILES[n] if rng.random() < 0.8 else 0.25 for n in rng.permutation(len(SMILES))[:assets]]
    return (
        replace(note, initial=100 * note.initial / market.spot),
        replace(market, spot=[100] * assets, vol=vols, rate=0.04, dividend=0.015),
    )


def draw_with_dividends(rng, assets):
    """Quarterly or yearly, in cash. One asset in three has one in the last two weeks. The level is always watched."""
    note, market = draw(rng, assets)
    life, dividends = note.times[-1], []
    for spot in market.spot:
        gap = rng.choice([0.25, 1])
        last = life - rng.choice([14 / 365, gap, gap]) * rng.random()
        times = np.arange(last, 0, -gap)[::-1]
        dividends.append(hoc.Dividends(times, cash=spot * gap * rng.uniform(0.01, 0.05)) if len(times) else None)
    watching = str(rng.choice(["daily", "continuous"]))
    return replace(note, knock_in_times=watching), replace(market, dividend=0, discrete_dividends=dividends)


def priced(contract, market, **settings):
    """Whether or not it converges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return hoc.price(contract, market, threads=1, **settings)
        except hoc.ConvergenceError as error:
            return error.result


def compared(found, reference, allowed=ALLOWED):
    """The true and the stated error, over what is allowed. The reference's own error is not held against the price."""
    return max(abs(found.price - reference.price) - reference.error, 0) / allowed, found.error / allowed


def on_finer_grids(note, market):
    """The lattice, refined beyond the grid on which it would stop. Without the grids for that, the finest it has."""
    columns = valuation.Valuation.columns

    def further(self, *arguments, **named):
        found = yield from columns(self, *arguments, **named)
        for _ in range(FINER_BY):
            if 0 < len(self._history) < valuation.LEVELS and self._marches.affords(len(self._history), 4e9):
                yield from self._refine()
        if len(self._history) > 1:
            last, before = self._history[-1][:, 0], self._history[-2][:, 0]
            found |= {"price": last, "error": np.minimum(abs(last - before), ALLOWED) / 2}
        return found

    with mock.patch.object(valuation.Valuation, "columns", further):
        return priced(note.as_product(), market, method="grid")


def beside_finer_grids(draw, assets, rng, count):
    """For a note that takes the lattice this tests the estimate, and not the scheme."""
    drawn = (draw(rng, assets) for _ in range(count))
    return np.array([compared(priced(*each), on_finer_grids(*each)) for each in drawn]).reshape(-1, 2)


def beside_simulation(assets, rng, count):
    rows = []
    for note, market in (draw(rng, assets, choices=False) for _ in range(count)):
        tol = 2e-4 if note.knock_in_times == "maturity" else 1e-3
        rows.append(compared(priced(note, market), priced(note, market, method="simulation", tol=tol)))
    return np.array(rows).reshape(-1, 2)


def greeks_beside_finer_grids(draw, assets, rng, count):
    """On the lattice. Each Greek is held to its value on grids that are 1.7 times as fine, or 1.3 on three assets."""
    rows, upper = [], np.triu_indices(assets)
    for note, market in (draw(rng, assets) for _ in range(count)):
        tols = 1e-4, (4e-6 if assets == 2 else 2e-5)
        found, finer = (priced(note.as_product(), market, method="grid", greeks=True, tol=tol) for tol in tols)
        units = {"delta": market.spot, "gamma": np.outer(market.spot, market.spot)}
        for name, stated in found.greek_errors.items():
            value, expected = getattr(found, name), getattr(finer, name)
            allowance = 10 * (1e-3 * np.abs(expected) + 1e-4 / units.get(name, 1))
            pairs = np.stack([np.abs(value - expected) / allowance, stated / allowance], axis=-1)
            distinct = {"gamma": upper, "cega": np.triu_indices(assets, 1)}.get(name, ...)
            rows += list(pairs[distinct].reshape(-1, 2))
    return np.array(rows).reshape(-1, 2)
