"""The compact scheme M du/dt + K u = 0 of Düring and Heuer; kernels/stencil.cuh is the twin.

For du/dt = L u with L = (d0² + d1²)/2 + rho d0 d1 - b0 d0 - b1 d1, take

    M = 1 + h² (sum of (di²/12 - bi di/6) + rho d0 d1/6)

and K = -M L without the terms of degree above two in either derivative, then put central differences
for the derivatives. The same recipe along one axis gives the edges, and each factor in principal axes.
"""

import numpy as np

from ..support.checks import Array


def coefficients(
    h: float, correlation: Array, drift0: Array, drift1: Array, plane: float, compact: Array
) -> tuple[Array, Array]:
    """M and K, of shape (count, 3, 3) and indexed [contract, offset on axis 1, offset on axis 0].

    With plane = 0 they are the scheme along axis 0 alone; with compact = 0, the standard scheme.
    """
    rho, b0, b1, c = plane * correlation, drift0, plane * drift1, compact * h * h
    # Entry [p, q] multiplies p derivatives along axis 0 and q along axis 1.
    generator, weight, product = np.zeros((3, 3, 3, len(rho)))
    generator[2, 0], generator[0, 2], generator[1, 1] = 0.5, plane / 2, rho
    generator[1, 0], generator[0, 1] = -b0, -b1
    weight[0, 0], weight[2, 0], weight[0, 2], weight[1, 1] = 1, c / 12, c * plane / 12, c * rho / 6
    weight[1, 0], weight[0, 1] = -c * b0 / 6, -c * b1 / 6
    for p, q in np.ndindex(3, 3):
        product[p:, q:] += weight[p, q] * generator[: 3 - p, : 3 - q]
    differences = np.array([[0, 1, 0], [-1, 0, 1], [1, -2, 1]]) / np.array([[1], [2 * h], [h * h]])
    mass, stiffness = np.einsum("spqn,pi,qj->snji", np.array([weight, -product]), differences, differences)
    return mass, stiffness
