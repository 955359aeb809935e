"""Local volatility and cash dividends beside QuantLib, and what curves, a fit and implied values cost."""

from dataclasses import replace
from functools import partial

import numpy as np
import QuantLib as ql

import gpu_hoc as hoc
from compare import grids
from gpu_hoc.markets.smile_fit import SmileFit
from peers import DAYS, TODAY
from references import Terms, european
from smiles import shifted_smile
from workloads import best_time, duration, table

TOL, ONE_CORE = 1e-5, {"backend": "numpy", "threads": 1}
LOOSER = (1e-3, 5e-4, 3e-4, 2e-4, 1e-4, 5e-5, 3e-5, 2e-5, TOL)
HEADER = ("Workload", "Pricer and settings", "Error", "A price", "Ratio")


def process(rate, vol, *local):
    rates = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in (0.0, rate))
    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
    return ql.GeneralizedBlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *rates, black, *local)


def cheapest(price, settings, exact):
    """The first setting at which `price(row, setting)` reaches the target on the whole sample, and its error."""
    order = list(exact)
    for setting in settings:
        errors = []
        for n in list(order):
            errors.append(abs(price(n, setting) - exact[n]) / 100)
            if errors[-1] > TOL:
                order.insert(0, order.pop(order.index(n)))
                break
        else:
            return setting, max(errors)
    raise RuntimeError("no setting reached the error")


def compared(name, peer, engine, grids, exact, ours, repeats):
    """`exact` maps a sample of the batch's rows to their prices. `engine` prices one row on a grid, and `ours` any."""
    grid, their_error = cheapest(lambda n, grid: engine(n, *grid), grids, exact)
    tol = cheapest(lambda n, tol: ours(n, tol=tol).price, LOOSER, exact)[0]
    own = {
        "By default": ours,
        f"tol={tol:g}": partial(ours, tol=tol),
        "By default, one alone": partial(ours, sorted(exact)[len(exact) // 2]),
    }
    times = best_time(*(partial(engine, n, *grid) for n in exact), *own.values(), repeats=repeats)
    theirs = times[: len(exact)].mean()
    yield name, f"{peer}, {grid[0]} points, {grid[1]} steps", f"{their_error:.1e}", duration(theirs), ""
    for (label, call), seconds in zip(own.items(), times[len(exact) :], strict=True):
        prices = call().price
        error = f"{max(abs(prices[n] - exact[n]) for n in exact) / 100:.1e}" if prices.shape else ""
        yield "", label, error, duration(seconds / prices.size), f"{theirs * prices.size / seconds:,.1f}"


def local_volatility():
    """Each asset is lognormal once shifted, so the price is known. QuantLib gets the exact local volatility."""
    shifts, vols, correlations, spots = (50, 30), (0.18, 0.24), np.linspace(-0.9, 0.9, 100), np.geomspace(2, 2000, 600)
    lognormal = Terms(spot=(150, 130), vol=vols, dividend=(0, 0), weights=(0.5, 0.5), strike=140, rate=0, maturity=1)
    exact = {n: european(lognormal.but(correlation=(correlations[n],))) for n in range(0, 100, 11)}
    processes = []
    for shift, vol in zip(shifts, vols, strict=True):
        local = ql.FixedLocalVolSurface(
            TODAY, [1e-6, 1.0], spots.tolist(), ql.Matrix(np.outer(vol * (1 + shift / spots), [1, 1]).tolist()), DAYS
        )
        local.enableExtrapolation()
        processes.append(process(0.0, vol * (1 + shift / 100), ql.LocalVolTermStructureHandle(local)))
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.Array([0.5, 0.5]))
    option = ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365))

    def engine(n, points, steps):
        how = points, points, steps, 0, ql.FdmSchemeDesc.Hundsdorfer(), True
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, correlations[n], *how))
        return option.NPV()

    smiles = [shifted_smile(100, shift, vol, count=13) for shift, vol in zip(shifts, vols, strict=True)]
    put = hoc.Option(hoc.Basket([0.5, 0.5]), "put", strike=100, maturity=1)

    def ours(rows=slice(None), **setting):
        return hoc.price(put, hoc.Market(spot=100, vol=smiles, correlation=correlations[rows]), **ONE_CORE, **setting)

    name = "A basket put under two smiles, 100 correlations"
    return compared(name, "Fd2d", engine, grids(2, 1 / 8, 1 / 2), exact, ours, 10)


def cash_dividends(years, months):
    """The reference is the peer's own limit, from two very fine grids."""
    days, strikes, flat = (
        list(range(60, 365 * years, 365 * months // 12)),
        np.linspace(80, 120, 100),
        process(0.04, 0.3),
    )
    dividends = ql.DividendVector([TODAY + day for day in days], [1.0] * len(days))

    def engine(n, points, steps):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, strikes[n]), ql.AmericanExercise(TODAY, TODAY + 365 * years)
        )
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(flat, dividends, steps, points))
        return option.NPV()

    exact = {n: 2 * engine(n, 3000, 8000) - engine(n, 3000, 4000) for n in range(0, 100, 11)}
    market = hoc.Market(spot=100, vol=0.3, rate=0.04, discrete_dividends=hoc.Dividends(np.divide(days, 365), 1.0))

    def ours(rows=slice(None), **setting):
        put = hoc.Option(hoc.Basket([1]), "put", strike=strikes[rows], maturity=years, exercise="american")
        return hoc.price(put, market, **ONE_CORE, **setting)

    name = f"A {years}-year American put with a cash dividend every {months} months, 100 strikes"
    return compared(name, "FdBlackScholesVanilla", engine, grids(1, 1 / 4, 20), exact, ours, 100)


def costs():
    put = hoc.Option(hoc.Basket([0.35, 0.65]), "put", strike=10, maturity=1)
    flat = hoc.Market(spot=10, vol=[0.25, 0.35], rate=0.05, correlation=np.linspace(0, 0.9, 1000))
    vols = [hoc.Curve([0.25, 0.5, 2], [0.3, 0.27, 0.24]), hoc.Curve([0.4, 1.5], [0.3, 0.36])]
    curves = replace(flat, vol=vols, rate=hoc.Curve([0.5, 2], [0.04, 0.05]), quanto=[None, hoc.Quanto(0.01, 0.1, -0.3)])
    prices = hoc.price(put, flat).price
    calls = [partial(hoc.price, put, market, **ONE_CORE) for market in (flat, curves)]
    calls += [partial(solve, put, flat, prices, **ONE_CORE) for solve in (hoc.implied_vol, hoc.implied_correlation)]
    plain, *others = best_time(*calls)
    for name, seconds in zip(("Curves and a quanto", "implied_vol", "implied_correlation"), others, strict=True):
        yield f"{name}, on 1,000 correlations", f"{seconds / plain:.1f} flat sweeps"
    smile = shifted_smile(expiries=np.geomspace(0.1, 3, 10), count=15)
    noisy = smile.vols + np.random.default_rng(0).normal(0, 1e-3, 150)
    yield (
        "A fit to 150 noisy quotes",
        duration(best_time(partial(SmileFit.of, smile.times, smile.strikes, noisy, smile.fit(100).carry))[0]),
    )


def run():
    workloads = partial(cash_dividends, 1, 3), partial(cash_dividends, 2, 6), local_volatility
    table("In real markets, a price to 1e-5, on one core", HEADER, (row for each in workloads for row in each()))
    table("What markets cost", ("What", "Time"), costs())
