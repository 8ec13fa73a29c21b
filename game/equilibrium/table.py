"""The game restricted to the guards found so far, solved against every attack on the arena."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arena import Arena, Guard, Stakes, Walk
from ..attacker import Attacker, Plan, TooTangled
from ..deadline import Deadline
from ..defender import Mixture, Prizes, prizes_of
from ..model import Floats
from ..program import Program, Solution, Unsolved
from ..skeleton import Skeleton
from .aim import SLACK, Aim, Mix

__all__ = ["Table", "Weighing"]

MAX_DEPLOYMENTS = 64  # in a policy, so that anyone's exact best response to it stays within reach
EFFORT = 20_000  # labels, likewise
WALKS_PER_ROUND = 6
MARGIN = 1e-12  # keeps rounding from landing a hair below a floor or above a budget

Draws = tuple[frozenset[int], ...]  # a patient attack: the pairs that it meets in each draw


@dataclass(frozen=True)
class Weighing:
    mix: Mix
    attacks: Mixture  # what keeps these guards from doing better
    prizes: Prizes  # what a new guard would gain, in units of upkeep
    price: float  # of a unit of upkeep, in harm
    par: float  # the profit from `prizes` that a new guard has to beat


class Table:
    """Guards by walks. Walks are added whenever the exact attacker finds one that beats a weighing."""

    def __init__(self, arena: Arena) -> None:
        self.guards: list[Guard] = []
        self.upkeeps: list[float] = []
        self.walks: list[Walk] = []
        self._known_walks: set[tuple[int, ...]] = set()
        self._patient: dict[Draws, None] = {}
        self._worth: dict[Stakes, Floats] = {}
        self.move_to(arena)
        self.add_guards([frozenset()])

    def move_to(self, arena: Arena) -> None:
        """To a part that holds the last one."""
        self.arena = arena
        self._skeleton: Skeleton | None = None
        # Walks through costly nodes are harder to cut, and so stay useful for longer.
        costs = arena.node_costs + arena.rule_costs.mean()
        self._lengths = 1 / (costs + 1e-3 * costs.mean()) if costs.any() else np.ones(arena.size)

    def add_guards(self, guards: Iterable[Guard]) -> bool:
        known = set(self.guards)
        new = [guard for guard in dict.fromkeys(guards) if guard not in known]
        self.guards += new
        self.upkeeps += map(self.arena.upkeep, new)
        return bool(new)

    def add_walks(self, walks: Iterable[Walk]) -> bool:
        new = {walk.nodes: walk for walk in walks if walk.nodes not in self._known_walks}
        self._known_walks.update(new)
        self.walks += new.values()
        return bool(new)

    def worth(self, stakes: Stakes) -> Floats:
        """[walk, guard]"""
        old = self._worth.get(stakes, np.empty((0, 0)))
        matrix = np.empty((len(self.walks), len(self.guards)))
        matrix[: old.shape[0], : old.shape[1]] = old
        for row, walk in enumerate(self.walks):
            if (start := old.shape[1] if row < len(old) else 0) < len(self.guards):
                matrix[row, start:] = [walk.worth(guard, stakes) for guard in self.guards[start:]]
        self._worth[stakes] = matrix
        return matrix

    def face(self, guards: Sequence[Guard], weights: Sequence[float], deadline: Deadline) -> Attacker:
        if len(guards) > MAX_DEPLOYMENTS:
            raise TooTangled(len(guards))
        attacker = Attacker(self.arena, guards, weights, skeleton=self._skeleton, deadline=deadline, effort=EFFORT)
        self._skeleton = attacker.skeleton
        return attacker

    def try_out(self, weights: Floats, stakes: Stakes, above: float, deadline: Deadline) -> tuple[Mix, Attacker, bool]:
        """The exact figures of `weights`, and whether attacks worth more than `above` joined the table."""
        used = np.flatnonzero(weights > SLACK / 100)
        weights = weights[used] / weights[used].sum()
        guards = tuple(self.guards[i] for i in used)
        attacker = self.face(guards, weights.tolist(), deadline)
        noise = SLACK * stakes.span
        plans = attacker.plans(stakes, max(0.0, above - noise))
        upkeep = float(weights @ np.take(self.upkeeps, used))
        mix = Mix(guards, tuple(weights.tolist()), upkeep, plans[0].value if plans else 0.0)
        better = _varied([plan for plan in plans if plan.value > above + noise])
        return mix, attacker, self.add_walks([attacker.walk(plan, self._lengths) for plan in better])

    def weigh(self, aim: Aim, deadline: Deadline, anchor: Mix | None = None) -> Weighing:
        """The best mixture of the guards. A floor needs an `anchor`, a policy that meets the aim's limits."""
        rows = _Rows(self, aim, anchor)
        while True:
            solution = rows.solve(deadline)
            mix, attacker, beaten = self.try_out(solution.columns[2:], aim.stakes, rows.harm(solution), deadline)
            if aim.floor:
                beaten |= self._add_patient(attacker, attacker.patient_plans(), 1 - aim.floor)
            if not beaten:
                return rows.read(solution, mix)

    def sharpen(self, aim: Aim, mix: Mix, deadline: Deadline) -> Mix:
        """A mixture that is as good as `mix` and detects more, or else `mix`."""
        attacker = self.face(mix.guards, mix.weights, deadline)
        plans = attacker.patient_plans()
        if not plans or plans[0].value <= SLACK:
            return mix
        self._add_patient(attacker, plans[:1], -1.0)
        detection, limit = 1 - plans[0].value, aim.score(mix)
        # Near `mix`, and then with the weight gathered on one guard, which leaves a patient attacker no gaps.
        union = frozenset().union(*mix.guards)
        self.add_guards([union])
        main = max(zip(mix.guards, mix.weights, strict=True), key=lambda choice: choice[1] if choice[0] else 0)[0]
        gathered = [replace(mix, guards=(guard, frozenset()), weights=(0.5, 0.5)) for guard in {main, union}]
        for anchor in (mix, *gathered):
            with suppress(Unsolved):
                mix, detection = self._detect_more(aim, limit, detection, anchor, deadline) or (mix, detection)
        return mix

    def _detect_more(
        self, aim: Aim, limit: float, detection: float, anchor: Mix, deadline: Deadline
    ) -> tuple[Mix, float] | None:
        rows = _Rows(self, replace(aim, floor=detection), anchor, limit)
        while (solution := rows.solve(deadline)).columns[1] > 1e-6:
            mix, attacker, beaten = self.try_out(solution.columns[2:], aim.stakes, rows.harm(solution), deadline)
            plans = attacker.patient_plans()
            if not self._add_patient(attacker, plans, 1 - detection - solution.columns[1]) and not beaten:
                as_good = aim.score(mix) <= limit + SLACK * aim.stakes.span and aim.affords(mix.upkeep)
                return (mix, 1 - plans[0].value) if as_good and 1 - plans[0].value > detection + 1e-6 else None
        return None

    def _add_patient(self, attacker: Attacker, plans: list[Plan], above: float) -> bool:
        known, arena = len(self._patient), self.arena
        for plan in plans:
            if plan.value > above + SLACK:
                draws = attacker.trace(plan, self._lengths)
                self._patient[tuple(arena.guard(plan.slot, np.array(draw)) for draw in draws)] = None
        return len(self._patient) > known


