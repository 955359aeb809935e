"""How the true error compares with the tolerance and with the estimate, on random contracts."""

from dataclasses import replace

import numpy as np

import gpu_hoc as hoc
from gpu_hoc.batch import flatten
from gpu_hoc.engine.plan import Plan
from gpu_hoc.engine.problem import Problem
from gpu_hoc.engine.settings import Settings
from gpu_hoc.engine.tolerance import solve_on
from references import (
    american_limit,
    european,
    exchange,
    in_units_of_the_first,
    random_terms,
    random_three_asset_exchange,
)
from workloads import table


def _european(rng, assets, hard):
    terms = random_terms(rng, rng.choice(["basket", "spread", "max", "min"]), assets, hard)
    return terms, european(terms, panels=None if assets == 2 else 200 if hard else 30)


def _exchange(rng, hard, dates=0):
    terms = random_terms(rng, "spread", hard=hard).but(kind="call", strike=0, weights=(1, -1), exercise="american")
    if not dates:
        return terms, exchange(terms)
    times = terms.maturity * np.append(np.sort(rng.random(dates - 1)), 1)
    return terms.but(exercise=hoc.Bermudan(times)), exchange(terms, times)


def _american(rng, hard):
    """No independent pricer is accurate enough here, so this is our own value from far finer grids."""
    payoff = rng.choice(["basket", "spread", "max", "min"])
    terms = random_terms(rng, payoff, hard=hard).but(exercise="american")
    terms = terms.but(kind={"max": "call", "min": "put"}.get(payoff, terms.kind))
    problem, unit = Problem.of(flatten(*terms.objects())[0])
    engine = Settings(backend="numpy").engine_for(2)
    plan = Plan.first(problem, False, 1e-6)
    value = solve_on(problem, replace(plan, level=plan.level + 5), engine)[0, 0]
    return terms, max(value, problem.floor[0]) * unit[0]


def _three_asset_exchange(rng, hard):
    terms = random_three_asset_exchange(rng, hard)
    return terms, american_limit(in_units_of_the_first(terms))


FAMILIES = (
    ("European, two assets", 1000, (1e-6, 1e-8), lambda rng, hard: _european(rng, 2, hard)),
    ("European, three assets", 20, (1e-5,), lambda rng, hard: _european(rng, 3, hard)),
    ("American exchange", 200, (1e-5,), _exchange),
    ("Bermudan exchange, random dates", 60, (1e-5,), lambda rng, hard: _exchange(rng, hard, rng.integers(2, 20))),
    ("American, four payoffs", 400, (1e-5,), _american),
    ("American exchange, three assets", 20, (1e-4,), _three_asset_exchange),
)


def rows():
    rng = np.random.default_rng(2026)
    for name, count, tolerances, draw in FAMILIES:
        cases = [draw(rng, number % 2 == 1) for number in range(count)]
        for tol in tolerances:
            results = [terms.price(tol=tol) for terms, _ in cases]
            gaps = np.array([abs(result.price - exact) for result, (_, exact) in zip(results, cases, strict=True)])
            shares = gaps / [tol * terms.scale for terms, _ in cases]
            understated = np.sum(gaps > [result.error for result in results])
            yield name, count, f"{tol:g}", f"{np.median(shares):.3f}", f"{shares.max():.2f}", understated


def run():
    header = ("Contracts", "Count", "tol", "Median error / tol", "Largest", "Errors above their estimate")
    table("The accuracy promise; half of the contracts are extreme", header, rows())
