"""Trades with a past, beside the same trades with that past cut off by hand."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas
import pytest

import gpu_hoc as hoc
import random_rules
from gpu_hoc import Rule

START, RATE, INITIAL = date(2026, 1, 5), 0.03, np.array([100.0, 40.0])
DAYS = [day for n in range(57) if (day := START + timedelta(n)).weekday() < 5]
DATES = DAYS[10::10]
MARKET = {"vol": [0.5, 0.6], "rate": RATE, "correlation": 0.5}


def walk(seed):
    steps = np.random.default_rng(seed).normal(size=(len(DAYS) - 1, 2)) * 0.025
    return dict(zip(DAYS, INITIAL * np.exp(np.cumsum([[0, 0], *steps], axis=0)), strict=True))


def market_on(today, closes):
    fixings = [{day: both[k] for day, both in closes.items()} for k in (0, 1)]
    return hoc.Market(spot=closes.get(today, INITIAL), date=today, fixings=fixings, **MARKET)


@pytest.mark.parametrize("seed", [2])
def test_each_days_price_is_that_of_the_note_with_its_past_cut_off(seed):
    rng, closes = np.random.default_rng(seed), walk(seed)
    coupon_level, call_level, knock_in = rng.uniform([0.9, 0.98, 0.82], [1, 1.1, 0.92])
    terms = {"coupon": 0.02, "coupon_level": coupon_level, "call_level": call_level, "knock_in": knock_in}
    terms |= {"memory": True, "knock_in_times": "daily"}
    paid = [day + timedelta(3) for day in DATES]
    note = hoc.Autocallable(DATES, payment_times=paid, start=START, **terms)
    rules = [
        Rule("set hit", "daily", "worst < knock_in", 1),
        Rule("set owed", "times", None, "owed + 0.02"),
        Rule("pay", "times", "worst >= coupon_level", "owed", "paid"),
        Rule("set owed", "times", "worst >= coupon_level", 0),
        Rule("redeem", "times", "worst >= call_level", 1, "paid"),
        Rule("redeem", "times[-1]", None, "min(worst, 1) if hit else 1", "paid[-1]"),
    ]
    levels = {"knock_in": knock_in, "coupon_level": coupon_level, "call_level": call_level}
    product = hoc.Product(rules, start=START, times=DATES, paid=paid, **levels)

    owed, knocked, alive, due = 0.0, False, True, {}
    for number, (today, spots) in enumerate(closes.items()):
        worst = (spots / INITIAL).min()
        knocked |= worst < knock_in
        if alive and today in DATES:
            amount, owed = (owed + 0.02, 0.0) if worst >= coupon_level else (0.0, owed + 0.02)
            alive = worst < call_level and today != DATES[-1]
            amount += 0 if alive else min(worst, 1) if knocked and worst < call_level else 1
            due[today + timedelta(3)] = amount
        if number % 10 not in (0, 1, 7):
            continue
        expected = sum(amount * np.exp(-RATE * (day - today).days / 365) for day, amount in due.items() if day >= today)
        if alive:
            times = np.array([(day - today).days / 365 for day in DATES if day > today])
            left = hoc.Autocallable(
                times, payment_times=times + 3 / 365, initial=INITIAL, missed=owed, knocked_in=knocked, **terms
            )
            expected += hoc.price(left, hoc.Market(spot=spots, **MARKET)).price
        for contract in (note, product):
            assert hoc.price(contract, market_on(today, closes)).price == pytest.approx(expected, abs=2e-4), today


def followed(rules, states, names, applies):
    """One day of the rules that apply then, by Python's own reading of them. Returns the cash, and whether it ended."""
    cash = 0.0
    for rule in filter(applies, rules):
        if eval(rule.when or "1", {}, names | states):
            amount = float(eval(str(rule.amount), {}, names | states))
            if rule.action.startswith("set"):
                states[rule.action.split()[1]] = amount
                continue
            cash += amount
            if rule.action == "redeem":
                return cash, True
    return cash, False


