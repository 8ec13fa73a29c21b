"""The search for the least loss on one arena: from cuts, through the relaxation, to a double oracle."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from ..arena import Arena, Guard, Stakes, Walk
from ..attacker import TooTangled
from ..deadline import Deadline, OutOfTime
from ..defender import Mixture, least_loss
from ..program import Unsolved
from .aim import SLACK, Aim, Mix
from .cuts import Cut, border_cuts, cheap_cuts
from .marginals import Marginals, Relaxed
from .table import Table, Weighing

__all__ = ["Certificate", "Progress", "Search", "best_effort"]

SMALL = 150  # nodes up to which a game is solved exactly


@contextmanager
def best_effort() -> Iterator[None]:
    """Ends a step of the search quietly: what it has recorded so far stands."""
    with suppress(OutOfTime, TooTangled, Unsolved):
        yield


@dataclass(frozen=True)
class Certificate:
    """No deployment loses less than `bound` against `attacks`."""

    attacks: Mixture = field(default_factory=list)
    bound: float = 0.0


class Progress:
    """Tells when a gap has shrunk by less than a twentieth over the last few rounds."""

    def __init__(self, rounds: int) -> None:
        self._gaps: deque[float] = deque(maxlen=rounds + 1)

    def stalled(self, gap: float) -> bool:
        self._gaps.append(min(gap, self._gaps[-1]) if self._gaps else gap)
        return len(self._gaps) == self._gaps.maxlen and self._gaps[-1] >= 0.95 * self._gaps[0]


class Search:
    """Keeps all that it has found, so that it can go on when the arena grows or the aim changes."""

    def __init__(self, arena: Arena, stakes: Stakes, tolerance: float, rng: np.random.Generator) -> None:
        self.arena, self.stakes, self.rng = arena, stakes, rng
        self.tolerance = 1e-7 if arena.size <= SMALL and tolerance < 0.005 else tolerance
        self.table = Table(arena)
        self.marginals = Marginals(arena, stakes)
        self.certificate = Certificate()
        self.mix: Mix | None = None
        self.cuts: dict[int, list[Cut]] = {}  # by the number of stages that they keep from being passed
        self._warm = False

    @property
    def patience(self) -> int:
        return 60 if self.arena.size <= SMALL else 8

    def grow(self, arena: Arena) -> None:
        self.arena = self.marginals.arena = arena
        self.table.move_to(arena)
        self.mix, self.cuts, self._warm = None, {}, False

    def start_from(self, guards: Iterable[Guard], walks: Iterable[Walk]) -> None:
        self._warm = self.table.add_guards(guards)
        self.marginals.add(walks)

    def cut(self, stages: int, deadline: Deadline) -> list[Cut]:
        if stages not in self.cuts:
            self.cuts[stages] = []
            for cut in cheap_cuts(self.arena, stages, deadline):
                self.cuts[stages].append(cut)
                self.table.add_guards([cut.guard])
        return self.cuts[stages]

    def guardable(self) -> range:
        """The numbers of stages that no walk of allowed pairs passes."""
        free = (walk.passed for routes in self.arena.free_routes for walk in routes.values())
        return range(max(free, default=0) + 1, self.arena.stages + 1)

    def minimise(self, deadline: Deadline) -> None:
        """Improves `mix` and `certificate` until they meet, progress stalls or the time is up."""
        if self._warm:
            with best_effort():
                self._weigh(deadline)
                self._relax(deadline, rounds=4)
        if not self._warm:
            with best_effort():
                self.table.add_guards(border_cuts(self.arena))
        if not self._closed():
            with best_effort():
                for stages in self.guardable():
                    self.marginals.add(walk for cut in self.cut(stages, deadline.part(0.7)) for walk in cut.walks)
            with best_effort():
                self._weigh(deadline)
            with best_effort():
                self._relax(deadline.part(0.7))
            with best_effort():
                self._alternate(deadline)

    def _gap(self) -> float:
        return self.mix.loss - self.certificate.bound if self.mix else math.inf

    def _closed(self) -> bool:
        return self.mix is not None and self._gap() <= self.tolerance * self.mix.loss + SLACK * self.stakes.span

    def _weigh(self, deadline: Deadline) -> Weighing:
        weighing = self.table.weigh(Aim(self.stakes), deadline)
        if self.mix is None or weighing.mix.loss < self.mix.loss:
            self.mix = weighing.mix
        return weighing

    def _certify(self, attacks: Mixture, deadline: Deadline) -> Guard:
        """Returns the best response to `attacks`."""
        total = max(1.0, sum(weight for weight, _ in attacks))
        attacks = [(weight / total, walk) for weight, walk in attacks]
        guard, bound = least_loss(self.arena, attacks, self.stakes, deadline)
        if bound > self.certificate.bound:
            self.certificate = Certificate(attacks, bound)
        return guard

    def widen(self, marginals: Marginals, relaxed: Relaxed, deadline: Deadline) -> bool:
        """Adds walks that `relaxed` lets through, and tells whether there were any."""
        return any(marginals.add(marginals.leaks(relaxed, self.rng, deadline, retrace=way)) for way in (False, True))

    def _relax(self, deadline: Deadline, rounds: int = 1_000) -> None:
        progress = Progress(12)
        self.marginals.add(self.table.walks)
        for number in range(1, rounds + 1):
            relaxed = self.marginals.solve(deadline)
            if relaxed.value > self.certificate.bound:
                self._certify(relaxed.attacks, deadline)
            if self._closed():
                return
            done = progress.stalled(self._gap()) or not self.widen(self.marginals, relaxed, deadline)
            if done or number % 6 == 0:
                self.table.add_guards(relaxed.guards(self.arena, deadline))
                self._weigh(deadline)
                self.marginals.add(self.table.walks)
            if done:
                return

    def _alternate(self, deadline: Deadline) -> None:
        """The double oracle. It also answers a blend with the certificate, whose many walks call for wider guards."""
        progress = Progress(self.patience)
        while not self._closed() and not progress.stalled(self._gap()):
            attacks = self._weigh(deadline).attacks
            blend = {walk: 0.7 * weight for weight, walk in self.certificate.attacks}
            for weight, walk in attacks:
                blend[walk] = blend.get(walk, 0.0) + 0.3 * weight
            guards = [self._certify([(weight, walk) for walk, weight in blend.items()], deadline)]
            if not self._closed() and not self.table.add_guards([*guards, self._certify(attacks, deadline)]):
                return
