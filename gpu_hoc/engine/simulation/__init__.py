"""Simulation: any product without a choice, on many assets. It shares no stepping code with the grids."""
