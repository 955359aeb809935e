"""How a basket put's price depends on the correlation of its two assets."""

import numpy as np

import gpu_hoc as hoc

correlation = np.linspace(-0.9, 0.9, 7)
option = hoc.Option(hoc.Basket([0.35, 0.65]), "put", strike=10, maturity=1)
market = hoc.Market(spot=[10, 10], vol=[0.25, 0.35], rate=np.log(1.05), correlation=correlation)
result = hoc.price(option, market, greeks=True)

print("correlation     price    error    cega")
for row in zip(correlation, result.price, result.error, result.cega[:, 0, 1], strict=True):
    print("{:11.1f}  {:8.6f}  {:7.1e}  {:6.4f}".format(*row))
