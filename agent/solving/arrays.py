"""From a snapshot to the arrays that the solvers take."""

from bisect import bisect_left
from dataclasses import replace
from itertools import compress

import numpy as np

from ...game.digraph import flags
from ...game.document import GameDoc
from ...game.model import Game
from .snapshot import Snapshot


def game_of(snapshot: Snapshot) -> Game:
    """Raises GameError like `Game.from_doc`, which reads the few nodes that have a role. The rest are only columns."""
    core = Game.from_doc(GameDoc(graph=snapshot.graph, nodes=list(snapshot.roles.values()), edges=[]))
    present = ~flags(len(snapshot.ids), list(snapshot.absent))
    number = np.cumsum(present, dtype=np.int32) - 1
    ids, heads = tuple(compress(snapshot.ids, present.tolist())), np.frombuffer(snapshot.heads, np.int32)
    if snapshot.absent:
        heads = number[heads]
    degrees = np.frombuffer(snapshot.degrees, np.int32)[present]
    indptr = np.concatenate(([0], np.cumsum(degrees))).astype(np.int32)

    new = np.zeros(len(heads), np.bool_)
    for tail, head in number[np.array(snapshot.new, np.intp)].tolist():
        new[bisect_left(heads.data, head, indptr.item(tail), indptr.item(tail + 1))] = True

    place = number[list(snapshot.roles)].astype(np.intp)
    targets = np.zeros((core.stages, len(ids)), np.bool_)
    targets[:, place] = core.targets
    arm_costs = {place.item(node): cost for node, cost in core.arm_costs.items()}
    if costs := snapshot.arm_costs:
        weights = np.frombuffer(costs.weights)
        weights, priced = weights[present[: len(weights)]], np.flatnonzero(~targets.any(axis=0))
        arm_costs = dict(
            zip(priced.tolist(), np.floor(costs.least + costs.scale * weights[priced]).tolist(), strict=True)
        )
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
