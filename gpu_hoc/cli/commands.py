"""What the pricing commands do. Each returns its exit status."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

import numpy as np

from .. import checks, guards, plots, pricing, study, surfaces
from ..batch import flatten
from ..books import cluster
from ..books.notes import Notes
from ..books.pricing import Reading, start
from ..books.run import Run, Tally
from ..books.sheet import Percent
from ..books.writing import check_output
from ..contracts import Basket, Bermudan, Market, Max, Min, Option, Spread
from ..engine.settings import Settings
from ..errors import ConvergenceError, InputError, InputWarning
from ..result import fields_of, flat_columns, result_columns
from .output import emit, say, stdout_writer, table

_MAX_SWEEP = 10_000_000


def sweep(options: Namespace) -> int:
    _prepare(options)
    option, terms = _contract(options)
    uncorrelated = Market(**terms, correlation=0)
    one = flatten(option, uncorrelated)[0]
    _raise_doubts(options, guards.about_terms(option, uncorrelated))
    assets = one.assets
    first = options.first if options.first is not None else -0.45 if assets == 3 else -0.9
    ends = checks.numbers("correlation", [first, options.last])
    correlation = np.linspace(ends[0], ends[1], checks.whole_number("--count", options.count, 1, _MAX_SWEEP))
    greeks, began = options.greeks or options.greek_errors, time.perf_counter()
    try:
        result = pricing.price(option, Market(**terms, correlation=correlation), greeks=greeks, **_how(options))
    except ConvergenceError as error:
        result = error.result
    seconds = time.perf_counter() - began

    names, good = result_columns(assets, greeks, options.greek_errors), result.converged
    found = {
        name: np.where(good, values, np.nan) for name, values in flat_columns(fields_of(result), names, assets).items()
    }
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
    _prepare(options, local=not options.scheduler)
    greeks = options.greeks or options.greek_errors
    settings = Settings(options.tol, greeks, options.backend, options.solver, options.axes, threads=options.threads)
    reading = Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})
    book, began = sys.stdin.buffer if options.book == "-" else options.book, time.perf_counter()
    with (
        cluster.connect(options.scheduler) if options.scheduler else nullcontext() as client,
        start(book, reading, settings, client, sys.stderr.isatty(), options.greek_errors) as run,
    ):
        tally = _write_book(run, options.output)
    if tally.failed:
        say(f"{tally.failed:,} of {tally.rows:,} rows failed; the status column has each reason")
    elif sys.stderr.isatty():
        say(f"{tally.rows:,} rows priced in {time.perf_counter() - began:.3g} s")
    return int(tally.failed > 0)


def surface(options: Namespace) -> int:
    _prepare(options)
    option, terms = _contract(options)
    given = options.correlation or [0.0]
    if len(given) not in (1, 3):
        raise InputError(f"--correlation has {len(given)} values: give one, or three for the pairs 12, 13 and 23")
    a, b, c = given * (3 // len(given))
    pairs: dict[str, Any] = (
        {"correlation_matrix": [[1, a, b], [a, 1, c], [b, c, 1]]} if given[1:] else {"correlation": a}
    )
    market = Market(**terms, **pairs)
    one, count = (flatten(option, market)[0], checks.whole_number("--count", options.count, 2, surfaces.MAX_COUNT))
    _raise_doubts(options, guards.about_terms(option, market))
    sides: dict[str, Any] = {}
    for asset, name in enumerate(("spot1", "spot2")[: one.assets]):
        ends = getattr(options, name) or surfaces.default_range(one, asset)
        if len(ends) != 2:
            raise InputError(f"--{name} has {len(ends)} values: give the lowest and the highest spot")
        low, high = checks.numbers("spot", ends)
        sides[name] = np.linspace(low, high, count)
    result = surfaces.surface(option, market, **sides, **_how(options))

    if options.plot:
        result.plot(options.plot)
    if options.output or not options.plot:
        columns = {"spot1": np.repeat(result.spot1, count), "spot2": np.tile(result.spot2, count)}
        found = {name: values.reshape(count * count, *values.shape[2:]) for name, values in fields_of(result).items()}
        columns |= flat_columns(found, result_columns(one.assets, True, options.greek_errors), one.assets)
        emit(columns | {"exercise": result.exercise.ravel().astype(int).tolist()}, options.output, thin=True, keys=2)
    return 0


def convergence(options: Namespace) -> int:
    _prepare(options)
    chosen = {name: value for name, value in vars(options).items() if value is not None}
    terms = {name: value for name, value in chosen.items() if name not in ("command", "plot", "output", "strict")}
    _raise_doubts(options, ())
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


def _prepare(options: Namespace, local: bool = True) -> None:
    """Fails now on what would otherwise fail after the work."""
    if getattr(options, "plot", None):
        plots.check_target(options.plot)
    if options.output:
        check_output(options.output)
    if local and options.solver == "auto":
        obstacle = Settings(backend=options.backend).engine_for(1).backend.why_not_fused()
        if obstacle:
            say(f"note: running on the slower csr solver: {obstacle}")


def _raise_doubts(options: Namespace, about_terms: Iterable[str]) -> None:
    """The guards of the Python interface, but 300% is taken at its word."""
    notes = Notes(options.strict)
    for name in guards.SUSPECT:
        given = getattr(options, name, None) or 0.0
        for value in given if isinstance(given, list) else [given]:
            for doubt in () if isinstance(value, Percent) else guards.about_size(name, np.array(value)):
                notes.doubt(f"--{doubt} or {value:g}%")
    for doubt in about_terms:
        notes.doubt(doubt)
    # The call that follows would raise them again.
    warnings.simplefilter("ignore", InputWarning)


def _how(options: Namespace) -> dict[str, Any]:
    names = ("tol", "backend", "solver", "axes", "threads")
    return {name: getattr(options, name) for name in names} | {"progress": sys.stderr.isatty()}


def _contract(options: Namespace) -> tuple[Option, dict[str, Any]]:
    """The option, and the market's terms but for its correlation."""
    if options.weights and options.payoff != "basket":
        raise InputError(f"--weights belongs to a basket, but --payoff is {options.payoff}")
    if (options.exercise == "bermudan") != (options.exercise_count is not None):
        raise InputError("--exercise bermudan and --exercise-count go together: give both or neither")
    exercise = options.exercise
    if exercise == "bermudan":
        count = checks.whole_number("--exercise-count", options.exercise_count, 1, checks.MAX_DATES)
        exercise = Bermudan(checks.numbers("maturity", options.maturity) * np.arange(1, count + 1) / count)
    payoffs: dict[str, Any] = {
        "basket": Basket(options.weights or [0.35, 0.65]),
        "spread": Spread(),
        "max": Max(),
        "min": Min(),
    }
    option = Option(
        payoffs[options.payoff], options.kind, strike=options.strike, maturity=options.maturity, exercise=exercise
    )
    market = {"spot": options.spot or 10.0, "vol": options.vol or [0.25, 0.35], "dividend": options.dividend or 0.0}
    return option, market | {"rate": options.rate}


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
