"""Products drawn at random from the rule language, of the kinds that a grid can price."""

import numpy as np

import gpu_hoc as hoc
from issued import compared, priced


def _quantity(rng, assets):
    return rng.choice(["worst", "worst", "best", "basket", f"performance{rng.integers(1, assets + 1)}"])


def _condition(rng, assets, states):
    def comparison():
        return f"{_quantity(rng, assets)} {rng.choice(['<', '>='])} {rng.uniform(0.75, 1.25):.2f}"

    forms = [comparison(), comparison(), f"{comparison()} {rng.choice(['and', 'or'])} {comparison()}"]
    if states:
        forms += [f"flag and {comparison()}", f"not flag or {comparison()}", f"count >= {rng.integers(1, 3)}"]
    return str(rng.choice(forms))


def _amount(rng, assets):
    quantity, level = _quantity(rng, assets), round(rng.uniform(0.8, 1.1), 2)
    forms = [
        f"{level}",
        f"min(1, {quantity} / {level})",
        f"1 + 0.5 * max({quantity} - {level}, 0)",
        f"{quantity} if flag else 1",
        f"1 + 0.3 * abs({quantity} - {level}) + owed",
    ]
    return str(rng.choice(forms))


def rules_on(rng, assets):
    watching = rng.choice(["times", "times", "daily", "continuous"])
    flagged = _condition(rng, assets, False) if watching == "times" else f"worst < {rng.uniform(0.7, 0.9):.2f}"
    paying = _condition(rng, assets, True)
    return [
        hoc.Rule("set flag", on=str(watching), when=flagged, amount=1),
        hoc.Rule("set count", on="times", when=_condition(rng, assets, False), amount="count + 1"),
        hoc.Rule("set owed", on="times", amount="owed + coupon"),
        hoc.Rule("pay", on="times", when=paying, amount="owed"),
        hoc.Rule("set owed", on="times", when=paying, amount=0),
        hoc.Rule("redeem", on="times[:-1]", when=_condition(rng, assets, True), amount=_amount(rng, assets)),
        hoc.Rule("redeem", on="times[-1]", amount=_amount(rng, assets)),
    ]


def draw(rng):
    assets, dates = int(rng.choice([1, 2, 2, 3])), int(rng.integers(2, 7))
    rules = rules_on(rng, assets)
    initial = rng.uniform(20, 200, assets)
    times = np.cumsum(rng.uniform(0.08, 0.25, dates))
    product = hoc.Product(rules, initial=initial, times=times, coupon=0.02, weight=rng.dirichlet([4] * assets))
    spot, vol = initial * rng.uniform(0.93, 1.1, assets), list(rng.uniform(0.15, 0.35, assets))
    if rng.random() < 0.3:
        expiries, strikes = (each.ravel() for each in np.meshgrid([0.5, 1.5], np.linspace(0.6, 1.4, 7)))
        vol = [
            hoc.Smile(expiries, s * strikes, v * strikes ** (-0.3 / expiries**0.3))
            for s, v in zip(spot, vol, strict=True)
        ]
    correlation = rng.choice([rng.uniform(-0.3, 0.8), rng.uniform(0.8, 0.97)])
    return product, hoc.Market(spot=spot, vol=vol, rate=0.03, dividend=0.01, correlation=correlation)


def beside_simulation(rng, count):
    rows = []
    for product, market in (draw(rng) for _ in range(count)):
        simulated = priced(product, market, method="simulation")
        rows.append(compared(priced(product, market, method="grid"), simulated))
    return np.array(rows).reshape(-1, 2)