def _varied(plans: list[Plan]) -> list[Plan]:
    """The best plan for each origin and number of stages, and then the best of the rest."""
    kinds: dict[tuple[int, int], Plan] = {}
    for plan in plans:
        kinds.setdefault((plan.slot, len(plan.legs)), plan)
    return list(dict.fromkeys([*kinds.values(), *plans[:WALKS_PER_ROUND]]))


class _Rows:
    """The table as a linear program. Its columns are the harm, a gain in detection, and each guard's weight.

    Given a `limit` on the score, it seeks the gain in detection instead.
    """

    def __init__(self, table: Table, aim: Aim, anchor: Mix | None, limit: float | None = None) -> None:
        self._table, self._aim, self._anchor = table, aim, anchor
        self._unit = aim.stakes.span / 1e3
        self._walk_rows: list[int] = []
        self._patient_rows: list[tuple[int, Draws, Floats]] = []
        self._program = program = Program()
        upkeeps = np.array([0, 0, *table.upkeeps])
        scores = aim.upkeep_weight * upkeeps / self._unit
        scores[0] = 1e3
        if limit is None:
            program.add_columns(scores, [np.inf, 0, *[np.inf] * len(table.guards)])
        else:
            program.add_columns([0, -1, *[0] * len(table.guards)], 1)
        program.add_dense_rows(np.array([[0, 0, *[1] * len(table.guards)]]), 1, 1)
        self._budget_unit = aim.budget if 0 < aim.budget < math.inf else upkeeps.max() or 1.0
        program.add_dense_rows(-upkeeps[None] / self._budget_unit, -aim.budget / self._budget_unit * (1 - MARGIN))
        if limit is not None:
            program.add_dense_rows(-scores[None], -limit / self._unit)

    def harm(self, solution: Solution) -> float:
        return float(solution.columns[0]) * self._aim.stakes.span

    def solve(self, deadline: Deadline) -> Solution:
        program, stakes = self._program, self._aim.stakes
        if len(worth := self._table.worth(stakes)[len(self._walk_rows) :]):
            factors = np.hstack((np.tile([1.0, 0.0], (len(worth), 1)), -worth / stakes.span))
            self._walk_rows += range(program.add_dense_rows(factors, 0), program.height)
        if self._anchor:
            for draws in list(self._table._patient)[len(self._patient_rows) :]:
                self._add_floor(draws, self._anchor)
        return program.solve(deadline)

    def _add_floor(self, draws: Draws, anchor: Mix) -> None:
        """The chances sᵢ of surviving each draw must multiply to at most 1 − floor, which is not linear.

        But for any aᵢ with that product, Σ sᵢ / aᵢ ≤ len(draws) implies it, since a geometric mean is at most the
        arithmetic one. The aᵢ are the anchor's chances, with the least of them raised to make up the product.
        """
        chances = np.maximum([anchor.survival(pairs) for pairs in draws], 1e-6)
        least = int(chances.argmin())
        others = float(np.delete(chances, least).prod())
        allowance = max(0.0, 1 - self._aim.floor - MARGIN) / others
        slopes = min(allowance, 1.0) / chances
        slopes[least] = 1
        survives = np.array([[guard.isdisjoint(pairs) for guard in self._table.guards] for pairs in draws])
        factors = np.array([[0, -min(1 / others, 1e6), *-(slopes @ survives)]])
        row = self._program.add_dense_rows(factors, -len(draws) * min(allowance, 1.0))
        self._patient_rows.append((row, draws, slopes))

    def read(self, solution: Solution, mix: Mix) -> Weighing:
        stakes, prices = self._aim.stakes, np.maximum(solution.prices, 0) * self._unit
        odds = (prices[self._walk_rows] / stakes.span).tolist()
        attacks = [(q, walk) for q, walk in zip(odds, self._table.walks, strict=False) if q > 0]
        price = self._aim.upkeep_weight + float(prices[1]) / self._budget_unit
        prizes = defaultdict(float, prizes_of(((q / price, walk) for q, walk in attacks), stakes))
        for row, draws, slopes in self._patient_rows:
            for pairs, slope in zip(draws, slopes.tolist(), strict=True):
                if prices[row]:
                    prizes[pairs - self._table.arena.allowed_pairs] += float(prices[row]) * slope / price
        won = sum(prize * (1 - mix.survival(pairs)) for pairs, prize in prizes.items())
        return Weighing(mix, attacks, prizes, price, won - mix.upkeep)
