"""A contract's grids, and what a date does to them; kernels/adi/states.cuh is the twin."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ...support.checks import Array
from ..arrays import Arrays
from ..declarations import DIPOLE, Keep, Knock, Mesh, Pay, Redeem, Settle, Terms
from ..phi4 import soft_ramp, soft_step
from .axis import CLAIM, WHOLE, Axis
from .grid import Grid
from .terms import TermsNow


class States:
    terms: Terms

    def __init__(self, arrays: Arrays, level: float) -> None:
        self.grid, self.xp, self._level = Grid(arrays, []), arrays.xp, level
        self.counts = Keep(0, 0)
        self._slots: dict[int, Any] = {}

    def __getitem__(self, slot: int) -> Any:
        return self._slots[slot] if slot in self._slots else self.grid.zeros()

    def __setitem__(self, slot: int, values: Any) -> None:
        self._slots[slot] = values * self.grid.holds(CLAIM) if slot % 2 else values

    def live(self, kind: int) -> range:
        return range(kind, 2 * self.counts[kind], 2)

    def regrid(self, mesh: Mesh) -> None:
        k, axes, new = mesh.axis, self.grid.axes, Axis(mesh, self._level)
        self.grid = Grid(self.grid.arrays, [*axes[:k], new, *axes[k + 1 :]])
        moved: dict[int, Any] = {}
        for kind in (WHOLE, CLAIM):
            if slots := [slot for slot in self.live(kind) if slot in self._slots]:
                interpolate = self.grid.along(k, new.interpolation(axes[k], kind))
                moved |= {slot: interpolate(self._slots[slot]) for slot in slots}
        self._slots = moved

    def keep(self, counts: Keep) -> None:
        self.counts = counts
        self._slots = {slot: values for slot, values in self._slots.items() if slot in self.live(slot % 2)}

    def set_terms(self, terms: Terms) -> None:
        self.terms = terms

    def pay(self, pay: Pay) -> None:
        axes, levels = self.grid.axes, np.reshape(pay.levels, (3, -1)).T
        above = [
            soft_step(np, axis.index - axis.position(each)[:, None]) for axis, each in zip(axes, levels, strict=True)
        ]
        weight = self.grid.product([each[0] - each[1] for each in above])
        weight = weight - self.grid.product([each[2] for each in above])
        self[pay.to] = pay.keep * self[pay.to] + weight * (pay.amount + pay.factor * self[pay.source])

    def settle(self, settle: Settle) -> None:
        now = TermsNow(self.terms, self.grid, 0)
        self[settle.to] = self[settle.to] + settle.factor * (now.digital() if settle.digital else now.smoothed(True))

    def exercise(self, _: object) -> None:
        """Slot 0 if it is live, and then slot 1 gives up what slot 0 gains. Otherwise slot 1."""
        now, slot = TermsNow(self.terms, self.grid, 0), WHOLE if self.counts.wholes else CLAIM
        lift = self._soft_gain(now.smoothed(False) - now.rebate - self[slot], slot)
        self[slot] = self[slot] + lift
        if self.counts.wholes and self.counts.claims:
            self[CLAIM] = self[CLAIM] - lift

    def redeem(self, redeem: Redeem) -> None:
        for whole in self.live(WHOLE):
            saving = self[whole] - redeem.amount
            saved = self._soft_gain(saving, WHOLE)
            self[whole] = self[whole] - saved
            if self.counts.claims:
                claim = self[whole + 1]
                self[whole + 1] = claim + saved - self._soft_gain(saving + claim - redeem.claim_amount, CLAIM)

    def knock(self, knock: Knock) -> None:
        on_walls = self.grid.on_walls()
        there = TermsNow(self.terms, self.grid, 0).on_wall() if knock.exercisable else 0.0
        for slot in self.live(CLAIM):
            for face, moment in enumerate(knock.moments):
                k, side = divmod(face, 2)
                axis = self.grid.axes[k]
                if axis.walled[side] and moment:
                    wall, shape = axis.walls[side], (axis.points, axis.points)
                    inside = wall + (1 - 2 * side) * np.array([1, 2])
                    taken = moment / axis.spacing[wall] ** 2 * np.array(DIPOLE)
                    dipole = sparse.csr_matrix((taken, (inside, [wall, wall])), shape=shape)
                    self[slot] = self[slot] - self.grid.along(k, dipole)(self[slot])
            self[slot] = self[slot] * (1 - on_walls) + there * on_walls

    def read(self, points: Array) -> Array:
        """The value, gradient and upper Hessian of slots 0 and 1 together, at each row of `points`."""
        count, assets = points.shape
        unit, pairs = np.eye(assets, dtype=int), np.triu_indices(assets)
        degrees = np.vstack([0 * unit[0], unit, unit[pairs[0]] + unit[pairs[1]]])
        results = np.zeros((count, len(degrees)))
        for kind in (kind for kind in (WHOLE, CLAIM) if self.counts[kind]):
            starts, weights = zip(
                *(a.reading(y, kind) for a, y in zip(self.grid.axes, points.T, strict=True)), strict=True
            )
            window = np.arange(weights[0].shape[-1])
            index = [
                (s[:, None] + window).reshape(count, *(1,) * (assets - 1 - k), -1, *(1,) * k)
                for k, s in enumerate(starts)
            ]
            nearby = self.grid.arrays.to_host(self[kind])[tuple(index[::-1])]
            for column, degree in enumerate(degrees):
                values = nearby
                for along, order in zip(weights, degree, strict=True):
                    values = np.einsum("p...n,pn->p...", values, along[order])
                results[:, column] += values
        return results

    def _soft_gain(self, gain: Any, kind: int) -> Any:
        """The positive part, with its kink smoothed."""
        changes = []
        for k, axis in enumerate(self.grid.axes):
            first, last = axis.ranges[kind]
            inner = ((axis.index > first) & (axis.index < last)) / 2
            central = sparse.diags([-inner[1:], inner[:-1]], [-1, 1], format="csr")
            changes.append(self.xp.abs(self.grid.along(k, central)(gain)))
        return soft_ramp(self.xp, gain, reduce(self.xp.maximum, changes))
