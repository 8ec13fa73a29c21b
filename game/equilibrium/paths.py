"""Many short paths from an entry through each stage's goals in turn, where a node's length depends on the stage."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..arena import Arena, join_legs
from ..deadline import Deadline
from ..digraph import Digraph, Tree
from ..model import Flags, Floats

__all__ = ["Detours", "retracing_paths", "varied_paths"]

BEAM = 8


class Detours:
    """The shortest path through each *place*, a node in one stage's layer: `stage * size + node`."""

    def __init__(
        self,
        arena: Arena,
        slot: int,
        lengths: Sequence[Floats],
        goals: Sequence[Flags],
        limit: float,
        deadline: Deadline,
        search: Callable[[Digraph, Floats, Floats], Tree] = Digraph.shortest,
    ) -> None:
        self._size, entry = arena.size, arena.entries[slot]
        self._forward: list[Tree] = []
        self._backward: list[Tree] = []
        self.places, self.lengths = np.empty(0, dtype=np.intp), np.empty(0)  # of the paths shorter than `limit`
        start = arena.at([entry], lengths[0][entry])
        for stage, goal in enumerate(goals):
            deadline.check()
            self._forward.append(tree := search(arena.graph, lengths[stage], start))
            start = np.where(goal & (tree.distance < limit), tree.distance, np.inf)
            if np.isinf(start).all():
                return
        onward, through = np.zeros(arena.size), np.empty((len(goals), arena.size))
        for stage in reversed(range(len(goals))):
            deadline.check()
            start = np.where(goals[stage], onward + lengths[stage], np.inf)
            self._backward.append(tree := search(arena.graph.reverse, lengths[stage], start))
            onward = tree.distance - np.where(tree.distance < np.inf, lengths[stage], 0)
            through[stage] = self._forward[stage].distance + onward
        self.places = np.flatnonzero(through < limit)
        self.lengths = through.ravel()[self.places]

    def paths(self, order: Iterable[int]) -> Iterator[list[int]]:
        """Through each of these places that no earlier path has crossed."""
        covered: set[int] = set()
        for place in order:
            if place not in covered:
                stage, node = divmod(place, self._size)
                before = join_legs(self._forward[: stage + 1], node)
                after = [leg[::-1] for leg in reversed(join_legs(self._backward[: len(self._forward) - stage], node))]
                legs = [*before[:-1], before[-1] + after[0][1:], *after[1:]]
                covered.update(layer * self._size + v for layer, leg in enumerate(legs) for v in leg)
                yield [legs[0][0], *(v for leg in legs for v in leg[1:])]


def varied_paths(
    arena: Arena,
    slot: int,
    lengths: Sequence[Floats],
    goals: Sequence[Flags],
    limit: float,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Iterator[list[int]]:
    """Paths shorter than `limit`, roughly from the shortest up. There is one if any exists."""
    detours = Detours(arena, slot, lengths, goals, limit, deadline)
    room = min(limit, 2 * detours.lengths.max(initial=0)) - detours.lengths
    return detours.paths(map(int, detours.places[np.argsort(-room * rng.uniform(0.7, 1, len(room)))]))


def retracing_paths(
    arena: Arena,
    slot: int,
    lengths: Sequence[Floats],
    goals: Sequence[Flags],
    limit: float,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Iterator[list[int]]:
    """Likewise, but a node is paid for only once. That problem is hard, so this follows a few paths and may miss."""
    entry = int(arena.entries[slot])
    paths = [(float(lengths[0][entry]), [entry])]
    for stage, goal in enumerate(goals):
        if len(paths) > BEAM:
            chosen = [*range(BEAM // 2), *rng.choice(range(BEAM // 2, len(paths)), BEAM // 2, replace=False)]
            paths = [paths[i] for i in chosen]
        ends, trees = np.flatnonzero(goal), []
        for length, path in paths:
            deadline.check()
            unpaid = lengths[stage].copy()
            unpaid[path] = 0
            trees.append(arena.graph.shortest(unpaid, arena.at(path[-1:], length)))
        table = np.array([tree.distance[ends] for tree in trees])
        # The best way to each goal, and each path's best way on.
        picks = {*zip(table.argmin(axis=0).tolist(), range(len(ends)), strict=True)}
        picks |= {*enumerate(table.argmin(axis=1).tolist())} if len(ends) else set()
        paths = sorted(
            (table.item(row, end), paths[row][1] + trees[row].path(ends.item(end))[1:])
            for row, end in picks
            if table[row, end] < limit
        )
        if not paths:
            return
    yield from (path for _, path in paths)
