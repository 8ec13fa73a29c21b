"""The agent's state in SQLite. Each method is one transaction, and what it wrote survives SIGKILL."""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ...policy.errors import Failure
from ...policy.tracking.graph import Edge, FlowGraph, Node
from ..solving.plan import Grant, Revision

FORMAT = 1
APPLICATION = int.from_bytes(b"tgtr")
MAX_ALERTS = 100_000
MAX_REVISIONS = 200

_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, json BLOB NOT NULL);
CREATE TABLE nodes (
    id TEXT PRIMARY KEY, reads TEXT, traffic INTEGER NOT NULL, seen REAL NOT NULL, allowed TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE edges (
    source TEXT, target TEXT, new INTEGER NOT NULL, seen REAL NOT NULL, PRIMARY KEY (source, target)
) WITHOUT ROWID;
CREATE TABLE grants (kind TEXT, first TEXT, second TEXT, time TEXT NOT NULL, PRIMARY KEY (kind, first, second));
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY, seq INTEGER, origin TEXT, node TEXT, json BLOB NOT NULL, UNIQUE (seq, origin, node)
);
CREATE TABLE revisions (id INTEGER PRIMARY KEY, json BLOB NOT NULL);
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

T = TypeVar("T")
AlertKey = tuple[int, str, str]  # seq, origin, node


class StoreError(Failure):
    pass


class Rows(msgspec.Struct):
    """Changes to the graph, copied out so that they can be written while events flow."""

    nodes: list[tuple[str, str | None, int, float, frozenset[str]]] = []
    edges: list[tuple[str, str, bool, float]] = []
    gone_nodes: list[tuple[str]] = []
    gone_edges: list[tuple[str, str]] = []

    @classmethod
    def of(cls, graph: FlowGraph, changed: Iterable[Node | Edge]) -> "Rows":
        """What the graph holds now under these names, which may be a successor of the object that changed."""
        rows, nodes = cls(), graph.nodes
        parts = set(changed)
        # With both its ends, or a crash between two saves could leave an edge whose node lost its meaning.
        for part in parts.union(*((part.source, part.target) for part in parts if isinstance(part, Edge))):
            if isinstance(part, Edge):
                ends = part.source.id, part.target.id
                if ends[0] in nodes and ends[1] in nodes and (edge := nodes[ends[0]].out.get(nodes[ends[1]])):
                    rows.edges.append((*ends, edge.new, edge.seen))
                else:
                    rows.gone_edges.append(ends)
            elif node := nodes.get(part.id):
                rows.nodes.append(
                    (node.id, node.reads.id if node.reads else None, node.traffic, node.seen, node.allowed)
                )
            else:
                rows.gone_nodes.append((part.id,))
        return rows


