"""One step of a flow: origins cross an edge, arrive at a node, and are learned or inspected there."""

from collections.abc import Callable, Iterable

from ..model import MAX_STAGES
from .graph import Edge, FlowGraph, Node
from .origins import Arrival, Operation, Origins, Process, Trail

__all__ = ["Carrier", "Inspector"]

TAG_BITS = 4  # for each watcher
TAG_MASK = (1 << TAG_BITS) - 1

Inspector = Callable[[Arrival], int]
"""Looks at an arrival, and returns the tags, a number below 16, that the flow carries from there on."""

_START = Trail()


class Carrier:
    def __init__(self, graph: FlowGraph) -> None:
        self.graph = graph
        self.time = 0.0  # of the event at hand
        self.arrivals = 0  # what tagging and trapping everything would inspect
        self._watchers: dict[Inspector, tuple[int, frozenset[str]]] = {}
        self._watched: frozenset[str] = frozenset()
        self._entering: dict[str, Origins] = {}  # one for each entry

    def watch(self, inspect: Inspector, nodes: Iterable[str]) -> None:
        """From now on `inspect` sees every arrival at `nodes` and at any target."""
        taken = {shift for other, (shift, _) in self._watchers.items() if other != inspect}
        shift = next(shift for shift in range(MAX_STAGES, 1 << 16, TAG_BITS) if shift not in taken)
        self._watchers[inspect] = (self._watchers.get(inspect, (shift,))[0], frozenset(nodes))
        self._watched = frozenset().union(*(watched for _, watched in self._watchers.values()))

    def unwatch(self, inspect: Inspector) -> None:
        self._watchers.pop(inspect, None)

    def tags(self, inspect: Inspector, trail: Trail) -> int:
        """What that watcher has put on a flow."""
        return trail.marks >> self._watchers[inspect][0] & TAG_MASK

    def add_tags(self, inspect: Inspector, process: Process, origin: str, tags: int) -> bool:
        """Tags the flow that a process holds, for a step that it was kept from taking. Returns whether that is news."""
        trail = process.origins.get(origin)
        if trail is None or not tags & ~self.tags(inspect, trail):
            return False
        process.origins[origin] = Trail(trail.path, trail.marks | tags << self._watchers[inspect][0], trail.new)
        return True

    def enter(self, entry: Node, process: Process, operation: Operation) -> Origins:
        """The flow that begins at an entry, where it also makes its first arrival."""
        id = entry.id
        if id in self._watched or entry.stages or (self.graph.learning and id not in entry.allowed):
            begun: Origins = {}
            self.carry({id: _START}, None, entry, begun, process, operation)
            return begun
        self.arrivals += 1
        return self._entering.get(id) or self._entering.setdefault(id, {id: Trail((id,))})

    def carry(
        self,
        origins: Origins,
        edge: Edge | None,
        node: Node,
        into: Origins | None,
        process: Process,
        operation: Operation,
    ) -> bool:
        """Brings `origins` to `node`, and to the holder there if there is one. Returns whether the holder gained."""
        gained = False
        inspected = node.stages or node.id in self._watched
        for origin, trail in origins.items():
            self.arrivals += 1
            if origin not in node.allowed and self.graph.learning:
                self.graph.allow(origin, node)
            marks = self._inspect(origin, trail, edge, node, process, operation) if inspected else trail.marks
            if into is None:
                continue
            held = into.get(origin)
            new = trail.new
            if edge is not None and edge.new and edge not in new:
                new = trail.crossing(edge)
            if held is not None:
                if (marks and marks & ~held.marks) or (new and not new <= held.new and held.crossing(*new) - held.new):
                    marks, new = marks | held.marks, held.crossing(*new)
                else:
                    # A process keeps its most telling route. A file shows the route of what was written last.
                    if operation == "write" and held.path[:-1] != trail.path:
                        into[origin] = Trail(trail.longer(node.id), held.marks, held.new)
                    continue
            into[origin] = Trail(trail.longer(node.id), marks, new)
            gained = True
        return gained

    def _inspect(
        self, origin: str, trail: Trail, edge: Edge | None, node: Node, process: Process, operation: Operation
    ) -> int:
        marks = trail.marks
        for stage in node.stages:
            marks |= 1 << stage - 1
        allowed = origin in node.allowed
        for inspect, (shift, nodes) in self._watchers.items():
            if node.stages or node.id in nodes:
                tags = marks >> shift & TAG_MASK
                arrival = Arrival(
                    self.time,
                    origin,
                    node.id,
                    node.stages,
                    allowed,
                    operation,
                    process,
                    tags,
                    trail,
                    edge,
                    self.graph.accepted,
                )
                marks ^= (tags ^ inspect(arrival) & TAG_MASK) << shift
        return marks
