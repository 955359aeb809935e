"""The volatility, the correlation or the term at which a contract has a given price."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine.ageing import batch_of
from ..engine.batch import OPTION, Batch, Contract
from ..engine.routes import allowed_errors, choose_routes, default_tol
from ..engine.runner import price_batch
from ..engine.settings import Settings
from ..products.autocallable import Autocallable
from ..products.contracts import Market
from ..scheme.payoff import SUM
from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError, warn_of_input
from . import guards
from .roots import Evaluate, Outcome, Roots, find_roots
from .unknowns import refuse_a_past, unknown

MOST_PRICES = 10
# A volatility or a correlation whose error is past this is not determined by the price.
VAGUE = 0.01
# A second solution is looked for within a scan. A first one may lie beyond it, as far as the bounds.
_VOL_SCAN = (0.02, 0.1, 0.22, 0.45, 0.95, 2.0)
_VOL_BOUNDS = (0.001, 5.0)
_CORRELATION_SCAN = {2: (-0.9, -0.45, 0.05, 0.55, 0.9), 3: (-0.45, -0.15, 0.2, 0.6, 0.9)}
_SCAN_OF_MANY = (0.0, 0.2, 0.45, 0.7, 0.9)
_FACTOR_BOUND = 1e4
# The same for any other term, as multiples of its size; how far off it may be; and the most prices.
_TERM_SCAN = (0.5, 0.85, 1.15, 1.5)
_VAGUE_TERM = 0.1
_MOST_PRICES_FOR_A_TERM = 16
_SCAN_LOOSER = 10
REASONS = {
    Outcome.NO_SOLUTION: "no {} gives that price",
    Outcome.SEVERAL: "more than one {} gives that price",
    Outcome.UNDETERMINED: "the price cannot determine the {}, as it hardly depends on it there",
    Outcome.NEAR_A_TURN: "the price is near its extreme over the {}, so that more than one gives it, or none",
    Outcome.NO_PRICE: "the search for the {} met a contract that cannot be priced",
}


@dataclass(frozen=True, eq=False)
class Implied:
    """In the shape of the batch. Both are NaN where there is no one answer."""

    value: Array
    error: Array  # estimated, from that of the prices


def implied_vol(
    option: Contract,
    market: Market,
    price: ArrayLike,
    asset: int = 0,
    *,
    tol: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
) -> Implied:
    """The constant volatility of one asset at which price() gives `price`. All else in the market stays.

    Where there is no solution, more than one, or none that the price can determine, it is NaN, and an InputWarning
    gives the reason.
    """
    search = _Search.of(option, market, price, Settings(tol, False, backend, solver, threads=threads))
    batch, k = search.batch, checks.whole_number("asset", asset, 0, search.batch.assets - 1)

    def at(rows: Array, log_vol: Array) -> Batch:
        part = batch.take(rows)
        part.vol[:, k] = np.exp(log_vol)
        if part.quoted:
            part.quoted.vol[:, k] = 0
        return part

    highest = np.minimum(_VOL_BOUNDS[1], checks.MAX_DEVIATION / np.sqrt(np.maximum(batch.maturity, 1e-300)))
    bounds = np.log(np.column_stack([0 * highest + _VOL_BOUNDS[0], highest]))
    if _rises_with_vol(batch, k):
        roots = search.above_floor(at, np.log(np.clip(batch.vol[:, k, None], 0.15, 0.5) * [0.8, 2.4]), bounds)
    else:
        scan = np.log(_VOL_SCAN) + np.minimum(bounds[:, 1:] - np.log(_VOL_SCAN[-1]), 0)
        roots = find_roots(search.misses(at, _SCAN_LOOSER), scan, bounds, MOST_PRICES)
    vol = np.exp(roots.x)
    return search.result(Roots(vol, vol * roots.error, roots.outcome), "volatility", VAGUE)


def implied_correlation(
    option: Contract,
    market: Market,
    price: ArrayLike,
    *,
    tol: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
) -> Implied:
    """The one correlation, for every pair, at which price() gives `price`. The market needs none of its own.

    It is NaN with an InputWarning where implied_vol would be.
    """
    if isinstance(market, Market) and market.correlation is None and market.correlation_matrix is None:
        market = replace(market, correlation=0)  # type: ignore[arg-type]
    search = _Search.of(option, market, price, Settings(tol, False, backend, solver, threads=threads))
    batch, n = search.batch, search.batch.assets
    if n == 1:
        raise InputError("the market has one asset, and a correlation needs two or more")

    def at(rows: Array, correlation: Array) -> Batch:
        return replace(batch.take(rows), correlation=np.where(np.eye(n), 1, correlation[:, None, None]))

    scan, bounds = (
        np.tile(each, (len(batch), 1)) for each in (_CORRELATION_SCAN.get(n, _SCAN_OF_MANY), (-1 / (n - 1), 1.0))
    )
    return search.result(find_roots(search.misses(at, _SCAN_LOOSER), scan, bounds, MOST_PRICES), "correlation", VAGUE)


def par_coupon(
    note: Autocallable,
    market: Market,
    price: ArrayLike | None = None,
    *,
    tol: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
) -> Array:
    """The factor on all of a note's coupons at which it is worth `price`, to within its tolerance.

    `price` is in money, as price() gives it, and defaults to the notional. The factor applies to `coupon`,
    `call_coupon`, `final_coupon` and `missed`. It is NaN with an InputWarning where none gives that price.
    """
    if not isinstance(note, Autocallable):
        raise InputError(f"note is a {type(note).__name__}: it must be an Autocallable")
    settings = Settings(tol, False, backend, solver, threads=threads)
    search = _Search.of(note, market, note.notional if price is None else price, settings)

    refuse_a_past(search.batch)

    def at(rows: Array, factors: Array) -> Batch:
        part = search.batch.take(rows)
        assert part.terms is not None
        return replace(
            part, terms=np.fromiter(map(type(part.terms[0]).coupons_times, part.terms, factors.tolist()), object)
        )

    scan, bounds = (np.tile(each, (len(search.batch), 1)) for each in ((0.0, 1.0), (-_FACTOR_BOUND, _FACTOR_BOUND)))
    return search.result(find_roots(search.misses(at), scan, bounds, MOST_PRICES), "coupon", np.inf).value


def solve(
    contract: Contract,
    market: Market,
    term: str,
    price: ArrayLike | None = None,
    *,
    tol: float | None = None,
    backend: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    method: str = "auto",
    seed: int | None = None,
) -> Implied:
    """The value of one numeric term, such as "knock_in", "coupon" or "strike", at which price() gives `price`.

    The search starts from the contract's own value. `price` is in money, and defaults to a note's or a product's
    notional. It is NaN with an InputWarning where implied_vol would be.
    """
    if price is None and not hasattr(contract, "notional"):
        raise InputError("price is None: only a note or a Product has a notional to stand for it")
    settings = Settings(tol, False, backend, solver, threads=threads, method=method, seed=seed or 0)
    search = _Search.of(contract, market, contract.notional if price is None else price, settings)  # type: ignore[union-attr]
    return search.result(solve_batch(search.batch, term, search.prices, settings), term, np.inf)


def solve_batch(batch: Batch, term: str, prices: Array, settings: Settings) -> Roots:
    size, bounds, at = unknown(batch, term)
    misses = _Search(batch, prices, settings, (len(batch),)).misses(lambda rows, x: at(rows, x * size[rows]))
    x, error, outcome = find_roots(
        misses, np.outer(np.minimum(bounds[:, 1] / _TERM_SCAN[-1], 1), _TERM_SCAN), bounds, _MOST_PRICES_FOR_A_TERM
    )
    vague = (outcome == Outcome.FOUND) & ~(error <= _VAGUE_TERM * np.maximum(np.abs(x), 1))
    return Roots(x * size, error * size, np.where(vague, Outcome.UNDETERMINED, outcome))


@dataclass(frozen=True)
class _Search:
    """A batch with a price for each row."""

    batch: Batch
    prices: Array
    settings: Settings
    shape: tuple[int, ...]

    @classmethod
    def of(cls, option: Contract, market: Market, price: ArrayLike, settings: Settings) -> "_Search":
        (batch, own_shape), prices = batch_of(option, market), checks.numbers("price", price)
        for doubt in guards.doubts(option, market):
            warn_of_input(doubt)
        for share in choose_routes(batch, settings):
            if share.route and share.remark:
                warn_of_input(share.remark)
        shape = checks.common_shape({"the contracts": own_shape, "price": prices.shape})
        batch = batch.take(np.broadcast_to(np.arange(len(batch)).reshape(own_shape), shape).ravel())
        return cls(batch, np.broadcast_to(prices, shape).ravel(), settings, shape)

    def misses(self, at: Callable[[Array, Array], Batch], looser: float = 1) -> Evaluate:
        def evaluate(rows: Array, x: Array, scanning: bool) -> tuple[Array, Array]:
            if not len(rows):
                return x, x
            batch, settings = at(rows, x), self.settings
            if scanning and looser > 1:
                usual = settings.tol or max(default_tol(batch, share.route) for share in choose_routes(batch, settings))
                settings = replace(settings, tol=min(looser * usual, checks.MAX_TOL))
            columns = price_batch(batch, settings, int).columns
            return columns["price"] - self.prices[rows], columns["error"]

        return evaluate

    def above_floor(self, at: Callable[[Array, Array], Batch], scan: Array, bounds: Array) -> Roots:
        """For a price that rises from its value at no volatility.

        Out of the money that rise is about exp(-1 / vol²), so it is straightened by taking logs twice.
        """
        misses, count = self.misses(at), len(scan)
        floor, noise = misses(np.arange(count), np.full(count, -np.inf), False)
        noise = np.maximum(noise, allowed_errors(self.batch, self.settings) / 10)
        outcome = np.select([floor > noise, floor > -2 * noise], [Outcome.NO_SOLUTION, Outcome.UNDETERMINED])
        roots, rising = Roots(np.full(count, np.nan), np.full(count, np.nan), outcome), np.flatnonzero(outcome == 0)

        def in_logs(rows: Array, x: Array, scanning: bool) -> tuple[Array, Array]:
            own, (miss, error) = rising[rows], misses(rising[rows], x, scanning)
            # A rise that is lost in the noise still counts as rising.
            rise = np.maximum(miss - floor[own], noise[own] / 100 * np.exp(x))
            wanted, size = -floor[own], self.batch.scale[own] + np.abs(self.batch.strike[own])
            found, target = (-np.log(np.log1p(size / each)) for each in (rise, wanted))
            larger = np.maximum(rise, wanted)
            return found - target, error * size / (larger * (larger + size) * np.log1p(size / larger))

        for whole, part in zip(roots, find_roots(in_logs, scan[rising], bounds[rising], MOST_PRICES - 1), strict=True):
            whole[rising] = part
        return roots

    def result(self, roots: Roots, name: str, vague: float) -> Implied:
        outcome = np.where(
            (roots.outcome == Outcome.FOUND) & ~(roots.error <= vague), Outcome.UNDETERMINED, roots.outcome
        )
        for each, reason in REASONS.items():
            if (mask := (outcome == each).reshape(self.shape)).any():
                first = list(checks.first_position(mask))
                where = f" for {mask.sum():,} of {mask.size:,} contracts, the first at position {first}"
                warn_of_input(f"NaN{where * bool(self.shape)}: {reason.format(name)}")
        fields: Any = (
            np.where(outcome == Outcome.FOUND, values, np.nan).reshape(self.shape)[()] for values in roots[:2]
        )
        return Implied(*fields)


def _rises_with_vol(batch: Batch, asset: int) -> bool:
    """A convex payoff does, unless a drift depends on the volatility, or another asset offsets this one."""
    quanto = batch.quoted and batch.quoted.fx_covariance[:, asset].any()
    if batch.product != OPTION or quanto or (batch.terms is not None and any(own.barrier for own in batch.terms)):
        return False
    together = batch.weight[:, asset, None] * batch.weight * batch.correlation[:, asset]
    lognormal = not (batch.quoted and (batch.under_smiles | (batch.quoted.first_cash <= batch.maturity)).any())
    plain_basket = batch.payoff.underlying == SUM and not batch.early and lognormal
    return batch.assets == 1 or (plain_basket and bool((together >= 0).all()))