class Store:
    def __init__(self, state_dir: Path, *, read_only: bool = False) -> None:
        self.path = state_dir / "state.db"
        with self._explained():
            empty = self._inspect()
            if read_only and empty:
                raise StoreError(f"there is no stored state in {state_dir}")
            if not read_only:
                os.close(os.open(self.path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600))
            self._db = self._connect("ro" if read_only else "rw")
            if not read_only:
                self._db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 8000000;"
                    + (_SCHEMA if empty else "")
                )

    def close(self) -> None:
        self._db.close()

    def fact(self, name: str, kind: type[T]) -> T | None:
        with self._explained():
            row = self._db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
            return msgspec.json.decode(row[0], type=kind) if row else None

    def load_graph(self, graph: FlowGraph) -> None:
        with self._explained():
            graph.accepted = {grant.ends for grant in self.grants() if grant.kind == "edge"}
            for id, reads, traffic, seen, allowed in self._db.execute("SELECT * FROM nodes"):
                node = graph.add(id, graph.add(reads) if reads else None)
                node.traffic, node.seen = traffic, seen
                node.allowed = msgspec.json.decode(allowed, type=frozenset[str])
            for source, target, new, seen in self._db.execute("SELECT * FROM edges"):
                if not (end := graph.add(target)).barrier:
                    edge = graph.link(graph.add(source), end)
                    edge.new, edge.seen = bool(new), seen
            graph.changed.clear()

    def save(
        self, rows: Rows | None = None, *, granted: Iterable[Grant] = (), revoked: Iterable[Grant] = (), **facts: Any
    ) -> None:
        with self._explained(), self._db as db:
            if rows:
                _each(db, "DELETE FROM edges WHERE (source, target) IN ({})", rows.gone_edges)
                _each(db, "DELETE FROM nodes WHERE id IN ({})", rows.gone_nodes)
                _each(db, "REPLACE INTO nodes {}", rows.nodes)
                _each(db, "REPLACE INTO edges {}", rows.edges)
            db.executemany("REPLACE INTO grants VALUES (?, ?, ?, ?)", [(g.kind, *g.ends, g.time) for g in granted])
            db.executemany(
                "DELETE FROM grants WHERE (kind, first, second) = (?, ?, ?)", [(g.kind, *g.ends) for g in revoked]
            )
            db.executemany("REPLACE INTO facts VALUES (?, ?)", [(k, msgspec.json.encode(v)) for k, v in facts.items()])

    def grants(self) -> list[Grant]:
        with self._explained():
            rows = self._db.execute("SELECT * FROM grants ORDER BY time").fetchall()
        return [Grant(kind, (first, second), time) for kind, first, second, time in rows]

    def add_alerts(self, alerts: list[tuple[int, AlertKey, bytes]]) -> None:
        with self._explained(), self._db as db:
            db.executemany("REPLACE INTO alerts VALUES (?, ?, ?, ?, ?)", [(id, *key, json) for id, key, json in alerts])
            db.execute("DELETE FROM alerts WHERE id <= ?", (alerts[-1][0] - MAX_ALERTS,))

    def has_alert(self, key: AlertKey) -> bool:
        with self._explained():
            return bool(self._db.execute("SELECT 1 FROM alerts WHERE (seq, origin, node) = (?, ?, ?)", key).fetchone())

    def last_alert(self) -> int:
        with self._explained():
            return int(self._db.execute("SELECT coalesce(max(id), 0) FROM alerts").fetchone()[0])

    def alerts(self, after: int, limit: int) -> list[tuple[int, bytes]]:
        with self._explained():
            query = "SELECT id, json FROM alerts WHERE id > ? ORDER BY id LIMIT ?"
            return self._db.execute(query, (after, limit)).fetchall()

    def add_revision(self, revision: Revision) -> None:
        with self._explained(), self._db as db:
            id = db.execute("INSERT INTO revisions (json) VALUES (?)", (msgspec.json.encode(revision),)).lastrowid
            db.execute("DELETE FROM revisions WHERE id <= ? - ?", (id, MAX_REVISIONS))

    def revisions(self) -> list[Revision]:
        with self._explained():
            return [
                msgspec.structs.replace(msgspec.json.decode(json, type=Revision), id=id)
                for id, json in self._db.execute("SELECT * FROM revisions ORDER BY id")
            ]

    def _connect(self, mode: str) -> sqlite3.Connection:
        # An embedded agent is built on one thread and runs on another, but never on two at once.
        return sqlite3.connect(f"{self.path.as_uri()}?mode={mode}", uri=True, timeout=1, check_same_thread=False)

    def _inspect(self) -> bool:
        """Whether the store is still empty. It only reads, so that a file that is refused stays as it was."""
        if not self.path.exists() or self.path.stat().st_size == 0:
            return True
        logs = [Path(f"{self.path}-{log}") for log in ("wal", "journal")]
        # With no log to replay, `immutable` keeps SQLite from making files beside it.
        mode = "rw" if logs[1].exists() else "ro" if logs[0].exists() else "ro&immutable=1"
        with closing(self._connect(mode)) as db:
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT:
                raise StoreError(
                    f"{self.path} has format version {version}, newer than this tagtrap's {FORMAT}. "
                    "It was left untouched: upgrade tagtrap, or use another state_dir"
                )
            if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return True
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
                raise sqlite3.DatabaseError("it is another program's database")
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
        return False

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.MsgspecError, UnicodeDecodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name == "SQLITE_FULL" or (name.startswith(("SQLITE_IOERR", "SQLITE_CANTOPEN")) and self._disk_is_full()):
                raise StoreError(f"cannot write {self.path}: the disk is full") from None
            if isinstance(error, sqlite3.OperationalError) and name not in ("SQLITE_ERROR", ""):
                raise StoreError(f"cannot use {self.path}: {error}") from None
            raise StoreError(
                f"{self.path} is damaged ({error}). It was kept: restore a backup, or move it away to learn afresh"
            ) from None
        except OSError as error:
            raise StoreError(f"cannot use {self.path}: {error.strerror}") from None

    def _disk_is_full(self) -> bool:
        space = os.statvfs(self.path.parent)
        return space.f_bavail * space.f_frsize < 100_000


def _each(db: sqlite3.Connection, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
    """All rows in one statement. `executemany` gives up the GIL for each, and a busy feed is slow to give it back."""
    if rows:
        columns = ", ".join(f"json_extract(value, '$[{index}]')" for index in range(len(rows[0])))
        db.execute(statement.format(f"SELECT {columns} FROM json_each(?)"), (msgspec.json.encode(rows).decode(),))
