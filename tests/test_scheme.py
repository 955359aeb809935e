"""The stencil against the paper's printed formulas, and the smoothing against plain quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad

from gpu_hoc.scheme.exercise import soft_ramp
from gpu_hoc.scheme.records import CONTRACT, Exercise, Payoff, Stage
from gpu_hoc.scheme.smoothing import phi4, smoothed_payoff
from gpu_hoc.scheme.stencil import coefficients


def printed(h, g, rho, b1, b2):
    """M and K of Düring and Heuer, section 2, as {(offset of asset 1, offset of asset 2): value}."""
    mass = {(0, 0): 2 / 3}
    stiffness = {(0, 0): -2 * g**2 * rho**2 / (3 * h**2) + 5 * g**2 / (3 * h**2) + b1**2 / 3 + b2**2 / 3}
    for s in (1, -1):
        side = g**2 * rho**2 / (3 * h**2) - g**2 / (3 * h**2)
        stiffness[s, 0] = side + s * g * b1 / (3 * h) - s * g * b2 * rho / (3 * h) - b1**2 / 6
        stiffness[0, s] = side + s * g * b2 / (3 * h) - s * g * b1 * rho / (3 * h) - b2**2 / 6
        corner = s * g * b1 / (12 * h) + s * g * b2 * rho / (6 * h) - g**2 / (12 * h**2) - g**2 * rho**2 / (6 * h**2)
        stiffness[s, -1] = (
            corner + s * b2 * b1 / 12 - g * b2 / (12 * h) - g * b1 * rho / (6 * h) + s * g**2 * rho / (4 * h**2)
        )
        stiffness[s, 1] = (
            corner - s * b2 * b1 / 12 + g * b2 / (12 * h) + g * b1 * rho / (6 * h) - s * g**2 * rho / (4 * h**2)
        )
        mass[1, s] = mass[-1, -s] = s * rho / 24
        mass[s, 0], mass[0, s] = 1 / 12 - s * h * b1 / (12 * g), 1 / 12 - s * h * b2 / (12 * g)
    return mass, stiffness


@pytest.mark.parametrize("seed", range(10))
def test_coefficients_are_the_papers(seed):
    rng = np.random.default_rng(seed)
    h, gamma, rho, rate = rng.uniform([0.02, 0.1, -1, -0.02], [0.5, 2, 1, 0.1])
    vol = rng.uniform(0.1, 0.6, 2)
    b = vol / 2 - rate / vol
    found = coefficients(h / gamma, np.array([rho]), b[:1], b[1:], 1.0, np.ones(1))
    for table, expected in zip(found, printed(h, gamma, rho, *b), strict=True):
        assert len(expected) == 9
        for (i, j), value in expected.items():
            assert table[0, j + 1, i + 1] == pytest.approx(value, rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("omega", [0.3, 2.0, 2 * np.pi, 9.0])
def test_phi4_has_the_papers_transform(omega):
    transform = sum(quad(lambda x: phi4(x) * np.cos(omega * x), k, k + 1)[0] for k in range(-3, 3))
    half = np.sin(omega / 2)
    assert transform == pytest.approx((half / (omega / 2)) ** 4 * (1 + 2 / 3 * half**2), abs=1e-12)


@pytest.mark.parametrize("value", [-3.1, -1.7, -0.2, 0, 0.9, 2.5])
def test_the_soft_ramp_is_a_convolution(value):
    exact = quad(lambda x: phi4(x) * max(value - x, 0), -3, 3, points=[-2, -1, 0, 1, 2, value])[0]
    assert soft_ramp(np, np.array([2.0 * value]), np.array([2.0]))[0] == pytest.approx(2 * exact, abs=1e-12)


@pytest.mark.parametrize("payoff", Payoff)
def test_smoothing_is_the_two_dimensional_convolution(payoff):
    contract = np.zeros(1, CONTRACT)[0]
    load = np.array([[0.3, 0.1], [-0.2, 0.35]])
    contract["amount"] = (0.4, 0.6, -1, 0) if payoff == Payoff.BASKET else (1, 0.95, -1.05, 0)
    contract["load"][:2, :2], contract["payoff"], contract["sign"], contract["spacing"] = (load, payoff, -1, 0.002)
    stage = Stage(9, 0.5, 1, 1.0, 1.0, Exercise.NONE)
    found = smoothed_payoff(contract, 2, stage)
    z = (np.arange(1200) + 0.5) / 200 - 3
    for j, i in ((4, 4), (3, 5), (0, 8), (6, 2)):
        x = np.meshgrid(stage.nodes[i] + stage.h * z, stage.nodes[j] + stage.h * z)
        terms = contract["amount"][:2, None, None] * np.exp(np.tensordot(load, x, axes=1))
        values = np.maximum(-contract["amount"][2] - (np.sum, np.max, np.min)[payoff](terms, axis=0), 0)
        assert found[j, i] == pytest.approx(phi4(z) @ values @ phi4(z) / 200**2, abs=2e-7)
