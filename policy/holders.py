"""The tables of live processes, files and channels. Each has a limit, and none loses an origin at it."""

from collections.abc import Callable, Hashable
from itertools import islice
from typing import TypeVar

from .graph import Node
from .origins import Channel, File, Origins, Process, pool
from .residue import Residue

__all__ = ["Holders"]

STRAY_SECONDS = 3600  # how long unknown processes and channels are suspected after such an eviction

T = TypeVar("T")


class Holders:
    def __init__(self, limit: int = 50_000) -> None:
        self.limit = limit  # for each table
        self.processes: dict[Hashable, Process] = {}
        self.by_pid: dict[int, Process] = {}
        self.files: dict[Hashable, File] = {}
        self.channels: dict[Hashable, Channel] = {}
        self.residue = Residue()
        self.sweeps = 0
        self._strays: dict[Node, Origins] = {}  # of evicted processes and unread channels, by program
        self._strays_until = 0.0

    def add_process(self, process: Process, time: float) -> Process:
        if len(self.processes) >= self.limit:
            for old in self._evict(self.processes, lambda old: not old.origins):
                self.forget_pid(old)
                self._stray(old.node, old.origins, time)
        self.processes[process.key] = self.by_pid[process.pid] = process
        return process

    def forget_pid(self, process: Process) -> None:
        if self.by_pid.get(process.pid) is process:
            del self.by_pid[process.pid]

    def add_file(self, key: Hashable, name: str, node: Node) -> File:
        if len(self.files) >= self.limit:
            for old in self._evict(self.files, lambda old: old.deleted or not old.origins):
                if old.origins and not old.deleted:
                    self.residue.leave(old.name, old.origins)
        file = self.files[key] = File(name, node, dict(self.residue.at(name)))
        return file

    def add_channel(self, key: Hashable, time: float) -> Channel:
        if len(self.channels) >= self.limit:
            for old in self._evict(self.channels, lambda old: not (old.unread and any(old.writers.values()))):
                if old.unread:
                    for program, origins in old.writers.items():
                        self._stray(program, origins, time)
        channel = self.channels[key] = Channel()
        return channel

    def strays(self, time: float) -> dict[Node, Origins]:
        """What a process or channel that is not remembered may hold."""
        if self._strays and time > self._strays_until:
            self._strays.clear()
        return self._strays

    def _stray(self, program: Node, origins: Origins, time: float) -> None:
        if origins:
            if program not in self._strays and len(self._strays) >= 64:
                program = next(iter(self._strays))
            pool(origins, self._strays.setdefault(program, {}))
            self._strays_until = time + STRAY_SECONDS

    def _evict(self, table: dict[Hashable, T], harmless: Callable[[T], bool]) -> list[T]:
        """Takes out the oldest harmless ones, and others only if that frees less than an eighth."""
        self.sweeps += 1
        keys = list(islice((key for key, holder in table.items() if harmless(holder)), self.limit // 4 + 1))
        evicted = [table.pop(key) for key in keys]
        shortfall = self.limit // 8 + 1 - len(evicted)
        return evicted + [table.pop(key) for key in list(islice(table, max(0, shortfall)))]
