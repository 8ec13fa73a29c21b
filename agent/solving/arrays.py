"""From a snapshot to the arrays that the solvers take."""

from bisect import bisect_left
from dataclasses import replace
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from ...game.digraph import flags
from ...game.document import GameDoc
from ...game.model import Game
from .snapshot import Snapshot


def game_of(snapshot: Snapshot) -> Game:
    """Raises GameError like `Game.from_doc`, which reads the few nodes that have a role. The rest are only columns."""
    core = Game.from_doc(GameDoc(graph=snapshot.graph, nodes=list(snapshot.roles.values()), edges=[]))
    present = ~flags(len(snapshot.ids), list(snapshot.absent))
    number = np.cumsum(present, dtype=np.int32) - 1
    ids, (degrees, heads) = tuple(compress(snapshot.ids, present.tolist())), _edges(snapshot)
    if snapshot.absent:
        degrees, heads = degrees[present], number[heads]
    indptr = np.concatenate(([0], np.cumsum(degrees))).astype(np.int32)

    new = np.zeros(len(heads), np.bool_)
    for tail, head in number[np.array(snapshot.new, np.intp)].tolist():
        new[bisect_left(heads.data, head, indptr.item(tail), indptr.item(tail + 1))] = True

    place = number[list(snapshot.roles)].astype(np.intp)
    targets = np.zeros((core.stages, len(ids)), np.bool_)
    targets[:, place] = core.targets
    arm_costs = {place.item(node): cost for node, cost in core.arm_costs.items()}
    if costs := snapshot.arm_costs:
        prices = np.floor(costs.of(np.frombuffer(costs.sources, np.int32), np.frombuffer(costs.lateness)))
        priced = np.flatnonzero(~targets.any(axis=0))
        arm_costs = dict(zip(priced.tolist(), prices[present[: len(prices)]][priced].tolist(), strict=True))
    return replace(
        core,
        ids=ids,
        traffic=np.array(snapshot.traffic, np.float64)[present],
        indptr=indptr,
        indices=heads,
        new=new,
        entries=place[core.entries],
        allowed=tuple(place[nodes] for nodes in core.allowed),
        targets=targets,
        own_rule_costs={place.item(node): cost for node, cost in core.own_rule_costs.items()},
        reads={place.item(node): target for node, target in core.reads.items()},
        arm_costs=arm_costs,
    )


def _edges(snapshot: Snapshot) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Its `degrees` and `heads`, with the edges of `into` among them."""
    degrees, heads = np.frombuffer(snapshot.degrees, np.int32), np.frombuffer(snapshot.heads, np.int32)
    if not (into := snapshot.into):
        return degrees, heads
    tails = np.fromiter(chain.from_iterable(into.values()), np.intp)
    added, order = np.repeat(list(into), list(map(len, into.values()))), tails.argsort(kind="stable")
    heads = np.insert(heads, np.cumsum(degrees)[tails[order]], added[order])
    return degrees + np.bincount(tails, minlength=len(degrees)).astype(np.int32), heads