@pytest.mark.filterwarnings("ignore::gpu_hoc.InputWarning")
@pytest.mark.parametrize("seed", range(8))
def test_each_days_price_is_that_of_a_random_product_with_its_past_cut_off(seed):
    rng, closes = np.random.default_rng(seed), walk(seed + 10)
    rules, weight = random_rules.rules_on(rng, 2), rng.dirichlet([4, 4])
    terms, states = {"coupon": 0.02, "weight": weight}, dict.fromkeys(("flag", "count", "owed"), 0.0)
    product, has_ended = hoc.Product(rules, start=START, times=DATES, **terms), False
    for number, (today, spots) in enumerate(list(closes.items())[1:], 1):
        own, cash = spots / INITIAL, 0.0
        names = {"worst": own.min(), "best": own.max(), "basket": own @ weight, "coupon": 0.02}
        names |= {"performance1": own[0], "performance2": own[1]}
        days = {"times": DATES, "times[:-1]": DATES[:-1], "times[-1]": DATES[-1:], "daily": DAYS, "continuous": DAYS}
        if not has_ended:
            cash, has_ended = followed(rules, states, names, lambda rule, on=days, day=today: day in on[rule.on])
        if number % 10 not in (0, 1, 6):
            continue
        times, flat = [(day - today).days / 365 for day in DATES if day > today], hoc.Market(spot=spots, **MARKET)
        left = (
            0
            if has_ended
            else hoc.price(hoc.Product(rules, initial=INITIAL, times=times, **terms, **states), flat).price
        )
        assert hoc.price(product, market_on(today, closes)).price == pytest.approx(cash + left, abs=2e-4), today


NOTE = hoc.Autocallable(
    DATES, start=START, coupon=0.02, coupon_level=2, memory=True, knock_in=0.5, knock_in_times="daily"
)


def without(closes, *days):
    return {day: both for day, both in closes.items() if day not in days}


def test_a_missing_close_is_never_guessed():
    closes, today = walk(0), DAYS[25]
    with pytest.raises(hoc.InputError, match=f"no close of asset 1 on {DATES[0]}"):
        hoc.price(NOTE, market_on(today, without(closes, DATES[0])))
    with pytest.raises(hoc.InputError, match="no close of asset 1 from 2026-01-07 to 2026-01-13"):
        hoc.price(NOTE, market_on(today, without(closes, *DAYS[2:7])))
    usual = hoc.price(NOTE, market_on(today, closes)).price
    assert hoc.price(NOTE, market_on(today, without(closes, *DAYS[2:6]))).price == usual


def test_as_of_needs_no_earlier_close_and_later_ones_are_not_read():
    closes, today = walk(0), DAYS[25]
    note = replace(NOTE, coupon_level=[2, 2, 0, 0])
    expected = hoc.price(note, market_on(today, closes)).price
    known = replace(note, initial=INITIAL, as_of=DAYS[15], missed=0.02)
    others = without(closes, *DAYS[:15]) | dict.fromkeys(DAYS[26:], INITIAL / 10)
    assert hoc.price(known, market_on(today, others)).price == pytest.approx(expected, abs=1e-9)


def test_a_split_gets_a_note():
    closes = {day: both * (4 if day < DAYS[12] else 1) for day, both in walk(0).items()}
    with pytest.warns(hoc.InputWarning, match="the closes of asset . .* as after a split"):
        hoc.price(NOTE, market_on(DAYS[25], closes))


