"""One European contract takes a short way through price(), which must differ from the usual way in speed alone."""

import warnings

import numpy as np
import pytest

import gpu_hoc as hoc
from extremes import PAYOFFS, draw
from gpu_hoc.api import pricing
from gpu_hoc.engine.result import fields_of

PUT = {"payoff": hoc.Basket([0.4, 0.6]), "kind": "put", "strike": 10, "maturity": 1}
MARKET = {"spot": [10, 11], "vol": 0.3, "rate": 0.05, "correlation": 0.5}


def outcome(option, market, **settings):
    """All that a caller can see."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = hoc.price(option, market, **settings)
        except (hoc.InputError, hoc.ConvergenceError, hoc.BackendError) as error:
            return repr(error)
    fields = {name: (type(v), v.dtype, v.shape, v.tobytes()) for name, v in fields_of(result).items()}
    return fields, result.backend, result.solver, [str(each.message) for each in caught]


def both_ways(monkeypatch, *contract, **settings):
    """Returns whether the short way priced it."""
    short, alone = [], pricing.price_alone
    with monkeypatch.context() as patch:
        patch.setattr(pricing, "price_alone", lambda *given: short.append(alone(*given)) or short[0])
        found = outcome(*contract, **settings)
        patch.setattr(pricing, "price_alone", lambda *given: None)
        assert found == outcome(*contract, **settings)
    return any(short)


@pytest.mark.parametrize("greeks", [False, True])
@pytest.mark.parametrize("assets", [1, 2, 3])
def test_random_contracts_get_the_same_bits(assets, greeks, monkeypatch):
    rng = np.random.default_rng(assets)
    drawn = [draw(rng, 1, payoff, assets, 0.3 * (assets < 3))[0] for payoff in PAYOFFS * (2 if assets == 3 else 15)]
    assert np.mean([both_ways(monkeypatch, *terms.objects(), greeks=greeks) for terms in drawn]) > 0.7


@pytest.mark.parametrize(
    ("option", "market", "settings", "short"),
    [
        ({}, {}, {}, True),
        ({"payoff": hoc.Spread(), "kind": " Call"}, {"dividend": [0.01, 0.02]}, {"tol": 1e-8, "threads": 2}, True),
        ({"payoff": hoc.Max()}, {"spot": 10, "correlation": None}, {"backend": "numpy", "solver": "fused"}, True),
        ({"payoff": hoc.Min()}, {"spot": [10, 9, 8]}, {"axes": "principal", "greeks": True}, True),
        ({"payoff": hoc.Min()}, {"spot": [10, 9, 8], "correlation": -0.6}, {}, False),
        ({"payoff": hoc.Min()}, {"spot": [10] * 4}, {}, False),
        ({"payoff": hoc.Basket([1])}, {}, {}, False),
        ({"strike": [10]}, {}, {}, False),
        ({"strike": 1e16}, {}, {"greeks": True}, False),
        ({"maturity": 0}, {}, {}, False),
        ({"maturity": 101}, {}, {}, False),
        ({"maturity": 90}, {"vol": 2}, {}, False),
        ({"barrier": hoc.KnockOut(upper=20, times="maturity")}, {}, {}, False),
        ({}, {"vol": 3.5}, {}, False),
        ({}, {"vol": [0.2] * 3}, {}, False),
        ({}, {"rate": -1}, {}, False),
        ({}, {"dividend": [0, -1]}, {}, False),
        ({}, {"rate": hoc.Curve([1, 2], [0.01, 0.02])}, {}, False),
        ({}, {"vol": [0.2, hoc.Curve([1, 2], [0.2, 0.3])]}, {}, False),
        ({}, {"discrete_dividends": [hoc.Dividends([0.5], 0.2), None]}, {}, False),
        ({}, {"quanto": [hoc.Quanto(0.01, 0.1, 0.3), None]}, {}, False),
        ({}, {"correlation": None}, {}, False),
        ({}, {"correlation": [0.5]}, {}, False),
        ({}, {"correlation": None, "correlation_matrix": np.eye(3)}, {}, False),
        *(
            ({}, {}, settings, False)
            for settings in (
                *({"solver": "csr"}, {"axes": "assets", "tol": 1e-3}, {"points": 21}, {"steps": 12}),
                *({"chances": True}, {"tol": [1e-6]}, {"tol": 1}, {"threads": True}, {"backend": "gpu"}),
            )
        ),
    ],
)
def test_it_takes_only_what_raises_no_doubt(option, market, settings, short, monkeypatch):
    contract = hoc.Option(**PUT | option), hoc.Market(**MARKET | market)
    assert both_ways(monkeypatch, *contract, **settings) == short


def test_it_reads_the_environment_at_each_call(monkeypatch):
    contract = hoc.Option(**PUT), hoc.Market(**MARKET)
    assert both_ways(monkeypatch, *contract)
    monkeypatch.setenv("GPU_HOC_THREADS", "many")
    with pytest.raises(hoc.InputError, match="GPU_HOC_THREADS"):
        hoc.price(*contract)
