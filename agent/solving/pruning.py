"""Cuts a game down: to the nodes that matter, as the paper does, and to the stages that can be passed in order."""

from collections.abc import Collection
from itertools import chain
from typing import Literal

import networkx as nx
from msgspec.structs import replace

from ...game.document import GameDoc

Pruning = Literal["upstream", "downstream", "point-to-point"]


def prune(game: GameDoc, how: Pruning = "point-to-point") -> GameDoc:
    """Keeps what is upstream of a target, downstream of an entry, or both. Entries and targets always stay."""
    graph = _digraph(game)
    entries = {node.id for node in game.nodes if node.entry}
    targets = {node.id for node in game.nodes if node.stages}
    kept = set(graph)
    if how != "upstream":
        kept &= _reach(graph, entries)
    if how != "downstream":
        kept &= _reach(graph.reverse(copy=False), targets)
    kept |= entries | {node.id for node in game.nodes if node.stages and not node.reads}
    return replace(
        game,
        nodes=[node for node in game.nodes if node.id in kept],
        edges=[edge for edge in game.edges if edge.source in kept and edge.target in kept],
    )


def reachable_chain(game: GameDoc) -> tuple[int, ...]:
    """The stages, counted from 1, of the chain with the most at stake that an intruder can pass in order."""
    graph = _digraph(game)
    losses = game.graph.payoffs.stage_losses
    targets = [{node.id for node in game.nodes if stage + 1 in node.stages} for stage in range(len(losses))]
    everything = set().union(*targets)

    def targets_after(starts: Collection[str]) -> frozenset[str]:
        return frozenset(_reach(graph, starts) & everything)

    def worth(stages: tuple[int, ...]) -> tuple[float, int]:
        return sum(losses[stage - 1] for stage in stages), len(stages)

    # Chains that can go on to the same targets have the same future, so only the best of them is kept.
    best: dict[frozenset[str], tuple[int, ...]] = {targets_after([node.id for node in game.nodes if node.entry]): ()}
    for stage, goals in enumerate(targets, start=1):
        for ahead, stages in list(best.items()):
            if reached := ahead & goals:
                after = targets_after(reached)
                best[after] = max(best.get(after, ()), (*stages, stage), key=worth)
    return max(best.values(), key=worth)


def with_stages(game: GameDoc, stages: tuple[int, ...]) -> GameDoc:
    """The game with only these stages, numbered afresh."""
    payoffs, names = game.graph.payoffs, game.graph.stage_names
    numbers = {old: new for new, old in enumerate(stages, start=1)}
    payoffs = replace(
        payoffs,
        stage_rewards=tuple(payoffs.stage_rewards[stage - 1] for stage in stages),
        stage_losses=tuple(payoffs.stage_losses[stage - 1] for stage in stages),
    )
    return replace(
        game,
        graph=replace(game.graph, payoffs=payoffs, stage_names=names and tuple(names[stage - 1] for stage in stages)),
        nodes=[
            replace(node, stages=tuple(numbers[stage] for stage in node.stages if stage in numbers))
            if node.stages
            else node
            for node in game.nodes
        ],
    )


def playable(game: GameDoc) -> tuple[GameDoc, list[str]]:
    """The game as the agent solves it, and the names of the stages left out. With no chain at all, it is unchanged."""
    stages = reachable_chain(game)
    count = len(game.graph.payoffs.stage_losses)
    names = game.graph.stage_names or [f"stage {stage}" for stage in range(1, count + 1)]
    left_out = [name for stage, name in enumerate(names, start=1) if stage not in stages]
    return with_stages(game, stages) if stages else game, left_out


def _digraph(game: GameDoc) -> "nx.DiGraph[str]":
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(node.id for node in game.nodes)
    graph.add_edges_from((edge.source, edge.target) for edge in game.edges)
    return graph


def _reach(graph: "nx.DiGraph[str]", starts: Collection[str]) -> set[str]:
    return set(chain.from_iterable(nx.bfs_layers(graph, list(starts))))
