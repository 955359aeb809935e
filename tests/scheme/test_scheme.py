"""The smoothing against plain quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

from gpu_hoc.scheme.declarations import Stage, UnderlyingKind
from gpu_hoc.scheme.phi4 import phi4, soft_ramp
from gpu_hoc.scheme.records import CONTRACT, nodes
from gpu_hoc.scheme.smoothing import smoothed_payoff


@pytest.mark.parametrize("omega", [0.3, 2.0, 2 * np.pi, 9.0])
def test_phi4_has_the_papers_transform(omega):
    transform = sum(quad(lambda x: phi4(x) * np.cos(omega * x), k, k + 1)[0] for k in range(-3, 3))
    half = np.sin(omega / 2)
    assert transform == pytest.approx((half / (omega / 2)) ** 4 * (1 + 2 / 3 * half**2), abs=1e-12)


@pytest.mark.parametrize("value", [-3.1, -1.7, -0.2, 0, 0.9, 2.5])
def test_the_soft_ramp_is_a_convolution(value):
    exact = quad(lambda x: phi4(x) * max(value - x, 0), -3, 3, points=[-2, -1, 0, 1, 2, value])[0]
    assert soft_ramp(np, np.array([2.0 * value]), np.array([2.0]))[0] == pytest.approx(2 * exact, abs=1e-12)


@pytest.mark.parametrize("payoff", UnderlyingKind)
def test_smoothing_is_the_two_dimensional_convolution(payoff):
    contract = np.zeros(1, CONTRACT)[0]
    loadings = np.array([[0.3, 0.1], [-0.2, 0.35]])
    contract["amount"] = (0.4, 0.6, -1, 0) if payoff == UnderlyingKind.SUM else (1, 0.95, -1.05, 0)
    contract["loadings"][:2, :2], contract["underlying"], contract["sign"], contract["spacing"] = (
        loadings,
        payoff,
        -1,
        0.002,
    )
    stage = Stage(9, 0.5, 1, 1.0, 1.0)
    found = smoothed_payoff(contract, 2, stage)
    z = (np.arange(1200) + 0.5) / 200 - 3
    for j, i in ((4, 4), (3, 5), (0, 8), (6, 2)):
        x = np.meshgrid(nodes(stage)[i] + stage.h * z, nodes(stage)[j] + stage.h * z)
        terms = contract["amount"][:2, None, None] * np.exp(np.tensordot(loadings, x, axes=1))
        values = np.maximum(-contract["amount"][2] - (np.sum, np.max, np.min)[payoff](terms, axis=0), 0)
        assert found[j, i] == pytest.approx(phi4(z) @ values @ phi4(z) / 200**2, abs=2e-7)
