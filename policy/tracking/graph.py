"""The flow graph: nodes, the edges between them, and what was learned about both."""

from collections.abc import Iterator

from ..globs import literal_start
from ..model import Model
from ..nodes import printable
from .naming import Namer

__all__ = ["Edge", "FlowGraph", "Node"]

NAME_CACHE = 50_000  # names; the cache is emptied when it is full


class Node:
    __slots__ = ("allowed", "barrier", "entry", "exposed", "id", "out", "reads", "seen", "stages", "traffic")

    def __init__(self, id: str, reads: "Node | None" = None) -> None:
        self.id = id
        self.reads = reads  # on an access node: the target
        self.entry = self.barrier = False
        self.stages: tuple[int, ...] = ()
        self.exposed = False  # some route leads here from an entry
        self.traffic = 0
        self.seen = 0.0
        self.allowed: frozenset[str] = frozenset()
        self.out: dict[Node, Edge] = {}

    def __repr__(self) -> str:
        return f"Node({self.id!r})"


class Edge:
    __slots__ = ("new", "seen", "source", "target")

    def __init__(self, source: Node, target: Node, new: bool) -> None:
        self.source = source
        self.target = target
        self.new = new  # learning never saw it, and the operator has not accepted it
        self.seen = -1.0

    @property
    def ends(self) -> tuple[str, str]:
        """As an operator names it, with an access node standing for its target."""
        return (self.source.reads or self.source).id, (self.target.reads or self.target).id


class FlowGraph:
    """Past `max_nodes`, further nodes share one for each kind. Past `max_edges`, further edges go unrecorded."""

    def __init__(self, model: Model, *, max_nodes: int = 50_000, max_edges: int = 250_000) -> None:
        self.max_nodes, self.max_edges = max_nodes, max_edges
        self.nodes: dict[str, Node] = {}
        self.names: dict[str, Node] = {}  # what `node` returned lately
        self.accepted: set[tuple[str, str]] = set()  # by the operator
        self._adopted: frozenset[tuple[str, str]] = frozenset()  # known to the agent, if this graph is a backend's
        self.edge_count = 0
        self.overflow = 0  # how often a limit was hit
        self.openings = 0  # rises whenever the intruder may have gained a route
        self.last_opening = ""
        self.pairs_added = 0
        self.clock = 0.0  # seconds of watching; its owner advances it, so that wall-clock jumps age nothing
        self.changed: set[Node | Edge] = set()  # for whoever stores the graph, who also empties it
        self.configure(model)

    def configure(self, model: Model) -> None:
        """Takes on the model's roles and merging. Nodes that are there keep their ids."""
        self.namer = Namer(model)
        self.learning = model.learning
        self.names.clear()
        for node in self.nodes.values():
            node.exposed = False
            self._cast(node)
        for edge in [edge for edge in self.edges() if edge.target.barrier]:
            self.remove_edge(edge)
        for glob in model.entries + model.targets:
            if literal_start(glob) == glob:
                self.add(glob)
        for node in self.nodes.values():
            if node.entry:
                self._expose(node)

    def adopt(self, model: Model) -> None:
        """Replaces all that this graph has learned with what the agent has."""
        self.configure(model)
        for node in self.nodes.values():
            node.allowed = frozenset()
        for pair in model.allowed:
            self.allow(pair.origin, self.add(pair.node))
        self.accepted, self._adopted = set(model.accepted), frozenset(model.edges)
        for edge in self.edges():
            edge.new = not self.vouches_for(edge)

    def vouches_for(self, edge: Edge) -> bool:
        """Whether the edge is known, even if this graph has never seen it."""
        return edge.ends in self.accepted or (edge.source.id, edge.target.id) in self._adopted

    def edges(self) -> Iterator[Edge]:
        for node in self.nodes.values():
            yield from node.out.values()

    def node(self, name: str) -> Node:
        """The node that a sensor's name belongs to."""
        if (node := self.names.get(name)) is None:
            id = self.namer.node_for(printable(name))
            if id not in self.nodes and len(self.nodes) >= self.max_nodes and not any(self.namer.role(id)):
                self.overflow += 1
                id = id.partition(":")[0] + ":*"
            if len(self.names) >= NAME_CACHE:
                self.names.clear()
            node = self.names[name] = self.add(id)
        return node

    def add(self, id: str, reads: Node | None = None) -> Node:
        if (node := self.nodes.get(id)) is None:
            node = self.nodes[id] = Node(id, reads)
            node.seen = self.clock
            self._cast(node)
            self.changed.add(node)
            node.exposed = node.entry
            if node.entry or (node.stages and not reads):
                self._opened(id)
        return node

    def access(self, program: Node, target: Node) -> Node:
        """Stands for `program` reading `target`: a route passes the target there, and returns to that program only."""
        id = f"access:{target.id} by {program.id}"
        if id not in self.nodes and len(self.nodes) >= self.max_nodes:
            self.overflow += 1
            return target
        return self.add(id, target)

    def cross(self, source: Node, target: Node) -> Edge | None:
        """Counts a flow and returns its edge. A flow within one node has none."""
        source.traffic += 1
        if source is target:
            return None
        target.traffic += 1
        edge = source.out.get(target) or self.link(source, target)
        if edge.seen != self.clock or (edge.new and self.learning):
            edge.seen = source.seen = target.seen = self.clock
            edge.new &= not self.learning
            if target in source.out:
                self.changed.update((edge, source, target))
        return edge

    def link(self, source: Node, target: Node) -> Edge:
        # A live object can outlast its node, so the ends are looked up afresh.
        source, target = self.add(source.id, source.reads), self.add(target.id, target.reads)
        if (edge := source.out.get(target)) is None:
            edge = Edge(source, target, new=not self.learning)
            edge.new &= not self.vouches_for(edge)
            if self.edge_count >= self.max_edges:
                self.overflow += 1
                return edge
            source.out[target] = edge
            self.edge_count += 1
            if source.exposed:
                if target.out or target.stages:
                    self._opened(" → ".join(edge.ends))
                self._expose(target)
        return edge

    def allow(self, origin: str, node: Node) -> None:
        node.allowed |= {origin}
        self.pairs_added += 1
        self.changed.add(node)

    def remove_edge(self, edge: Edge) -> None:
        del edge.source.out[edge.target]
        self.edge_count -= 1
        self.changed.add(edge)

    def remove_node(self, node: Node) -> None:
        """Its edges must be gone already."""
        del self.nodes[node.id]
        self.names.clear()
        self.changed.add(node)

    def _cast(self, node: Node) -> None:
        if node.reads:
            node.stages = self.namer.role(node.reads.id).stages
        else:
            node.entry, node.stages, node.barrier = self.namer.role(node.id)
            self.namer.keep_apart(node.id)

    def _opened(self, where: str) -> None:
        self.openings += 1
        self.last_opening = where

    def _expose(self, start: Node) -> None:
        todo = [start] if start.entry or not start.exposed else []
        start.exposed = True
        while todo:
            for node in todo.pop().out:
                if not node.exposed:
                    node.exposed = True
                    todo.append(node)
