"""Sums of one contract's values in near markets, on any one level of its grids."""

from collections.abc import Iterable

import numpy as np

from ...markets.model import Model
from ...support.checks import Array
from ..variants import Figures, Variant
from .marches import Marches
from .plans import Scenario
from .programs import Work


class ByAdjoint:
    """Every variant is tiny."""

    def __init__(self, marches: Marches, figures: Figures) -> None:
        self._marches, self._figures = marches, figures
        self._scenarios = [marches.in_market(each.model, each.correlation[None]) for each in figures.variants]

    def on(self, level: int) -> Work[Array]:
        marches = self._marches
        if any(each is not marches.base for each in self._scenarios):
            yield from marches.results_with_slopes(level)
        ((base,),) = yield from marches.results(level, [marches.base])
        (changes,) = yield from marches.changes(level, self._scenarios)
        return self._figures.of(base[0], changes + [each.change_in(base) for each in self._figures.variants])


class ByMarches:
    """Each variant takes a march.

    One that moves several smiles is the sum of their own effects, and of what they add together. Where a level lies
    between the nodes matters to each asset's own effect, and cancels in that remainder. So the remainder, which
    takes most of the marches, is taken from the grid before.
    """

    def __init__(self, marches: Marches, figures: Figures) -> None:
        self._marches, self._figures = marches, figures
        self._others = {
            n: marches.of_another(each.script, each.model) for n, each in enumerate(figures.variants) if each.script
        }
        self._scenarios: dict[tuple[Model, bytes], Scenario] = {}
        near = {n: each for n, each in enumerate(figures.variants) if n not in self._others}
        self._wholes = {n: self._scenario(each.model, each.correlation) for n, each in near.items()}
        self._parts = {n: self._one_asset_at_a_time(each) for n, each in near.items()}
        self._found: dict[tuple[int, int], Array] = {}  # by level, and by the identity of the scenario

    def on(self, level: int) -> Work[Array]:
        joint = [n for n, parts in self._parts.items() if len(parts) > 1]
        yield from self._march(level, (part for parts in self._parts.values() for part in parts))
        if joint:
            yield from self._march(level - 1, (each for n in joint for each in (*self._parts[n], self._wholes[n])))
        base, results = self._found[level, id(self._marches.base)], dict[int, Array]()
        for n, parts in self._parts.items():
            results[n] = base + sum(self._effect(level, part) for part in parts)
        for n in joint:
            results[n] += self._effect(level - 1, self._wholes[n])
            results[n] -= sum(self._effect(level - 1, part) for part in self._parts[n])
        for n, own in self._others.items():
            ((results[n],),) = yield from own.results(level, [own.base])
        changes = [
            results[n][0] - base[0] + each.change_in(results[n]) for n, each in enumerate(self._figures.variants)
        ]
        return self._figures.of(base[0], changes)

    def _scenario(self, model: Model, correlation: Array) -> Scenario:
        if (key := (model, correlation.tobytes())) not in self._scenarios:
            self._scenarios[key] = self._marches.in_market(model, correlation[None])
        return self._scenarios[key]

    def _one_asset_at_a_time(self, variant: Variant) -> list[Scenario]:
        """The variant itself, unless it differs in its assets alone."""
        (rate, assets), correlation = self._marches.base.model, self._marches.base.correlations[0]
        if variant.model.rate != rate or not np.array_equal(variant.correlation, correlation):
            return [self._scenario(variant.model, variant.correlation)]
        moved = ((k, own) for k, own in enumerate(variant.model.assets) if own != assets[k])
        return [self._scenario(Model(rate, (*assets[:k], own, *assets[k + 1 :])), correlation) for k, own in moved]

    def _march(self, level: int, scenarios: Iterable[Scenario]) -> Work[None]:
        wanted = {(level, id(each)): each for each in (self._marches.base, *scenarios)}
        new = {key: each for key, each in wanted.items() if key not in self._found}
        for key, (results,) in zip(new, (yield from self._marches.results(level, [*new.values()])), strict=True):
            self._found[key] = results

    def _effect(self, level: int, scenario: Scenario) -> Array:
        return np.asarray(self._found[level, id(scenario)] - self._found[level, id(self._marches.base)])
