"""Relations that hold for any contract, on seeded random ones."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.engine.batch import flatten
from gpu_hoc.engine.flat import schedule
from gpu_hoc.engine.flat.frame import choose_frame, records
from gpu_hoc.engine.flat.plan import Plan
from gpu_hoc.engine.flat.problem import Problem
from gpu_hoc.engine.runner import engine_for, in_threads
from gpu_hoc.engine.settings import Settings
from references import Terms, random_terms

seeds = pytest.mark.parametrize("seed", range(8))
PAYOFFS = ["basket", "spread", "max", "min"]


def draw(seed, payoff=None, assets=2):
    return random_terms(np.random.default_rng(seed), payoff or PAYOFFS[seed % 4], assets)


@seeds
def test_put_call_parity(seed):
    terms = draw(seed, PAYOFFS[seed % 2], 2 + seed // 4)
    call, put = (terms.but(kind=kind).price() for kind in ("call", "put"))
    forward = np.dot(terms.weights, terms.spot * np.exp(-np.array(terms.dividend) * terms.maturity))
    gap = call.price - put.price - forward + terms.strike * np.exp(-terms.rate * terms.maturity)
    assert abs(gap) <= call.error + put.error


@seeds
def test_swapping_the_assets(seed):
    terms = draw(seed).but(exercise="american" if seed in (4, 5) else "european")
    swapped = terms.but(**{name: getattr(terms, name)[::-1] for name in ("spot", "vol", "dividend", "weights")})
    one, other = terms.price(), swapped.price()
    assert abs(one.price - other.price) <= one.error + other.error < one.price


@seeds
@pytest.mark.parametrize("factor", [1e-6, 37.0, 1e9])
def test_scaling_money(seed, factor):
    terms = draw(seed)
    scaled = terms.but(spot=tuple(factor * np.array(terms.spot)), strike=factor * terms.strike)
    assert abs(scaled.price().price / factor - terms.price().price) <= 1e-10 * terms.scale < terms.price().price


@pytest.mark.parametrize(
    "settings",
    [{}, {"greeks": True}, {"exercise": "american"}, {"exercise": hoc.Bermudan([0.05, 0.09])},
     {"solver": "csr", "axes": "assets", "points": 25}],
    ids=["european", "greeks", "american", "bermudan", "csr"],
)  # fmt: skip
@pytest.mark.parametrize("payoff", [hoc.Basket([1, -0.8]), hoc.Min()], ids=["basket", "min"])
def test_a_price_does_not_depend_on_its_batch(settings, payoff):
    settings, rng, count = dict(settings), np.random.default_rng(1), 6
    exercise = settings.pop("exercise", "european")
    spot = rng.uniform(0.8, 1.2, (count, 2)) * 10.0 ** rng.integers(-3, 7, (count, 1))
    vol, maturity, rho = (
        rng.uniform(0.05, 0.5, (count, 2)),
        rng.uniform(0.1, 1, count),
        np.linspace(-0.99, 0.9, count),
    )
    strike, kind = spot[:, 0] * rng.uniform(0.1, 1, count), rng.choice(["call", "put"], count)

    def priced(rows):
        option = hoc.Option(payoff, kind[rows], strike=strike[rows], maturity=maturity[rows], exercise=exercise)
        market = hoc.Market(spot=spot[rows], vol=vol[rows], rate=0.04, correlation=rho[rows])
        return hoc.price(option, market, tol=1e-4, **settings).price / spot[rows, 0]

    np.testing.assert_allclose(priced(slice(None)), [priced(row) for row in range(count)], rtol=0, atol=1e-10)


@seeds
def test_more_exercise_dates_are_worth_more(seed):
    terms = draw(seed, assets=3 if seed == 0 else 2)
    styles = ["european", *(hoc.Bermudan(terms.maturity * np.arange(1, n + 1) / n) for n in (2, 6)), "american"]
    results = [terms.but(exercise=style).price(tol=1e-4) for style in styles]
    for fewer, more in zip(results, results[1:], strict=False):  # noqa: RUF007
        assert 0 < fewer.price <= more.price + fewer.error + more.error


@seeds
def test_the_american_march_itself_is_at_least_intrinsic(seed):
    """price() raises any value to the intrinsic one, so this looks below it, where a European would fall short."""
    terms = draw(seed).but(exercise="american", maturity=1)
    sign = 1 if terms.kind == "call" else -1
    level = np.dot(terms.weights, terms.spot) if terms.payoff == "basket" else getattr(np, terms.payoff)(terms.spot)
    for depth in (0.05, 0.3, 0.9):
        deep = terms.but(strike=level - sign * depth * terms.scale)
        problem, unit = Problem.of(flatten(*deep.objects())[0])
        plan, engine = Plan.first(problem, False, 1e-4), engine_for(Settings(backend="numpy"), 2)
        marched = engine.at_spot(records(problem, plan.frame), plan.stages(0), False)[0, 0] * unit[0]
        assert marched >= depth * terms.scale * (1 - 1e-13)


@seeds
def test_max_and_min_make_two_one_asset_options(seed):
    terms = draw(seed, "max")
    singles = [
        terms.but(spot=(spot,), vol=(vol,), dividend=(q,), correlation=()).price()
        for spot, vol, q in zip(terms.spot, terms.vol, terms.dividend, strict=True)
    ]
    pair = [terms.price(), terms.but(payoff="min").price()]
    assert abs(sum(r.price for r in pair) - sum(r.price for r in singles)) <= sum(r.error for r in pair + singles)


def test_a_bermudan_date_today_allows_immediate_exercise():
    deep = Terms(spot=(4, 4))
    assert deep.but(exercise=hoc.Bermudan([0, 0.5])).price().price == pytest.approx(6)
    assert deep.but(exercise=hoc.Bermudan([0.5])).price().price < 5.8


def test_idle_threads_help_a_kernel_and_change_no_bit():
    market = hoc.Market(spot=10, vol=[0.25, 0.35], rate=0.05, correlation=np.linspace(-0.9, 0.9, 40))
    problem = Problem.of(flatten(Terms(exercise="american").objects()[0], market)[0])[0]
    contracts, stages = (
        records(problem, choose_frame(problem, False, 1e-5)),
        schedule.adaptive(schedule.Timeline.of(problem), 16, 4.5, 4),
    )
    engine = engine_for(Settings(backend="numpy", solver="fused"), 2)
    expected, lent = engine.at_spot(contracts, stages, True), set()
    engine.budget.idle = 3
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(engine.at_spot, contracts, stages, True)
        while not found.done():
            lent.add(engine.budget.lent)
    np.testing.assert_array_equal(found.result(), expected)
    assert max(lent) == 3 and engine.budget.lent == 0


def test_only_threads_without_work_count_as_idle():
    engine, gates = engine_for(Settings(backend="numpy"), 2), [threading.Event() for _ in range(4)]
    gates[0].set()
    seen = []
    for number, _ in enumerate(in_threads(threading.Event.wait, gates, engine, 3), 1):
        seen.append(max(engine.budget.idle, 0))
        gates[min(number, 3)].set()
    assert seen == [0, 1, 2, 3]


def test_threads_change_nothing():
    option, barrier = Terms().objects()[0], threading.Barrier(4)
    market = hoc.Market(spot=10, vol=[0.25, 0.35], correlation=np.linspace(-1, 1, 700))

    def priced(threads):
        barrier.wait()
        return hoc.price(option, market, threads=threads).price

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(priced, (1, 2, 3, 5)))
    np.testing.assert_allclose(results, [results[0]] * 4, rtol=0, atol=1e-12)
