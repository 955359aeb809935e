"""The lines of several market files as those of one. A later file's quotes replace an earlier one's."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..notes import Notes
from .market_lines import Line

# A chain is thinned to so many expiries, and so many strikes at each.
_MOST_EXPIRIES = 16
_MOST_STRIKES = 25


def merged(files: Sequence[list[Line]], notes: Notes) -> list[Line]:
    """All of a field's lines for an asset, or for a pair, come from the last file that has any."""
    latest: dict[tuple[object, ...], list[Line]] = {}
    for number, lines in enumerate(files):
        own = defaultdict[tuple[object, ...], list[Line]](list)
        for line in lines:
            assets = [line.asset] if line.field == "currency" else sorted((line.asset, line.other))
            own[(line.field or number, *assets)].append(line)
        latest |= own
    spots = {lines[0].asset: lines[0].value for (field, *_), lines in latest.items() if field == "spot"}
    return [line for lines in latest.values() for line in _about_the_spot(lines, spots.get(lines[0].asset), notes)]


def _about_the_spot(lines: list[Line], spot: float | None, notes: Notes) -> list[Line]:
    """Strikes in percent, and a chain, are read with their asset's spot."""
    if not any(line.is_relative or line.side for line in lines) or any(line.fault for line in lines):
        return lines
    if spot is None or not spot > 0:
        return [lines[0]._replace(fault=f"{lines[0].source} needs its asset's spot, and no market file has that")]
    lines = [line._replace(strike=spot * line.strike) if line.is_relative and line.strike else line for line in lines]
    return _from_a_chain(lines, spot, notes) if lines[0].side else lines


def _from_a_chain(lines: list[Line], spot: float, notes: Notes) -> list[Line]:
    by_expiry = defaultdict[float, dict[float, Line]](dict)
    for line in lines:
        assert line.time is not None and line.strike is not None
        if line.side in ("either", "call" if line.strike >= spot else "put"):
            by_expiry[line.time].setdefault(line.strike, line)
    if not by_expiry:
        return [lines[0]._replace(fault=f"{lines[0].source} has no live quote that is out of the money")]
    times = sorted(by_expiry)
    kept = []
    for place in _evenly(np.sqrt(times), _MOST_EXPIRIES):
        own = sorted(by_expiry[times[place]].items())
        kept += [own[n][1] for n in _evenly(np.arange(len(own)), _MOST_STRIKES)]
    usable = sum(map(len, by_expiry.values()))
    reasons = {"are in the money or repeated": len(lines) - usable, "are thinned out": usable - len(kept)}
    if left_out := " and ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count):
        notes.tell(f"{lines[0].source}: {len(kept):,} quotes are used; of the other live ones {left_out}")
    return kept


def _evenly(values: np.ndarray, most: int) -> list[int]:
    """The places of up to `most` of some increasing values, the first and last among them."""
    if len(values) <= most:
        return list(range(len(values)))
    return np.unique(np.abs(np.linspace(values[0], values[-1], most)[:, None] - values).argmin(axis=1)).tolist()
