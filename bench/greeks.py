"""How the Greeks' true errors compare with their allowances and with their stated errors, on random contracts."""

import numpy as np

from promise import audited
from workloads import table

HEADER = ("Contracts", "Count", "Greeks", "Within allowance", "Within stated error", "Warned of", "Off in silence")


def rows():
    for family, true, stated in audited("GREEKS"):
        shares = (f"{np.mean(holds):.2%}" for holds in (true <= 1, true <= stated, ~(stated <= 1)))
        yield family.name, f"{family.count:,}", f"{len(true):,}", *shares, np.sum((true > 1) & (stated <= 1))


def run():
    table("Greeks", HEADER, rows())
