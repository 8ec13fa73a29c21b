"""What one selection means for an arrival: tag it, check it, clear it. No I/O."""

from typing import Literal, NamedTuple

from ...policy.origins import Arrival
from ...policy.wire import Selection

TAGGED = 1


class Verdict(NamedTuple):
    tags: int  # that the flow carries on
    inspected: bool = False
    reason: Literal["rule", "new-edge"] | None = None


class Checks:
    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.sources = frozenset(selection.tags)
        self.traps = frozenset(selection.traps)
        self._rules = frozenset((rule.origin, rule.node) for rule in selection.rules)

    def judge(self, arrival: Arrival) -> Verdict:
        tags = arrival.tags | TAGGED if arrival.node in self.sources else arrival.tags
        trapped = bool(tags & TAGGED) and arrival.node in self.traps
        # A flow over a new edge is checked at every target, whatever the draw.
        strange = bool(arrival.stages and arrival.new_edges)
        if not (arrival.allowed or self.selection.learning):
            if trapped and (arrival.origin, arrival.node) in self._rules:
                return Verdict(tags, True, "rule")
            if strange:
                return Verdict(tags, True, "new-edge")
        return Verdict(tags & ~TAGGED if trapped else tags, trapped or strange)
