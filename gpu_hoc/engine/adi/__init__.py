"""Contracts whose grids follow the assets and whose coefficients change: planned here, marched by the ADI step."""
