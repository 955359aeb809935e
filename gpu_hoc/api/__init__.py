"""The public calls: price, surface, solve and the convergence study."""
