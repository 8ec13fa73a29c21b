"""Origins, the live processes and objects that hold them, and their arrivals at nodes."""

from collections.abc import Container, Hashable
from typing import Literal

from msgspec import Struct

from .graph import Edge, Node

__all__ = ["Arrival", "Channel", "File", "Operation", "Origins", "Process", "Trail"]

MAX_PATH = 40  # nodes in a trail
MAX_NEW_EDGES = 8  # that a trail remembers

Operation = Literal["read", "write", "exec", "move"]


class Trail(Struct, frozen=True, gc=False):
    """How one origin got to its holder."""

    path: tuple[str, ...] = ()
    marks: int = 0  # a bit for each stage passed, and above those the watchers' tags
    new: frozenset[Edge] = frozenset()  # the edges crossed that were new at the time

    def longer(self, node: str) -> tuple[str, ...]:
        """The path with one more step. A long one loses its loops, and then its middle."""
        path = self.path
        if path and path[-1] == node:
            return path
        if len(path) >= MAX_PATH:
            last = {step: index for index, step in enumerate(path)}
            direct, index = [], 0
            while index < len(path):
                direct.append(path[index])
                index = last[path[index]] + 1
            if len(direct) >= MAX_PATH:
                direct[MAX_PATH // 4 : -MAX_PATH // 4] = ["…"]
            path = tuple(direct)
        return (*path, node)

    def crossing(self, *edges: Edge) -> frozenset[Edge]:
        if len(both := self.new.union(edges)) <= MAX_NEW_EDGES:
            return both
        still_new = [edge for edge in (*self.new, *both - self.new) if edge.new]
        return frozenset(still_new[:MAX_NEW_EDGES])


Origins = dict[str, Trail]


def pool(origins: Origins, into: Origins) -> None:
    """Adds origins to a holder that is at no node of its own. The later route wins, and no mark is lost."""
    for origin, trail in origins.items():
        held = into.get(origin)
        if held is None or not (held.marks & ~trail.marks or held.new):
            into[origin] = trail
        elif held is not trail:
            into[origin] = Trail(trail.path, trail.marks | held.marks, trail.crossing(*held.new))


class Process:
    __slots__ = ("command", "key", "mapped", "node", "origins", "parent", "pid", "started", "uid")

    def __init__(self, key: Hashable, node: Node, pid: int = 0) -> None:
        self.key = key
        self.node = node
        self.pid = pid
        self.parent: int | None = None  # a pid
        self.uid: int | None = None
        self.command = ""
        self.started: float | None = None  # seconds since boot
        self.origins: Origins = {}
        self.mapped: tuple[tuple[Hashable, str], ...] = ()  # (key, name) of writable shared mappings


class File:
    """Only files that have an origin or a shared mapping are remembered."""

    __slots__ = ("deleted", "links", "mappers", "name", "node", "origins")

    def __init__(self, name: str, node: Node, origins: Origins) -> None:
        self.name = name
        self.node = node
        self.origins = origins
        self.mappers: tuple[Hashable, ...] = ()
        self.links: tuple[str, ...] = ()  # its other names
        self.deleted = False


class Channel:
    """One direction of a pipe or local connection. It is no node: it joins the programs at its ends."""

    __slots__ = ("early_reader", "unread_since", "writers")

    def __init__(self) -> None:
        self.writers: dict[Node, Origins] = {}
        self.early_reader: Hashable | None = None  # read before any write was reported
        self.unread_since: float | None = None  # it holds an origin that no reader has taken yet


class Arrival(Struct, gc=False):
    """A flow from `origin` has come to `node`, by an operation of `process`."""

    time: float
    origin: str
    node: str
    stages: tuple[int, ...]  # that the node is a target of
    allowed: bool
    operation: Operation
    process: Process
    tags: int  # what this watcher has put on the flow so far
    trail: Trail
    edge: Edge | None
    accepted: Container[tuple[str, str]]  # a trail can hold an edge that has since left the graph

    @property
    def path(self) -> tuple[str, ...]:
        return self.trail.longer(self.node)

    @property
    def new_edges(self) -> list[tuple[str, str]]:
        """The edges on its way that are new, and still not accepted."""
        if not self.trail.new and not (self.edge and self.edge.new):
            return []
        crossed = {edge.ends for edge in (*self.trail.new, self.edge) if edge and edge.new}
        return sorted(ends for ends in crossed if ends not in self.accepted)
