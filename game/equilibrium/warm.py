"""What is still of use in an earlier policy, whose nodes and edges may be gone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arena import Arena, Guard, Walk
from ..model import Game, Ints
from ..strategy import Policy

__all__ = ["Remains"]


@dataclass(frozen=True)
class Remains:
    """In the game's own numbers."""

    rules: list[list[tuple[int, int]]]  # each deployment's (slot, node)
    paths: list[list[int]]  # each starts at an entry
    loose_ends: Ints  # the nodes beside a step that can no longer be taken
    nodes: Ints

    @classmethod
    def of(cls, game: Game, policy: Policy) -> "Remains":
        index, slots = game.index, game.slots
        rules = []
        for deployment in policy.deployments or ():
            pairs = ((slots.get(index.get(rule.origin, -1)), index.get(rule.node)) for rule in deployment.rules)
            rules.append([(slot, node) for slot, node in pairs if slot is not None and node is not None])
        walks = [[index.get(name, -1) for name in attack.path] for attack in policy.attacks]
        steps = {step for walk in walks for step in pairwise(walk)}
        broken = {(tail, head) for tail, head in steps if tail < 0 or head not in game.successors(tail)}
        paths = [walk for walk in walks if walk and walk[0] in slots and broken.isdisjoint(pairwise(walk))]
        nodes = {node for pairs in rules for _, node in pairs}.union(*walks) - {-1}
        loose_ends = {node for step in broken for node in step} - {-1}
        return cls(rules, paths, np.array(sorted(loose_ends), dtype=np.intp), np.array(sorted(nodes), dtype=np.intp))

    def on(self, arena: Arena) -> tuple[list[Guard], list[Walk]]:
        """The guards and walks, on a part that holds `nodes`."""
        number = {node: position for position, node in enumerate(arena.nodes.tolist())}
        slots = {entry: slot for slot, entry in enumerate(arena.entries.tolist())}
        guards = [frozenset(number[node] * arena.origins + slot for slot, node in pairs) for pairs in self.rules]
        walks = [arena.walk(slots[number[path[0]]], [number[node] for node in path]) for path in self.paths]
        return [guard - arena.allowed_pairs for guard in guards], [walk for walk in walks if walk.passed]
