"""Worst-of notes by Sobol paths. It shares no code with the solver."""

import numpy as np
from scipy.stats import norm, qmc


def note(spots, vols, correlation, rate, times, knock_in, coupon, coupon_level, call_level, call_coupon, final_coupon):
    """With memory, initial levels of 100, and the knock-in watched on the dates. Each result has a standard error."""
    runs, root, steps = [], np.linalg.cholesky(correlation), np.diff(times, prepend=0)[:, None]
    for seed in range(8):
        normals = norm.ppf(qmc.Sobol(len(times) * len(spots), seed=seed).random(1 << 15))
        moves = normals.reshape(-1, len(times), len(spots)) @ root.T * np.multiply(vols, np.sqrt(steps))
        worst = (spots * np.exp(np.cumsum(moves + (rate - np.square(vols) / 2) * steps, axis=1))).min(axis=2) / 100
        alive, knocked, owed, value, calls = np.ones(len(worst), bool), False, 0.0, 0.0, []
        for n, t in enumerate(times):
            knocked, paid = knocked | (alive & (worst[:, n] < knock_in)), worst[:, n] >= coupon_level
            called = alive & (worst[:, n] >= call_level[n])
            value += np.exp(-rate * t) * (alive * paid * (owed + coupon) + called * (1 + call_coupon))
            owed, alive = np.where(paid, 0, owed + coupon), alive & ~called
            calls.append(called.mean())
        value += np.exp(-rate * times[-1]) * alive * np.where(knocked, np.minimum(worst[:, -1], 1), 1 + final_coupon)
        runs.append([value.mean(), knocked.mean(), *calls])
    return np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))
