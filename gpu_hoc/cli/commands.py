"""What the pricing commands do. Each returns its exit status."""

import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

import numpy as np

from ..api import pricing, study, surfaces
from ..books import cluster
from ..books.formats.writing import check_output
from ..books.pricing import start
from ..books.run import Run, Tally
from ..books.solving import start_solving
from ..engine.batch import with_correlations
from ..engine.result import chance_columns, fields_of, flat_columns, result_columns
from ..engine.runner import engine_for
from ..engine.settings import Settings
from ..support import checks, plots
from ..support.errors import ConvergenceError, InputError
from .contract import book_and_reading, raise_doubts, read_contract
from .output import emit, say, stdout_writer, table

_MAX_SWEEP = 10_000_000


def sweep(options: Namespace) -> int:
    prepare(options)
    one, _ = read_contract(options, any_correlation=True)
    assets = one.assets
    first = options.first if options.first is not None else -0.9 / max(assets - 1, 1)
    ends = checks.numbers("correlation", [first, options.last])
    correlation = np.linspace(ends[0], ends[1], checks.whole_number("--count", options.count, 1, _MAX_SWEEP))
    greeks, began = options.greeks or options.greek_errors, time.perf_counter()
    try:
        batch = with_correlations(one, correlation=correlation)
        result = pricing.price_flattened(batch, correlation.shape, settings_of(options), sys.stderr.isatty())
    except ConvergenceError as error:
        result = error.result
    seconds = time.perf_counter() - began

    chances, good = chance_columns(fields_of(result)), result.converged
    names = [*result_columns(assets, greeks, options.greek_errors), *chances]
    found = flat_columns(fields_of(result), names, assets) | chances
    found = {name: np.where(good, values, np.nan) for name, values in found.items()}
    status = [
        "ok" if ok else f"not converged: estimated error {e:.2g}" for ok, e in zip(good, result.error, strict=True)
    ]
    emit({"correlation": correlation} | {name: found.get(name, status) for name in names}, options.output, thin=True)
    if options.plot:
        plots.plot_sweep(correlation, found["price"], found["error"], one.describe(), options.plot)
    say(
        f"{good.sum():,} of {len(good):,} priced in {seconds:.3g} s, {1e6 * seconds / len(good):,.0f} µs each, "
        f"by {result.backend}/{result.solver}; largest estimated error {result.error.max():.1e}"
    )
    return int(not good.all())


def price(options: Namespace) -> int:
    prepare(options, local=not options.scheduler)
    settings, files, began = settings_of(options), book_and_reading(options), time.perf_counter()
    with (
        cluster.connect(options.scheduler) if options.scheduler else nullcontext() as client,
        start(*files, settings, client, sys.stderr.isatty(), options.greek_errors, options.lifecycle) as run,
    ):
        return _status(_write_book(run, options.output), began)


def solve(options: Namespace) -> int:
    prepare(options)
    (book, reading, sources), began = book_and_reading(options), time.perf_counter()
    with start_solving(
        book, reading, sources, settings_of(options), options.term, options.price, sys.stderr.isatty()
    ) as run:
        return _status(_write_book(run, options.output), began)


def _status(tally: Tally, began: float) -> int:
    if tally.failed:
        say(f"{tally.failed:,} of {tally.rows:,} rows failed; the status column has each reason")
    elif sys.stderr.isatty():
        say(f"{tally.rows:,} rows priced in {time.perf_counter() - began:.3g} s")
    return int(tally.failed > 0)


def surface(options: Namespace) -> int:
    prepare(options)
    one, names = read_contract(options, any_correlation=bool(options.correlation))
    count = checks.whole_number("--count", options.count, 2, surfaces.MAX_COUNT)
    if given := options.correlation:
        if len(given) not in (1, 3):
            raise InputError(f"--correlation has {len(given)} values: give one, or three for the pairs 12, 13 and 23")
        a, b, c = given * (3 // len(given))
        one = with_correlations(
            one, **{"correlation_matrix": [[1, a, b], [a, 1, c], [b, c, 1]]} if given[1:] else {"correlation": a}
        )
    sides: list[Any] = [None, None]
    for asset, name in enumerate(("spot1", "spot2")[: one.assets]):
        ends = getattr(options, name) or surfaces.default_range(one, asset)
        if len(ends) != 2:
            raise InputError(f"--{name} has {len(ends)} values: give the lowest and the highest spot")
        low, high = checks.numbers("spot", ends)
        sides[asset] = np.linspace(low, high, count)
    result = surfaces.surface_of(one, (), sides, settings_of(options), sys.stderr.isatty(), names)

    if options.plot:
        result.plot(options.plot)
    if options.output or not options.plot:
        columns = {"spot1": np.repeat(result.spot1, count), "spot2": np.tile(result.spot2, count)}
        found = {name: values.reshape(count * count, *values.shape[2:]) for name, values in fields_of(result).items()}
        columns |= flat_columns(found, result_columns(one.assets, True, options.greek_errors), one.assets)
        emit(columns | {"exercise": result.exercise.ravel().astype(int).tolist()}, options.output, thin=True, keys=2)
    return 0


def convergence(options: Namespace) -> int:
    prepare(options)
    chosen = {name: value for name, value in vars(options).items() if value is not None}
    terms = {name: value for name, value in chosen.items() if name not in ("command", "plot", "output", "strict")}
    raise_doubts(options, ())
    result = study.convergence(**terms, progress=sys.stderr.isatty())
    emit(dict(zip(study.Errors._fields, zip(*result.errors, strict=True), strict=True)), options.output)
    orders = [(*key, round(linf, 2), round(l2, 2)) for key, (linf, l2) in result.orders.items()]
    _report(
        "least-squares orders; unsmoothed is compact on the raw payoff", ("scheme", "correlation", "l∞", "l²"), orders
    )
    _report(
        f"stability; peak is the largest |u| after {study.STABILITY_STEPS} steps",
        study.Stability._fields,
        result.stability,
    )
    if options.plot:
        result.plot(options.plot)
    return 0


def _report(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    say(f"{title}\n{table(header, list(zip(*rows, strict=True)))}")


def prepare(options: Namespace, local: bool = True) -> None:
    """Fails now on what would otherwise fail after the work."""
    if getattr(options, "plot", None):
        plots.check_target(options.plot)
    if options.output:
        check_output(options.output)
    if local and options.solver == "auto":
        obstacle = engine_for(Settings(backend=options.backend), 1).backend.why_not_fused()
        if obstacle:
            say(f"note: running on the slower csr solver: {obstacle}")


def settings_of(options: Namespace) -> Settings:
    given: dict[str, Any] = {
        field.name: getattr(options, field.name) for field in fields(Settings) if hasattr(options, field.name)
    }
    given["greeks"] = given.get("greeks") or getattr(options, "greek_errors", False)
    return Settings(**given)


def _write_book(run: Run, path: str | None) -> Tally:
    if path:
        return run.save(path)
    layout = run.layout
    if not sys.stdout.isatty():
        return run.write(stdout_writer(layout.header))
    # A screen is too narrow for the market data.
    market = {
        n for name, n in run.conventions.terms.index.items() if name[-1].isdigit() or name in ("rate", "exercise_count")
    }
    shown = [n for n, source in enumerate(layout.kept) if source not in market]
    shown += range(len(layout.kept), len(layout.header))
    write = stdout_writer([layout.header[n] for n in shown])
    return run.write(lambda columns: write([columns[n] for n in shown]))
