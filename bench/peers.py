"""The other pricers. Each maker does its set-up and returns the call that is timed."""

from dataclasses import replace

import numpy as np
import QuantLib as ql

from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat import frame, schedule
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.runner import engine_for
from gpu_hoc.engine.settings import Settings

TODAY, DAYS = ql.Date(1, 1, 2026), ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = TODAY


def _quantlib(terms, engine):
    """Time is rescaled to one year, so that any maturity is a whole number of days."""
    years = terms.maturity

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate * years, DAYS))

    processes = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            curve(dividend),
            curve(terms.rate),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol * years**0.5, DAYS)),
        )
        for spot, dividend, vol in zip(terms.spot, terms.dividend, terms.vol, strict=True)
    ]
    plain = ql.PlainVanillaPayoff(ql.Option.Call if terms.kind == "call" else ql.Option.Put, terms.strike)
    end = TODAY + 365
    exercise = ql.AmericanExercise(TODAY, end) if terms.exercise == "american" else ql.EuropeanExercise(end)
    option = ql.BasketOption(ql.AverageBasketPayoff(plain, ql.Array(list(terms.weights))), exercise)
    if len(processes) == 1:
        option = ql.VanillaOption(plain, exercise)
    matrix = ql.Matrix(terms.matrix.tolist())

    def price():
        option.setPricingEngine(engine(processes, matrix))
        return option.NPV()

    return price


def fd2d(terms, points, steps):
    return _quantlib(terms, lambda p, c: ql.Fd2dBlackScholesVanillaEngine(*p, c[0][1], points, points, steps))


def fdndim(terms, points, steps):
    """`points` goes to the major axis; QuantLib scales the others by their eigenvalues."""
    return _quantlib(terms, lambda p, c: ql.FdndimBlackScholesVanillaEngine(p, c, points, steps))


def fdndim_even(terms, points, steps):
    """The same engine with `points` on every axis."""
    return _quantlib(terms, lambda p, c: ql.FdndimBlackScholesVanillaEngine(p, c, [points] * len(p), steps))


def choi(terms, fineness):
    return _quantlib(terms, lambda p, c: ql.ChoiBasketEngine(p, c, fineness))


def qdfp(terms):
    """One asset, American, by the fast scheme."""

    def engine(processes, _):
        return ql.QdFpAmericanEngine(processes[0], ql.QdFpAmericanEngine.fastScheme())

    return _quantlib(terms, engine)


def pyfeng_choi(terms, fineness):
    import pyfeng

    def price():
        model = pyfeng.BsmBasketChoi2018(
            np.array(terms.vol),
            cor_m=terms.matrix,
            weight=np.array(terms.weights),
            intr=terms.rate,
            divr=np.array(terms.dividend),
        )
        model.configure(lam=fineness)
        return float(model.price(terms.strike, np.array(terms.spot), terms.maturity, 1 if terms.kind == "call" else -1))

    return price


def standard_scheme(terms, points, steps):
    """Second-order central differences in asset axes, on gpu-hoc's own smoothing and fused march."""
    problem, unit = Problem.of(flatten(*terms.objects())[0])
    engine = replace(engine_for(Settings(backend="numpy"), 2), asset_axes=True)
    contract = frame.records(problem, frame.choose_frame(problem, True, 1e-5))
    contract["compact"] = 0
    stages = schedule.fixed(schedule.Timeline.of(problem), 5.5, points, steps)
    return lambda: engine.at_spot(contract, stages, False)[0, 0] * unit[0]
