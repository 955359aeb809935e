"""price(): from an option and a market to a Result."""

import functools
import os
from itertools import chain
from typing import Any

import numpy as np

from ..engine.ageing import batch_of
from ..engine.batch import NOTE, Batch, Contract
from ..engine.result import Result, gather_errors
from ..engine.routes import ROUTES, allowed_errors, choose_routes
from ..engine.runner import price_batch
from ..engine.settings import Settings
from ..products.contracts import Market
from ..support import checks
from ..support.checks import Array
from ..support.errors import ConvergenceError, InputError, warn_of_input
from ..support.progress import progress_bar
from . import guards
from .greek_warnings import warn_of_greeks
from .lone_european import price_alone


def price(
    option: Contract,
    market: Market,
    *,
    tol: float | None = None,
    greeks: bool = False,
    backend: str = "auto",
    solver: str = "auto",
    axes: str = "auto",
    points: int | None = None,
    steps: int | None = None,
    progress: bool = False,
    threads: int | None = None,
    chances: bool = False,
    method: str = "auto",
    seed: int | None = None,
    sticky: str = "local",
) -> Result:
    """Prices a batch so that |price - true price| <= tol * scale + 1e-11 * |strike|.

    The scale is the sum of |weight| * spot for a basket, the largest spot for max, and the smallest for min;
    a digital's cash; and a note's notional. `tol` defaults to 1e-6 for a European option, and to 1e-5 with early
    exercise, a barrier, cash dividends or a smile, and for a digital. On three assets it is ten times that. For a
    note or a Product it is 1e-4, and by simulation 1e-3. `method` is "grid" or "simulation"; "auto" simulates what no
    grid can price, with an InputWarning. `seed` chooses simulation's random numbers.
    `chances` adds a note's chances of a call and of a knock-in, and its expected life.
    `sticky` says what stays as delta and gamma move a spot: the "local" volatility, or a smile's quotes at their
    "strike" or at their "moneyness".
    `backend` is "numpy" or "cupy", `solver` "csr" or "fused", and `axes` "assets" or "principal".
    `points` an axis and time `steps` fix the grid instead, with no refinement and no error estimate.
    `threads` defaults to GPU_HOC_THREADS, or else to every core that the process may use.

    Raises InputError before any work, BackendError if an explicit choice cannot run, and
    ConvergenceError, which carries the whole result, if a contract misses its tolerance.
    Input that is probably a mistake, such as vol=25, gets an InputWarning, and a Greek that is NaN or
    whose estimated error is past its allowance a GreeksWarning.
    """
    if (
        points is None
        and steps is None
        and chances is False
        and method == "auto"
        and seed is None
        and sticky == "local"
    ):
        try:
            usual = _usual(tol, greeks, backend, solver, axes, threads, threads or os.environ.get("GPU_HOC_THREADS"))
        except (TypeError, InputError):  # the way below names the fault
            usual = None
        if usual and (result := price_alone(option, market, usual.tol, bool(greeks))):
            return result
    batch, shape = batch_of(option, market)
    for doubt in guards.doubts(option, market):
        warn_of_input(doubt)
    settings = Settings(
        tol,
        greeks,
        backend,
        solver,
        axes,
        points,
        steps,
        threads,
        chances=chances,
        method=method,
        seed=seed or 0,
        sticky=sticky,
    )
    return price_flattened(batch, shape, settings, progress)


@functools.lru_cache(64, typed=True)
def _usual(tol: Any, greeks: Any, backend: Any, solver: Any, axes: Any, threads: Any, _: Any) -> Settings | None:
    """The checked settings, if they send one European to the CPU's compiled path. The last argument is only a key."""
    settings = Settings(tol, greeks, backend, solver, axes, threads=threads)
    settings.thread_count()
    return settings if backend != "cupy" and solver != "csr" and axes != "assets" else None


def price_flattened(batch: Batch, shape: tuple[int, ...], settings: Settings, progress: bool) -> Result:
    if settings.chances and batch.product != NOTE:
        raise InputError(f"chances are those of a note's calls and knock-in, and {batch.product} have none")
    shares = choose_routes(batch, settings)
    for share in shares:
        if share.route is None:
            raise InputError(share.remark)
    for remark in chain(filter(None, (share.remark for share in shares)), guards.about_batch(batch)):
        warn_of_input(remark)
    with progress_bar(progress, len(batch)) as advance:
        columns, backend, solver = price_batch(batch, settings, advance, shares)
    shaped = {name: array.reshape(shape + array.shape[1:]) if shape else array[0] for name, array in columns.items()}
    result = Result(backend=backend, solver=solver, **gather_errors(shaped | {"route": _names_of(shaped["route"])}))

    failed = ~np.isfinite(shaped["price"]) if settings.fixed else ~shaped["converged"]
    if np.count_nonzero(failed):
        position = checks.first_position(failed)
        allowed = allowed_errors(batch, settings).reshape(shape)[position]
        reason = failure_reason(shaped["price"][position], shaped["error"][position], allowed)
        where = f"{failed.sum()} of {failed.size} contracts failed, the first at position {list(position)}: "
        raise ConvergenceError(f"{where * bool(shape)}{reason}. This error's `result` holds what was priced", result)
    if settings.greeks:
        warn_of_greeks(batch, columns, shape)
    return result


def _names_of(routes: Array) -> Any:
    """A string for one contract, and an array of them for a batch."""
    names = np.array([route.name for route in ROUTES], dtype=object)
    return (
        np.broadcast_to(names[routes.ravel()[:1]], routes.shape)
        if routes.size > 1 and not np.ptp(routes)
        else names[routes]
    )


def failure_reason(value: float, error: float, allowed: float) -> str:
    if np.isinf(error):
        return (
            "not converged: even the coarsest useful grid is past the limits on work and memory; it would help to "
            'raise tol, to watch a barrier "continuous" or on fewer dates, to use the fused solver, or to price by '
            'method="simulation" (--method simulation)'
        )
    if not np.isfinite(value):
        return "the solver stalled or gave no finite price; try the other solver or axes, or check what rules divide by"
    return (
        f"not converged: the estimated error is {error:.2g} on the finest grid or the most paths allowed, "
        f"where the tolerance allows {allowed:.2g}; raise tol"
    )
