"""The Bermudan max-call of Andersen and Broadie (2004), beside its value as quoted in public replications."""

import numpy as np

import gpu_hoc as hoc

spots, published = np.array([90, 100, 110]), [8.075, 13.902, 21.345]
option = hoc.Option(hoc.Max(), "call", strike=100, maturity=3, exercise=hoc.Bermudan(np.arange(1, 10) / 3))
market = hoc.Market(spot=spots[:, None], vol=[0.2, 0.2], rate=0.05, dividend=0.1, correlation=0)
result = hoc.price(option, market)

print("spot    price    error  published")
for row in zip(spots, result.price, result.error, published, strict=True):
    print("{:4d}  {:7.4f}  {:7.1e}  {:9.3f}".format(*row))
