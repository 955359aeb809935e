"""An American spread call, and the spots at which to exercise it. Writes american_spread.png."""

import warnings

import gpu_hoc as hoc

# Gamma jumps at the exercise boundary, where it would raise a warning. Only the region is wanted here.
warnings.simplefilter("ignore", hoc.GreeksWarning)

terms = {"strike": 5, "maturity": 1}
market = hoc.Market(spot=[110, 100], vol=[0.3, 0.2], rate=0.05, dividend=[0.08, 0.02], correlation=0.5)
american = hoc.Option(hoc.Spread(), "call", **terms, exercise="american")
european = hoc.Option(hoc.Spread(), "call", **terms)
print(f"American {hoc.price(american, market).price:.3f}, European {hoc.price(european, market).price:.3f}")

surface = hoc.surface(american, market)
for spot2, stop in zip(surface.spot2[:25:6], surface.exercise.T[:25:6], strict=True):
    print(f"with spot 2 at {spot2:.0f}, the exercise region starts at spot 1 = {surface.spot1[stop].min():.0f}")
surface.plot("american_spread.png")
