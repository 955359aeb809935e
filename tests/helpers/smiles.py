"""An asset that is lognormal once shifted. It has a smile, and exact prices."""

import numpy as np
from scipy.optimize import brentq

import gpu_hoc as hoc
from references import black


def shifted_price(spot, shift, vol, strike, years, sign=1):
    """With no rate."""
    return black(spot + shift, strike + shift, vol * years**0.5, sign)


def shifted_smile(spot=100, shift=50, vol=0.18, expiries=(0.25, 0.5, 1, 1.5), count=9):
    quotes = []
    for t in expiries:
        for strike in spot * np.exp(np.linspace(-2.5, 2.2, count) * 0.27 * t**0.5):
            exact = shifted_price(spot, shift, vol, strike, t)
            implied = brentq(lambda v, k=strike, t=t, p=exact: black(spot, k, v * t**0.5, 1) - p, 0.01, 2)
            quotes.append((t, strike, implied))
    return hoc.Smile(*zip(*quotes, strict=True))
