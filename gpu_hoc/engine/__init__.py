"""From a batch of contracts to prices: frames, grids, refinement and Greeks."""