def test_barriers_and_exercise_dates_age():
    closes, today = walk(0) | {DAYS[5]: INITIAL * 0.75}, DAYS[25]
    market, life = market_on(today, closes), (DAYS[-1] - today).days / 365

    def put(**terms):
        return hoc.price(hoc.Option(hoc.Min(), "put", strike=45, **{"maturity": DAYS[-1]} | terms), market).price

    assert put(barrier=hoc.KnockIn([76, None], times="daily"), start=START) == pytest.approx(
        put(maturity=life), abs=1e-3
    )
    assert put(barrier=hoc.KnockOut([76, None], rebate=1), start=START) == 0 == put(maturity=DAYS[24])
    assert put(barrier=hoc.KnockOut([76, None], times=[DAYS[6]])) == pytest.approx(put(), abs=1e-3)
    assert put(barrier=hoc.KnockIn([76, None], times=[DAYS[6]], rebate=2)) == pytest.approx(
        2 * np.exp(-RATE * life), 1e-3
    )
    assert put(exercise=hoc.Bermudan(DATES)) == pytest.approx(put(exercise=hoc.Bermudan(DATES[2:])))
    with pytest.raises(hoc.InputError, match="give start, or as_of"):
        hoc.price(replace(NOTE, start=None, initial=INITIAL), market)


def test_greeks_and_chances_count_what_is_due():
    closes, paid = walk(0), [day + timedelta(10) for day in DATES]
    called = replace(NOTE, call_level=[None, 0.5, 1, 1], payment_times=paid)
    found = hoc.price(called, market_on(DATES[1] + timedelta(1), closes), greeks=True, chances=True)
    assert found.route == "settled" and found.price == pytest.approx(np.exp(-RATE * 9 / 365))
    assert (found.rho, found.theta) == pytest.approx((-9 / 365 * found.price, RATE * found.price))
    assert not found.delta.any() and found.call_chance.tolist() == [0, 1, 0, 0]
    with pytest.raises(hoc.InputError, match="a trade with a past"):
        hoc.par_coupon(NOTE, market_on(DAYS[25], closes))


def test_tenors_and_tables_of_fixings():
    closes, today = walk(0), DAYS[25]
    call = hoc.Option(hoc.Max(), "call", strike=100, maturity=["6M", "1y6m", "73D"])
    plain = hoc.Market(spot=INITIAL, **MARKET)
    assert hoc.price(call, plain).price == pytest.approx(
        hoc.price(replace(call, maturity=[0.5, 1.5, 0.2]), plain).price
    )
    with pytest.raises(hoc.InputError, match="the market needs one"):
        hoc.price(replace(call, maturity=today), plain)
    market, wide = market_on(today, closes), pandas.DataFrame(closes, index=["A", "B"]).T
    long = wide.rename_axis("date").reset_index().melt("date", var_name="asset", value_name="close")
    for table in (wide[["B", "A"]], long):
        assert hoc.price(NOTE, replace(market, fixings=table, assets=["A", "B"])).price == hoc.price(NOTE, market).price


def test_a_schedule_and_daily_watching_on_an_exchanges_calendar():
    """New York is closed on 3 July and 7 September 2026, and 3 October is a Saturday."""
    start, market = date(2026, 6, 3), hoc.Market(spot=[100], vol=0.3, rate=0.2, date="2026-06-03")
    terms = {"coupon": 1 / 8, "coupon_level": 0.9, "knock_in": 0.85, "initial": 100}
    note = hoc.Autocallable(
        "every 1M",
        payment_times="+2BD",
        start=start,
        expiry="2026-10-03",
        calendar="XNYS",
        knock_in_times="daily",
        **terms,
    )
    closed = [date(2026, 6, 19), date(2026, 7, 3), date(2026, 9, 7)]
    days = [day for day in pandas.bdate_range("2026-06-04", "2026-10-05").date if day not in closed]
    by_hand = hoc.Autocallable(
        ["2026-07-06", "2026-08-03", "2026-09-03", "2026-10-05"],
        payment_times=["2026-07-08", "2026-08-05", "2026-09-08", "2026-10-07"],
        knock_in_times=days,
        **terms,
    )
    assert hoc.price(note, market).price == pytest.approx(hoc.price(by_hand, market).price, abs=1e-7)
    with pytest.raises(hoc.InputError, match=r"no calendar 'XNYZ'.*perhaps"):
        hoc.price(replace(note, calendar="XNYZ"), market)
