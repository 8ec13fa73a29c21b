"""Applies each selection to the live flows, and reports what violates it."""

from collections.abc import Mapping

from msgspec import Struct

from ...policy.backend import Backend, Host
from ...policy.feed import Feed
from ...policy.model import Model
from ...policy.origins import Arrival
from ...policy.plugins import plugin_options
from ...policy.wire import Selection, Violation
from .checks import Checks

MAX_REPORTED = 100_000  # pairs remembered for one selection; past that, the agent drops the repeats


class Options(Struct):
    pass


class Tracker(Backend):
    options_schema = Options

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        plugin_options(host.options, Options, "backend.tracker")
        self._feed: Feed | None = None
        self._checks: Checks
        self._reported: set[tuple[str, str]] = set()
        self._inspected = 0

    def apply(self, selection: Selection, model: Model) -> None:
        feed = self._feed = self._feed or self.host.feed()
        checks = Checks(selection)
        with feed.paused() as flows:
            if hasattr(self, "_checks"):
                feed.catch_up(limit=0.02)  # what has happened already belongs to the old selection
            self._checks, self._reported = checks, set()
            flows.carrier.watch(self._inspect, checks.sources | checks.traps)
            feed.forget_repeats()

    def counters(self) -> Mapping[str, int]:
        return {"arrivals": self._feed.flows.carrier.arrivals, "inspected": self._inspected} if self._feed else {}

    def close(self) -> None:
        if self._feed:
            with self._feed.paused() as flows:
                self._feed.catch_up()
                flows.carrier.unwatch(self._inspect)

    def _inspect(self, arrival: Arrival) -> int:
        verdict = self._checks.judge(arrival)
        self._inspected += verdict.inspected
        if verdict.reason and (pair := (arrival.origin, arrival.node)) not in self._reported:
            if len(self._reported) < MAX_REPORTED:
                self._reported.add(pair)
            process = arrival.process
            self.host.report(
                Violation(
                    time=arrival.time,
                    origin=arrival.origin,
                    node=arrival.node,
                    path=arrival.path,
                    reason=verdict.reason,
                    seq=self._checks.selection.seq,
                    new_edges=tuple(arrival.new_edges),
                    operation=arrival.operation,
                    pid=process.pid or None,
                    parent_pid=process.parent or None,
                    uid=process.uid,
                    program=process.node.id,
                    command=process.command[:2000] or None,
                )
            )
        return verdict.tags
