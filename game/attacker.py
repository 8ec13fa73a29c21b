"""The attacker's exact best responses to a mixture of deployments.

All that matters about a walk so far is its stage, what it has earned, and which deployments would have caught it: a
*mask* with one bit for each. The searches set labels of that kind on whole sets of the skeleton's keys at once, so a
wide cut costs no more than a narrow one. A label is dropped where another has earned as much and hit no more.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import count
from operator import or_
from typing import NamedTuple

import numpy as np

from .arena import Arena, Chain, Guard, Stakes, Walk, join_legs
from .deadline import NEVER, Deadline
from .digraph import Tree, flags
from .ground import Ground, Odds, TooTangled
from .model import Flags, Floats
from .skeleton import Skeleton

__all__ = ["Attacker", "Leg", "Outline", "TooTangled", "detection_of"]

ROUNDING = 1e-13
EFFORT = 100_000_000  # work, counted in comparisons of masks, for one origin in one search


class Leg(NamedTuple):
    """Part of a walk, which only the deployments in `mask` catch."""

    mask: int
    stages: Chain = ()  # those that it passes at its end, in an attack within one draw
    waits: bool = False  # it ends with a wait for a new draw, and otherwise at a target


@dataclass(frozen=True)
class Outline:
    """An attack in outline. `Attacker.trace` finds a walk for it."""

    value: float
    slot: int
    legs: tuple[Leg, ...]
    patient: bool = False

    @property
    def chain(self) -> Chain:
        return tuple(stage for leg in self.legs for stage in leg.stages)


def detection_of(patient_plans: list[Outline]) -> float | None:
    return min(1.0, max(0.0, 1 - patient_plans[0].value)) if patient_plans else None


class Attacker:
    """Faces `guards`, drawn with probabilities `weights`. Its searches raise TooTangled past `effort`."""

    def __init__(
        self,
        arena: Arena,
        guards: Sequence[Guard],
        weights: Sequence[float],
        *,
        skeleton: Skeleton | None = None,
        deadline: Deadline = NEVER,
        effort: int = EFFORT,
    ) -> None:
        self.arena, self._deadline, self._effort = arena, deadline, effort
        turns: list[dict[frozenset[int], list[float]]] = [defaultdict(list) for _ in range(arena.origins)]
        for guard, weight in zip(guards, weights, strict=True):
            cuts: list[list[int]] = [[] for _ in turns]
            for pair in guard:
                cuts[pair % len(turns)].append(pair // len(turns))
            for own, cut in zip(turns, cuts, strict=True):
                own[frozenset(cut)].append(weight)
        self._odds = list(map(Odds, turns))
        armed = flags(arena.size, [node for odds in self._odds for node in odds.masks])
        self.skeleton = Skeleton(arena, armed) if skeleton is None or (armed & ~skeleton.armed).any() else skeleton
        self._slots: list[int] = np.flatnonzero(self.skeleton.key[arena.entries] >= 0).tolist()

    def plans(self, stakes: Stakes, above: float = 0.0, only: int | None = None) -> list[Outline]:
        """Undominated attacks within one draw that are worth more than `above`, from the very best down.

        `only` is a slot, if the other origins are of no interest.
        """
        plans = [plan for slot in self._slots if only in (None, slot) for plan in self._plans(slot, stakes, above)]
        return sorted(plans, key=lambda plan: -plan.value)

    def best(self, stakes: Stakes, at_least: float = 0.0) -> float:
        """The worth of the best attack, or `at_least`, which by default is that of staying away."""
        best = at_least
        # A quick, greedy attack first gives the full search something to prune by.
        for greedy in (True, False):
            for slot in self._slots:
                best = max((plan.value for plan in self._plans(slot, stakes, best, greedy=greedy)), default=best)
        return best if abs(best) > ROUNDING * stakes.span else 0.0

    def patient_plans(self) -> list[Outline]:
        """Each origin's likeliest full attack with waits, valued by its chance of success, from the likeliest down."""
        plans = (
            self._patient_plan(slot, self.arena.detection_goals(slot)) for slot in self._slots if self._can_end(slot)
        )
        return sorted(filter(None, plans), key=lambda plan: -plan.value)

    def detection(self) -> float | None:
        return detection_of(self.patient_plans())

    def detection_at(self, slot: int, targets: Flags) -> float | None:
        """The least chance of catching this origin by the time that it arrives at one of `targets`, with waits."""
        plan = self._patient_plan(slot, [targets]) if (targets & self.reachable(slot)).any() else None
        return detection_of([plan] if plan else [])

    def reachable(self, slot: int) -> Flags:
        """By node: the targets that some walk of this origin arrives at. It says nothing of other nodes."""
        skeleton = self.skeleton
        entry = skeleton.keys_of(self.arena.entries[slot : slot + 1])
        return skeleton.unpack(skeleton.reach(entry)).take(skeleton.key)

    def depth(self) -> int:
        """The most stages that can lie behind an attacker. In a skip game it is all of them or, with no route, none."""
        if self.arena.skip:
            return self.arena.stages if any(map(self._can_end, self._slots)) else 0
        return self.skeleton.depth()

    def _can_end(self, slot: int) -> bool:
        return bool((self.arena.ends(slot) & self.reachable(slot)).any())

    def _ground(self, slot: int) -> Ground:
        entry = int(self.arena.entries[slot])
        return Ground(self.skeleton, entry, self._odds[slot].masks, self._deadline, self._effort)

    @cached_property
    def _targets_by_stages(self) -> dict[Chain, int]:
        """The targets' keys, grouped by the stages that they are targets of."""
        groups: dict[Chain, list[int]] = defaultdict(list)
        for node, stages in self.arena.stages_at.items():
            groups[stages].append(node)
        return {stages: self.skeleton.keys_of(np.array(nodes)) for stages, nodes in groups.items()}

    def _exits(self, slot: int) -> list[dict[Chain, int]]:
        """By the number of stages behind the attacker: the stages that it can pass next, and at which keys."""
        arena = self.arena
        if not arena.skip:
            return [{(stage,): keys} for stage, keys in enumerate(self.skeleton.targets)]
        paying = self.skeleton.keys_of(np.flatnonzero(arena.ends(slot)))
        exits: list[dict[Chain, int]] = [defaultdict(int) for _ in range(arena.stages)]
        for stages, keys in self._targets_by_stages.items():
            for behind in range(stages[-1] + 1):
                exits[behind][tuple(stage for stage in stages if stage >= behind)] |= keys & paying
        return exits

    def _plans(self, slot: int, stakes: Stakes, above: float, *, greedy: bool = False) -> list[Outline]:
        """One search for each number of stages that can lie behind the attacker, from none upward."""
        ground, survival, turn = self._ground(slot), self._odds[slot].survival, count()
        plans: list[Outline] = []
        # Ordered by (hits, mask, −earned), so that a label comes before all that it dominates.
        queues: list[list[tuple[int, int, float, int, int, tuple[Leg, ...]]]] = [[] for _ in stakes.totals]
        queues[0].append((ground.start_mask.bit_count(), ground.start_mask, 0.0, 0, ground.start, ()))
        for behind, exits in enumerate(self._exits(slot)):
            to_win = stakes.totals[-1] - stakes.totals[behind] + stakes.caught
            stops = reduce(or_, exits.values(), 0) if self.arena.skip else 0
            queue, labels, passed = sorted(queues[behind]), list[tuple[int, float, int]](), False
            while queue and not (greedy and passed):
                hits, mask, debt, _, keys, legs = heapq.heappop(queue)
                while queue and queue[0][1:3] == (mask, debt) and queue[0][5] == legs:
                    keys |= heapq.heappop(queue)[4]
                if survival(mask) * to_win - stakes.caught - debt <= above:
                    continue
                known = ground.dominated(labels, mask, -debt)
                if not keys & ~known:
                    continue
                reached, beyond = ground.spread(keys & ~known, mask, known, stops)
                labels.append((mask, -debt, reached))
                for wider, members in beyond:
                    heapq.heappush(queue, (wider.bit_count(), wider, debt, next(turn), members, legs))
                for stages, targets in exits.items():
                    if reached & targets:
                        earned, longer = stakes.along(stages)[-1] * survival(mask) - debt, (*legs, Leg(mask, stages))
                        queues[stages[-1] + 1].append((hits, mask, -earned, next(turn), reached & targets, longer))
                        passed = True
                        if (value := earned - stakes.caught * (1 - survival(mask))) > above:
                            plans.append(Outline(value, slot, longer))
        return plans

    def _patient_plan(self, slot: int, targets: Sequence[Flags]) -> Outline | None:
        """Through each set of `targets` in turn, best first. A label's `before` is its survival of earlier draws."""
        goals, last = [self.skeleton.keys_of(np.flatnonzero(goal)) for goal in targets], len(targets) - 1
        if not all(goals):
            return None
        ground, survival, turn = self._ground(slot), self._odds[slot].survival, count()
        labels: list[list[tuple[int, float, int]]] = [[] for _ in goals]
        seen = [0] * len(goals)
        queue: list[tuple[float, int, int, int, int, float, int, tuple[Leg, ...]]] = []

        def push(stage: int, mask: int, before: float, keys: int, legs: tuple[Leg, ...]) -> None:
            order = -before * survival(mask), -stage, mask.bit_count(), next(turn)
            heapq.heappush(queue, (*order, mask, before, keys, legs))

        push(0, ground.start_mask, 1.0, ground.start, ())
        while queue:
            chance, stage, _, _, mask, before, keys, legs = heapq.heappop(queue)
            chance, stage = -chance, -stage
            # Once caught for certain, it only remains to find out whether there is a route at all.
            mask, before = (mask, before) if chance else (-1, 0.0)
            known = ground.dominated(labels[stage], mask, before)
            if not keys & ~known:
                continue
            reached, beyond = ground.spread(keys & ~known, mask, known)
            labels[stage].append((mask, before, reached))
            if reached & goals[stage]:
                if stage == last:
                    return Outline(chance, slot, (*legs, Leg(mask)), patient=True)
                push(stage + 1, mask, before, reached & goals[stage], (*legs, Leg(mask)))
            for wider, members in beyond:
                push(stage, wider, before, members, legs)
            if mask > 0 and reached & ~seen[stage]:
                push(stage, 0, chance, reached & ~seen[stage], (*legs, Leg(mask, waits=True)))
            seen[stage] |= reached
        return None

    def trace(self, plan: Outline, lengths: Floats | None = None) -> list[list[int]]:
        """The nodes that a short walk along `plan` arrives at, draw by draw. `lengths` must be positive."""
        arena = self.arena
        lengths = np.ones(arena.size) if lengths is None else lengths
        start, course = arena.at([arena.entries[plan.slot]]), iter(self._course(plan))
        walls, goal = next(course)
        trees: list[Tree] = []
        for leg in plan.legs:
            self._deadline.check()
            trees.append(arena.graph.shortest(self._walled(lengths, plan.slot, leg.mask, walls), start))
            start = trees[-1].distance
            if not leg.waits:
                start = np.where(goal, start, np.inf)
                walls, goal = next(course, (walls, goal))
        draws = [[int(arena.entries[plan.slot])]]
        for leg, path in zip(plan.legs, join_legs(trees, int(start.argmin())), strict=True):
            draws[-1] += path[1:]
            if leg.waits:
                draws.append([])
        return [draw for draw in draws if draw]

    def corridor(self, plan: Outline) -> tuple[list[Floats], list[Flags]]:
        """For each target that `plan` reaches: lengths that are 0 where it may go on the way, and where it may end."""
        masks = [0]
        for leg in plan.legs:
            masks[-1] |= leg.mask
            masks += [] if leg.waits else [0]
        course, free = self._course(plan), np.zeros(self.arena.size)
        lengths = [self._walled(free, plan.slot, mask, walls) for mask, (walls, _) in zip(masks, course, strict=False)]
        return lengths, [goal for _, goal in course]

    def _course(self, plan: Outline) -> list[tuple[Flags, Flags]]:
        """For each target that `plan` reaches: the nodes that would spoil the plan on the way, and where it may end."""
        arena, nowhere = self.arena, np.zeros(self.arena.size, dtype=np.bool_)
        if plan.patient:
            return [(nowhere, goal) for goal in arena.detection_goals(plan.slot)]
        if not arena.skip:
            return arena.legs(plan.slot, plan.chain)
        course, behind, paying = [], 0, arena.ends(plan.slot)
        for leg in plan.legs:
            goal = paying & (flags(arena.stages, leg.stages)[behind:] == arena.targets[behind:].T).all(axis=1)
            course.append((paying & (arena.last_stage >= behind) & ~goal, goal))
            behind = leg.stages[-1] + 1
        return course

    def _walled(self, lengths: Floats, slot: int, mask: int, walls: Flags) -> Floats:
        """`lengths`, but infinite at `walls` and where a deployment outside `mask` catches this origin."""
        lengths = np.where(walls, np.inf, lengths)
        lengths[[node for node, hits in self._odds[slot].masks.items() if hits & ~mask]] = np.inf
        return lengths

    def walk(self, plan: Outline, lengths: Floats | None = None) -> Walk:
        nodes = [node for draw in self.trace(plan, lengths) for node in draw]
        return self.arena.walk(plan.slot, nodes, trim=not plan.patient)
