"""Random batches of near contracts for the lattice, and how far each is from its own results alone."""

import re
from dataclasses import replace

import numpy as np

import gpu_hoc as hoc
import issued
import random_rules
from gpu_hoc.engine.result import fields_of

COUNT = 12


class Near:
    """Gives one number for each of the chosen contracts. A third keep the very value, so that levels meet."""

    def __init__(self, seed, which):
        self.rng, self._which = np.random.default_rng(seed), which

    def __call__(self, value, spread=0.03):
        value = np.asarray(value, dtype=float)
        moves = self.rng.uniform(-spread, spread, (COUNT, *value.shape))
        moves[self.rng.random(COUNT) < 1 / 3] = 0
        # Some terms are the same for all.
        return (value * (1 + moves * (self.rng.random() < 0.7)))[self._which]

    def correlation(self, matrix):
        shrunk = 1 - np.abs(1 - self(1, 0.02))
        return np.where(np.eye(len(matrix)), 1, np.multiply.outer(shrunk, matrix))


def _note(draw, assets, near):
    note, market = draw(near.rng, assets)
    times = note.times[:6]
    terms = {name: near(getattr(note, name)) for name in ("initial", "knock_in", "put_strike")}
    terms |= {name: near(np.ravel(getattr(note, name))[:1]) for name in ("coupon", "coupon_level")}
    terms["call_level"] = None if note.issuer_call else near(np.ravel(note.call_level)[:6])
    terms |= {"missed": near(0.02) * note.memory, "notional": near(2), "memory": note.memory}
    same = {name: getattr(note, name) for name in ("issuer_call", "knock_in_times", "knocked_in")}
    spot = near(market.spot) if draw is issued.draw else market.spot
    market = replace(market, spot=spot, correlation_matrix=near.correlation(market.correlation_matrix))
    return hoc.Autocallable(times, **terms, **same), market


def _product(near):
    """Each number in its rules becomes a term."""
    product, market = random_rules.draw(near.rng)
    terms = {"times": product.terms["times"], "coupon": near(0.02), "owed": near(0.01), "weight": product.weight}

    def named(number):
        if (name := "t" + number[0].replace(".", "_")) not in terms:
            terms[name] = near(float(number[0]))
        return name

    def with_terms(text):
        return re.sub(r"\d\.\d+", named, text) if isinstance(text, str) else text

    rules = [hoc.Rule(rule.action, rule.on, with_terms(rule.when), with_terms(rule.amount)) for rule in product.rules]
    if near.rng.random() < 0.3:
        action, amount = ("holder may redeem", "max(1.9 - worst, 0.9)"), ("issuer may redeem", "1.02")
        action, amount = (action, amount)[near.rng.integers(2)]
        rules.append(hoc.Rule(action, "times[:-1]", None, with_terms(amount)))
    if near.rng.random() < 0.3:
        rules.insert(0, hoc.Rule("pay", 0, with_terms("worst > 0.97"), with_terms("0.1 * best")))
    return hoc.Product(rules, initial=near(product.initial), **terms), replace(market, correlation=near(0.6))


def _option(near):
    """On four assets; or on three, under smiles."""
    rng = near.rng
    assets, kind = rng.choice([3, 4]), str(rng.choice(["call", "put"]))
    payoff = [hoc.Min(), hoc.Max(), hoc.Basket(np.full(assets, 1 / assets))][rng.integers(3)]
    plain = {"payoff": payoff, "kind": kind, "strike": near(100), "maturity": 0.5}
    if assets == 3:
        market = hoc.Market(spot=[100] * 3, vol=issued.SMILES[:3], rate=0.04, dividend=0.015, correlation=near(0.8))
        return (hoc.Option, hoc.Digital)[rng.integers(2)](**plain), market
    levels = {"lower": near([80, 0, 75, 80]), "upper": near([130]), "times": [0.25, 0.5], "rebate": near(1)}
    more = [{"barrier": hoc.KnockOut(**levels)}, {"barrier": hoc.KnockIn(**levels)}, {"exercise": hoc.Bermudan([0.25])}]
    return hoc.Option(**plain, **more[rng.integers(3)]), hoc.Market(spot=near([100] * 4), vol=0.25, correlation=0.7)


KINDS = {
    "two assets": lambda near: _note(issued.draw, 2, near),
    "three assets": lambda near: _note(issued.draw, 3, near),
    "smiles": lambda near: _note(issued.draw_under_smiles, 2, near),
    "cash dividends": lambda near: _note(issued.draw_with_dividends, 2, near),
    "rules": _product,
    "options": _option,
}


def priced(kind, seed, which, **how):
    result = issued.priced(*KINDS[kind](Near(seed, which)), method="grid", **how)
    return fields_of(result), result.route


def gaps(kind, seed, rows, **how):
    """Of each of those rows that takes the lattice, the largest. A slope is a difference over a step of a millionth."""
    together, routes = priced(kind, seed, slice(None), **how)
    scale, found = 100 if kind == "options" else 1, []
    for row in (row for row in rows if routes[row] == "lattice"):
        alone = priced(kind, seed, row, **how)[0]
        each = [
            np.where(np.isnan(own) & np.isnan(together[name][row]), 0, np.abs(together[name][row] - 1.0 * own)).max()
            * (1 if name in ("price", "error") else 1e-3)
            for name, own in alone.items()
        ]
        found.append(np.max(each) / scale)
    return np.array(found)
