"""Which part of a large graph to solve on.

Any walk in a part is a real walk, so a bound found there holds for the whole. A policy found there is tried on the
whole graph, and the part grows along the attacks that beat it.
"""

from itertools import islice

import numpy as np

from ..arena import Arena
from ..attacker import Attacker, Plan
from ..deadline import Deadline
from ..digraph import Digraph, flags
from ..model import Flags, Floats, Ints
from .paths import Detours

__all__ = ["FEW_EDGES", "around", "extend", "first_region", "relevant", "ways_past"]

FEW_EDGES = 30_000  # up to which a graph is solved whole
HUBS = 100
NEIGHBOURS = 600  # in one step, in one direction


def relevant(whole: Arena) -> Flags:
    """The nodes on some way from an entry to a target."""
    return whole.graph.reach(whole.entries) & whole.graph.reverse.reach(np.flatnonzero(whole.targets.any(axis=0)))


def extend(region: Ints, nodes: Ints) -> Ints:
    return np.concatenate((region, np.setdiff1d(nodes, region)))


def first_region(whole: Arena, useful: Flags) -> Ints:
    """The entries and targets, the busiest nodes, and enough between them to carry what an attacker would send."""
    graph = whole.graph
    busy = np.where(useful, np.minimum(graph.degrees, graph.reverse.degrees) * _room(whole), 0)
    hubs = np.argpartition(-busy, min(HUBS, whole.size - 1))[:HUBS]
    ends = np.union1d(whole.entries, np.flatnonzero(whole.targets.any(axis=0) & useful))
    return np.union1d(hubs, around(whole, ends, useful, steps=3))


def around(whole: Arena, nodes: Ints, useful: Flags, steps: int) -> Ints:
    """`nodes`, and on either side of each the costliest neighbours, until cutting them costs more than cutting it."""
    room = np.where(useful, _room(whole), 0)
    demand = 2 * room
    demand[whole.entries] = np.inf
    found = [nodes]
    for graph in (whole.graph, whole.graph.reverse):
        frontier = nodes
        for _ in range(steps):
            frontier = _costliest(graph, frontier, room, demand)
            found.append(frontier)
    return np.unique(np.concatenate(found))


def _room(whole: Arena) -> Floats:
    room = whole.node_costs + whole.rule_costs.mean()
    return room + (1e-3 * room.mean() or 1.0)


def _costliest(graph: Digraph, nodes: Ints, room: Floats, demand: Floats) -> Ints:
    """Each node's costliest successors, which count for no more than half its demand each."""
    heads = graph.indices[graph.edges_from(nodes)]
    owner = np.repeat(np.arange(len(nodes)), graph.degrees[nodes])
    heads = heads[np.argsort(owner - room[heads] / (2 * room.max() or 1))]
    first = (np.cumsum(graph.degrees[nodes]) - graph.degrees[nodes])[owner]
    wanted = demand[nodes][owner]
    given = np.minimum(room[heads], wanted / 2)
    earlier = np.cumsum(given) - given
    taken = np.flatnonzero((earlier - earlier[first] < wanted * 0.999) & (given > 0))
    taken = taken[np.argsort(taken - first[taken], kind="stable")[:NEIGHBOURS]]
    return np.unique(heads[taken]).astype(np.intp)


def ways_past(
    whole: Arena, region: Ints, attacker: Attacker, plan: Plan, rng: np.random.Generator, deadline: Deadline
) -> Ints:
    """The nodes of many walks along `plan`: the shortest, and some at random."""
    lengths = rng.uniform(1, 1.5, whole.size) * (1 + np.median(room := _room(whole)) / room)
    masks = [0]
    for leg in plan.legs:
        masks[-1] |= leg.mask
        masks += [] if leg.waits else [0]
    goals = list(whole.targets[: len(masks) - 1])
    if plan.patient:
        goals[-1] = whole.ends(plan.slot)
    walled = [attacker.walled(lengths, plan.slot, mask) for mask in masks[:-1]]
    detours = Detours(whole, plan.slot, walled, goals, np.inf, deadline)
    outside = ~flags(whole.size, region)[detours.places % whole.size]
    places, count = detours.places[outside], max(100, len(region) // 4)
    shortest = places[np.argsort(detours.lengths[outside])[:count]]
    order = np.concatenate((shortest, rng.permutation(places)[:count]))
    found = [node for path in islice(detours.paths(order.tolist()), 2 * count) for node in path]
    return np.unique(np.array(found, dtype=np.intp))
