"""Adds paths until a contract's price meets its tolerance, and takes its Greeks from bumps on the same paths."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from ...markets.model import MarketQuotes, Model
from ...products.script import Script
from ...products.terms import DAILY
from ...support.checks import EIGENVALUE_SLACK, Array
from ..greeks import InSpots, Move, by_name, moved_correlation, moved_model, parameter_moves
from ..result import Columns
from ..solve import Engine
from ..variants import Figures, Found
from .noise import BLOCK, REPLICATES, Block, Noise
from .scenario import Scenario, Timeline, Walk
from .spots import Mover

STANDARD_ERRORS = 3.0
# The longest step that is not exact, in years, at a tolerance of 1e-3. What it leaves falls as its square.
_LONGEST_STEP = 1 / 32
# If that step leaves more than this share of the allowed error, it is halved, up to so many times.
_MOST_FROM_STEPS = 0.4
_MOST_HALVINGS = 4
_LEAST_BLOCKS = 2
_LEAST_BLOCKS_FOR_GREEKS = 8
# In steps of one asset along one path: about a minute or two of one core.
_MOST_WORK = 4e9
# An outcome that no path has met may still have this many paths' worth of chance, and be worth the scale.
_UNSEEN_PATHS = 1.0
_SCENARIOS_AT_ONCE = 32
# Bumps, each of which is also taken at twice its size. That of a spot is this share of its deviation to the next date,
# within the two bounds; that of a volatility a share of it; and the others are absolute.
_SPOT_BUMP = 0.15
_LEAST_SPOT_BUMP = 0.002
_MOST_SPOT_BUMP = 0.04
_VOL_BUMP = 0.04
_LEAST_VOL_BUMP = 1e-4
_CORRELATION_BUMP = 0.02
# As a share of the least volatility, over the root of the life.
_RATE_BUMP = 0.02


class Valuation:
    """All is for a notional of 1, or in money for an option."""

    def __init__(self, script: Script, quotes: MarketQuotes, correlation: Array, seed: int, engine: Engine) -> None:
        self._script, self._quotes, self._correlation, self._seed = script, quotes, correlation, seed
        self._engine, self._model, self._dated = engine, quotes.model(), script.by_date()
        self._vectors = np.linalg.eigh(correlation)[1][:, ::-1]
        self._base = self._scenario(self._model, correlation)

    def columns(self, tol: float, allowed: float, scale: float, greeks: bool, call_dates: Any = None) -> Columns:
        """`call_dates` asks for a note's chances."""
        price, error, blocks = self._on_short_enough_steps(tol, allowed, scale)
        columns = {"price": np.array([price]), "error": np.array([error])}
        if error <= allowed and greeks:
            columns |= self._greeks(max(blocks, _LEAST_BLOCKS_FOR_GREEKS))
        if error <= allowed and call_dates is not None:
            columns |= self._chances(np.array(call_dates), max(blocks, _LEAST_BLOCKS_FOR_GREEKS))
        return columns

    def figures(self, tol: float, allowed: float, scale: float, figures: Figures) -> Found:
        price, error, blocks = self._on_short_enough_steps(tol, allowed, scale)
        scenarios = [self._base, *(self._scenario(each.at_its_spots(), each.correlation) for each in figures.variants)]
        count, noise = len(scenarios), self._noise()
        scenarios += [each._replace(coarse=True) for each in scenarios] * (not self._timeline.coarse.all())
        blocks = max(blocks, _LEAST_BLOCKS_FOR_GREEKS)
        means: Any = sum(self._means(scenarios, noise.next_block()) for _ in range(blocks)) / blocks
        fine, coarse = (
            figures.weights @ np.vstack([own[0], own[1:] - own[0]]) for own in (means[:count], means[-count:])
        )
        values, errors = _estimate(fine)
        return Found(price, error, values, errors + np.abs(_estimate(fine - coarse)[0]))

    def _on_short_enough_steps(self, tol: float, allowed: float, scale: float) -> tuple[float, float, int]:
        """The price, its error, and the blocks that it took."""
        longest = _LONGEST_STEP * min(math.sqrt(tol / 1e-3), 1)
        for halvings in range(_MOST_HALVINGS + 1):
            self._timeline = Timeline.of(self._script, self._model, longest / 2**halvings)
            price, error, blocks, too_coarse = self._price(allowed, scale, may_halve=halvings < _MOST_HALVINGS)
            if not too_coarse:
                break
        return price, error, blocks

    def _price(self, allowed: float, scale: float, may_halve: bool) -> tuple[float, float, int, bool]:
        """The price, its error, the blocks that it took, and whether the steps are too long."""
        scenarios = [self._base] + [self._base._replace(coarse=True)] * (not self._timeline.coarse.all())
        most = _MOST_WORK / (BLOCK * len(self._timeline.times) * len(self._correlation))
        noise, totals, blocks = self._noise(), np.zeros((len(scenarios), REPLICATES)), 0
        while True:
            for _ in range(more := max(blocks, _LEAST_BLOCKS)):
                totals += self._means(scenarios, noise.next_block())
            blocks += more
            (price, error), (gap, gap_error) = (
                _estimate(each / blocks) for each in (totals[0], totals[0] - totals[-1])
            )
            error += abs(gap) + _UNSEEN_PATHS * scale / (blocks * BLOCK) * (self._script.maturity > 0)
            too_coarse = may_halve and abs(gap) - gap_error > _MOST_FROM_STEPS * allowed
            # Sobol points do no better than one over their number.
            hopeless = 2 * blocks > most or not error * blocks / most <= allowed
            if error <= allowed or too_coarse or hopeless:
                return price, error, blocks, too_coarse and error > allowed

    def _greeks(self, blocks: int) -> Columns:
        """Each is a central difference. Its change at twice the bump shows what the bump leaves."""
        n, moves = len(self._correlation), parameter_moves(len(self._correlation))
        spot_bumps, unit = self._spot_bumps(), np.eye(n)
        pairs = list(combinations(range(n), 2))
        directions = [*unit, *(unit[i] + unit[j] for i, j in pairs)]
        shifts = [size * side * each * spot_bumps for size in (1, 2) for each in directions for side in (1, -1)]
        steps = [self._steps_of(move) for move in moves]
        scenarios = [self._base, *(self._base._replace(start=shift) for shift in shifts)]
        for size in (1, 2):
            scenarios += [
                self._moved(move, size * step) for move, own in zip(moves, steps, strict=True) for step in own
            ]
        scenarios += [each._replace(coarse=True) for each in scenarios] * (not self._timeline.coarse.all())
        noise = self._noise()
        means: Any = sum(self._means(scenarios, noise.next_block()) for _ in range(blocks)) / blocks

        in_spots = InSpots(self._model, np.zeros((1, n)), self._correlation)
        spans = np.array([up - down or np.nan for up, down in steps])[:, None]

        def estimates(means: Array, size: int) -> Array:
            """For each replicate: the entries of InSpots, and then the slopes."""
            value, by_spots, by_moves = means[0], *np.split(means[1 : 1 + len(shifts) + 4 * len(moves)], [len(shifts)])
            up, down = by_spots.reshape(2, -1, 2, REPLICATES)[size - 1].swapaxes(0, 1)
            bumps, curves = size * spot_bumps[:, None], up + down - 2 * value
            hessian = np.zeros((n, n, REPLICATES))
            hessian[range(n), range(n)] = curves[:n] / bumps**2
            for curve, (i, j) in zip(curves[n:], pairs, strict=True):
                hessian[i, j] = (curve - curves[i] - curves[j]) / (2 * bumps[i] * bumps[j])
            results = np.vstack([value, (up - down)[:n] / (2 * bumps), hessian[np.triu_indices(n)]])
            higher, lower = by_moves.reshape(2, -1, 2, REPLICATES)[size - 1].swapaxes(0, 1)
            return np.vstack([in_spots.entries(results.T).T, (higher - lower) / (size * spans)])

        near = estimates(means, 1)
        values, errors = _estimate(near)
        errors += np.abs(_estimate(near - estimates(means, 2))[0])
        if not self._timeline.coarse.all():
            errors += np.abs(_estimate(near - estimates(means[len(means) // 2 :], 1))[0])
        columns = Columns()
        for ending, found in (("", values[None]), ("_error", errors[None])):
            greeks = in_spots.greeks(found[:, : -len(moves)]) | by_name(found[:, -len(moves) :], n)
            columns |= {name + ending: each for name, each in greeks.items()}
        return columns

    def _chances(self, dates: Array, blocks: int) -> Columns:
        noise, xp, totals = self._noise(), self._engine.backend.xp, np.zeros((len(dates) + 1, REPLICATES))
        for _ in range(blocks):
            (walk,) = self._walked([self._base], noise.next_block(), keep_redemptions=True)
            outcomes = [
                *(walk.redeemed.get(round(t, 12), 0.0) for t in dates.tolist()),
                walk.paths.states["knocked_in"],
            ]
            totals += [self._by_replicate(each + xp.zeros(BLOCK)) for each in outcomes]
        chances, errors = _estimate(totals / blocks)
        return {
            "call_chance": chances[None, :-1],
            "knock_in_chance": chances[-1:],
            "expected_life": np.array([dates[-1] - chances[:-1] @ (dates[-1] - dates)]),
            "chance_error": np.array([errors.max() + _UNSEEN_PATHS / (blocks * BLOCK)]),
        }

    def _spot_bumps(self) -> Array:
        dates = (act.time for step in self._script.steps if step.watching != DAILY for act in step.acts)
        first = min(filter(None, dates), default=0.0)
        deviations = np.sqrt([asset.local.reference.total(first) for asset in self._model.assets])
        return np.clip(_SPOT_BUMP * deviations, _LEAST_SPOT_BUMP, _MOST_SPOT_BUMP)

    def _steps_of(self, move: Move) -> tuple[float, float]:
        """Up and down. A correlation moves only where twice the step leaves its matrix valid."""
        life = self._script.maturity or 1.0
        vols = [math.sqrt(asset.local.reference.total(life) / life) for asset in self._model.assets]
        if move.name == "cega":
            up, down = (
                step * (np.linalg.eigvalsh(moved_correlation(self._correlation, move, 2 * step))[0] > -EIGENVALUE_SLACK)
                for step in (_CORRELATION_BUMP, -_CORRELATION_BUMP)
            )
            return up, down
        step = _VOL_BUMP * vols[move.number] if move.name == "vega" else _RATE_BUMP * min(vols) / math.sqrt(life)
        return max(step, _LEAST_VOL_BUMP), -step

    def _moved(self, move: Move, step: float) -> Scenario:
        if move.name == "cega":
            return self._base._replace(loadings=self._loadings(moved_correlation(self._correlation, move, step)))
        return self._scenario(moved_model(self._quotes, move, step), self._correlation)

    def _scenario(self, model: Model, correlation: Array) -> Scenario:
        movers = [Mover(self._engine.backend, asset) for asset in model.assets]
        return Scenario(model, movers, self._loadings(correlation), np.zeros(len(correlation)))

    def _loadings(self, correlation: Array) -> Array:
        """The principal components, turned so that a bumped correlation moves every path only a little."""
        values, vectors = np.linalg.eigh(correlation)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ self._vectors)

    def _noise(self) -> Noise:
        dates = [act.time for step in self._script.steps if not step.watching for act in step.acts]
        return Noise(self._timeline.times, dates, len(self._correlation), self._seed)

    def _means(self, scenarios: list[Scenario], block: Block) -> Array:
        """Of each scenario's payments, by replicate."""
        groups = (scenarios[n : n + _SCENARIOS_AT_ONCE] for n in range(0, len(scenarios), _SCENARIOS_AT_ONCE))
        return np.array([self._by_replicate(walk.paths.value) for some in groups for walk in self._walked(some, block)])

    def _by_replicate(self, values: Any) -> Array:
        return self._engine.backend.to_host(values).reshape(REPLICATES, -1).mean(axis=1)

    def _walked(self, scenarios: list[Scenario], block: Block, keep_redemptions: bool = False) -> list[Walk]:
        backend, (times, coarse) = self._engine.backend, self._timeline
        walks, steps = (
            [Walk(backend, self._script, each) for each in scenarios],
            block.steps(bool(self._script.watched_continuously)),
        )
        for time, is_coarse in zip(times.tolist(), coarse.tolist(), strict=True):
            self._engine.budget.check()
            motion, within = next(steps) if time else (None, None)
            motion = None if motion is None else backend.to_device(motion)
            for walk in walks:
                if time:
                    walk.advance(time, motion, within, is_coarse)
                if time in self._dated or not time:
                    walk.decide(self._dated.get(time, []), keep_redemptions)
        return walks


def _estimate(by_replicate: Array) -> tuple[Any, Any]:
    """The mean over the last axis, and its error."""
    return by_replicate.mean(axis=-1), STANDARD_ERRORS * by_replicate.std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
