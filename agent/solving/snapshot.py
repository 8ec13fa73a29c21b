"""The flow graph as a game."""

from ...game.document import EdgeDoc, GameDoc, GraphDoc, NodeDoc
from ...policy.tracking.graph import FlowGraph
from ..config.tables import Config


def snapshot(graph: FlowGraph, config: Config, *, unseen: bool = True) -> GameDoc:
    """With all stages. `unseen` keeps the entries and targets that the config names but no event has touched."""
    entries = frozenset(node.id for node in graph.nodes.values() if node.entry and (unseen or node.traffic))
    nodes, edges, linked = [], [], set()
    for node in graph.nodes.values():
        if node.out:
            linked.add(node)
            linked.update(node.out)
            edges += [EdgeDoc(node.id, target.id, edge.new) for target, edge in node.out.items()]
    for node in graph.nodes.values():
        named = node.entry or node.stages or node.allowed
        if node in linked or (not node.barrier and (node.traffic or (unseen and named))):
            allowed = (node.reads or node).allowed
            nodes.append(
                NodeDoc(
                    node.id,
                    max(1, node.traffic),
                    node.entry,
                    node.stages,
                    tuple(sorted(allowed & entries)) if allowed else (),
                    reads=node.reads.id if node.reads else None,
                )
            )
    return GameDoc(graph=GraphDoc(config.payoffs(), config.stage_names), nodes=nodes, edges=edges)
