"""What the agent knows and keeps: the graph, how far learning is, and the operator's grants."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ...game.strategy import Rule
from ...policy.errors import InputError
from ...policy.model import Model
from ...policy.tracking.feed import Feed
from ...policy.tracking.flows import Flows
from ...policy.tracking.graph import Edge, FlowGraph, Node
from ..config.loading import KINDS
from ..config.tables import Config
from ..solving.plan import Grant
from .ageing import age, nearly_full
from .store import Rows, Store, StoreError

log = logging.getLogger("tagtrap")

SAVE_EVERY = 2.0  # seconds
SAVE_ROWS = 4000  # in one go, so that requests are answered in between
AGE_EVERY, AGE_WHEN_FULL = 600.0, 2.0  # seconds


class Progress(Struct):
    clock: float = 0.0  # seconds of watching, over all runs
    learning: bool = True
    learn_until: float | None = None  # on that clock; None for the config's learn_for


class Memory:
    def __init__(self, config: Config, store: Store) -> None:
        self.store = store
        self.error: str | None = None  # why nothing can be saved right now
        self.progress = store.fact("progress", Progress) or Progress(learning=config.agent.learn_for > 0)
        self.graph = FlowGraph(config.model(learning=self.progress.learning))
        self.graph.clock = self.progress.clock
        self.feed = Feed(Flows(self.graph))
        self.configure(config)
        store.load_graph(self.graph)
        self._unsaved: set[Node | Edge] = set()
        self._saved_clock = self._aged_clock = self.progress.clock
        self._ticked = time.monotonic()

    def configure(self, config: Config) -> None:
        self._config = config
        with self.feed.paused() as flows:
            self.graph.max_nodes, self.graph.max_edges = config.graph.max_nodes, config.graph.max_edges
            flows.holders.limit = config.graph.max_objects
            self.graph.configure(config.model(learning=self.progress.learning))

    def model(self) -> Model:
        model = self._config.model(learning=self.progress.learning)
        with self.feed.paused():
            graph = self.graph
            return replace(
                model,
                merged=replace(model.merged, apart=tuple(graph.namer.apart)),
                allowed=tuple(Rule(origin, node.id) for node in graph.nodes.values() for origin in node.allowed),
                edges=tuple((edge.source.id, edge.target.id) for edge in graph.edges() if not edge.new),
                accepted=tuple(graph.accepted),
            )

    # Learning

    @property
    def learning_left(self) -> float:
        until = self._config.agent.learn_for if self.progress.learn_until is None else self.progress.learn_until
        return max(0.0, until - self.progress.clock) if self.progress.learning else 0.0

    def learn_for(self, seconds: float) -> None:
        """Ends learning with 0."""
        with self.feed.paused():
            self.progress.learning = self.graph.learning = seconds > 0
            self.progress.learn_until = self.progress.clock + seconds
        self.save_all()

    # Saving

    def step(self) -> bool:
        """Advances the clock, ages the graph and saves some of it. Returns whether more is waiting to be saved."""
        now = time.monotonic()
        self.progress.clock += now - self._ticked
        self._ticked, clock = now, self.progress.clock
        due = clock >= self._saved_clock + SAVE_EVERY
        if due:
            self._saved_clock = clock
            with self.feed.paused() as flows:
                self._collect()
                every = (
                    AGE_WHEN_FULL if nearly_full(self.graph) else min(AGE_EVERY, self._config.graph.forget_after / 4)
                )
                if clock >= self._aged_clock + every:
                    self._aged_clock = clock
                    age(flows, self._config.graph.forget_after)
        if (self._unsaved and (due or not self.error)) or (due and (self.progress.learning or self.error)):
            self._save_some(SAVE_ROWS)
        return bool(self._unsaved) and not self.error

    def save_all(self) -> None:
        with self.feed.paused():
            self._collect()
        self._save_some(len(self._unsaved))

    def save(self, **facts: Any) -> None:
        with self.tolerantly():
            self.store.save(**facts)

    @contextmanager
    def tolerantly(self) -> Iterator[None]:
        """A store that fails must not stop the guarding, so the failure only shows in the log and in `status`."""
        try:
            yield
        except StoreError as error:
            if self.error is None:
                log.error("%s; carrying on from memory", error)
            self.error = str(error)

    def _collect(self) -> None:
        graph = self.graph
        graph.clock = max(self.progress.clock, graph.clock + 1e-6)  # an edge is noted as changed once for each reading
        self._unsaved |= graph.changed
        graph.changed.clear()
        if len(self._unsaved) > 2 * (graph.max_nodes + graph.max_edges):
            # The store has failed for long. Rows of forgotten parts may stay in it, and age out after a restart.
            self._unsaved = {*graph.nodes.values(), *graph.edges()}

    def _save_some(self, count: int) -> None:
        batch = [self._unsaved.pop() for _ in range(min(count, len(self._unsaved)))]
        with self.feed.paused():
            rows = Rows.of(self.graph, batch)
        with self.tolerantly():
            self.store.save(rows, progress=self.progress)
            batch, self.error = [], None
        self._unsaved.update(batch)

    # Grants

    def grant(self, wishes: list[Grant], *, revoke: bool = False) -> list[Grant]:
        """Allows pairs and accepts edges, or takes that back: all of them, stored, or none. Returns them by node id."""
        with self.feed.paused():
            grants = [self._resolve(wish, revoke) for wish in wishes]
            before = [self._holds(grant) for grant in grants]
            if revoke and not all(before):
                kind, (first, second) = (grant := grants[before.index(False)]).kind, grant.ends
                raise InputError(f"the {kind} {first} → {second} is not {'allowed' if kind == 'pair' else 'known'}")
            touched = [part for grant in grants for part in self._set(grant, not revoke)]
            try:
                rows = Rows.of(self.graph, touched)
                self.store.save(rows, granted=() if revoke else grants, revoked=grants if revoke else ())
            except StoreError:
                for grant, held in zip(grants, before, strict=True):
                    self._set(grant, held)
                raise
        return grants

    def _resolve(self, wish: Grant, revoke: bool) -> Grant:
        for name in wish.ends:
            if name.partition(":")[0] not in KINDS or not name.isprintable():
                raise InputError(f"{name!r} is not a node id such as file:/etc/shadow; copy one from `tagtrap alerts`")
        if wish.kind == "pair" and not revoke and not self.graph.namer.role(wish.ends[0]).entry:
            raise InputError(f"{wish.ends[0]} is not an entry, so it cannot be an origin")
        if wish.kind == "pair" and wish.ends[0] not in self.graph.nodes and "*" not in wish.ends[0]:
            raise InputError(f"the entry {wish.ends[0]} has never been seen")
        first, second = map(self._node_id, wish.ends)
        return replace(wish, ends=(first, second))

    def _node_id(self, name: str) -> str:
        if name in self.graph.nodes:
            return name
        if "*" in name:
            raise InputError(f"there is no node {name}, and `allow` takes no globs")
        if (id := self.graph.node(name).id) != name:
            raise InputError(f"{name} is merged with others into {id}; name that node to allow them all")
        return id

    def _edges(self, ends: tuple[str, str]) -> list[Edge]:
        """Reading a target is a step there and back, which the operator accepts as one."""
        source, target = (self.graph.nodes[id] for id in ends)
        there = [edge for edge in source.out.values() if edge.ends == ends]
        back = [edge for step in there if step.target.reads for edge in step.target.out.values()]
        if back and source in target.out:
            back.append(target.out[source])
        return there + back

    def _holds(self, grant: Grant) -> bool:
        if grant.kind == "pair":
            return grant.ends[0] in self.graph.nodes[grant.ends[1]].allowed
        return grant.ends in self.graph.accepted or any(not edge.new for edge in self._edges(grant.ends))

    def _set(self, grant: Grant, holds: bool) -> list[Node | Edge]:
        nodes = [self.graph.nodes[id] for id in grant.ends]
        if grant.kind == "pair":
            origin, node = nodes
            node.allowed = node.allowed | {origin.id} if holds else node.allowed - {origin.id}
            return [origin, node]
        (self.graph.accepted.add if holds else self.graph.accepted.discard)(grant.ends)
        edges = self._edges(grant.ends)
        for edge in edges:
            edge.new = not holds
        return [*edges, *(end for edge in edges for end in (edge.source, edge.target))]
