"""Errors, checks, the machine and figures: what every other part uses."""
