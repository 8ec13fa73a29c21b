"""One solve from start to end: search on a part of the graph, try the answer on the whole, and grow the part."""

import math
import time
from contextlib import suppress

import msgspec
import numpy as np

from ..arena import Arena, Stakes
from ..attacker import Attacker, Plan
from ..deadline import Deadline, OutOfTime
from ..document import BudgetTooSmall
from ..model import Game, Ints
from ..strategy import Policy
from . import region
from .aim import SLACK, Aim, Mix
from .cuts import border_cuts
from .limits import constrain, hold
from .nash import Nash
from .report import Trial, report
from .search import Certificate, Search
from .warm import Remains

__all__ = ["solve"]

DEFAULT_SECONDS = 60.0  # a backstop: the search nearly always closes its gap or stalls long before
TRIAL_SECONDS_PER_EDGE = 1e-7  # held back for the last trial, until one has been timed


def solve(
    game: Game,
    *,
    min_detection: float | None = None,
    budget: float | None = None,
    time_limit: float | None = None,
    warm: Policy | None = None,
    seed: int = 0,
) -> Policy:
    started = time.perf_counter()
    aim = Aim(Stakes.harm(game.payoffs), min_detection or 0.0, math.inf if budget is None else budget)
    run = _Run(game, aim, Deadline.after(DEFAULT_SECONDS if time_limit is None else time_limit), seed)
    with suppress(OutOfTime):
        run.search(Remains.of(game, warm) if warm else None)
    return msgspec.structs.replace(run.answer(), seconds=time.perf_counter() - started)


def _opposed(harm: Stakes, gain: Stakes) -> bool:
    """Whether the attacker's stakes are a multiple of the defender's, which makes the game as good as zero-sum."""
    mine, theirs = (np.array([*stakes.totals, stakes.caught]) / stakes.span for stakes in (harm, gain))
    return not theirs.any() or bool(np.allclose(mine, theirs, rtol=0, atol=1e-12))


class _Run:
    def __init__(self, game: Game, aim: Aim, deadline: Deadline, seed: int) -> None:
        self._game, self._aim, self._end = game, aim, deadline
        self._whole = self._part = Arena.of(game)
        self._rng = np.random.default_rng(seed % 2**64)
        self._limited = aim != Aim(aim.stakes)
        gain = Stakes.gain(game.payoffs)
        self._gain = None if self._limited or _opposed(aim.stakes, gain) else gain
        self._trial_seconds = TRIAL_SECONDS_PER_EDGE * len(game.indices)
        self._complete = False  # the part holds every route
        self._first_size = 0
        self._trials: dict[Mix, Trial] = {}  # on the present part
        self._best: Trial | None = None
        self._certificate = Certificate()
        self._regret = math.inf
        self._cut_short = True

    def _deadline(self) -> Deadline:
        return Deadline.after(0.95 * self._end.left - self._trial_seconds)

    def search(self, remains: Remains | None) -> None:
        self._deadline().check()
        self._part = self._whole.part(self._first_region(remains))
        self._first_size = self._part.size
        search = Search(self._part, self._aim.stakes, self._rng, complete=self._complete)
        if remains:
            search.start_from(*remains.on(self._part, self._rng, self._deadline()))
        nash = Nash(search, self._gain) if self._gain else None
        while True:
            deadline = self._deadline().part(0.9)
            leaks = self._equilibrate(nash, deadline) if nash else self._minimise(search, deadline)
            self._cut_short = not deadline.left
            if not leaks:
                return
            self._cut_short = True
            self._part = self._whole.part(self._grown(leaks))
            self._trials.clear()
            search.grow(self._part)

    def _first_region(self, remains: Remains | None) -> Ints:
        whole = self._whole
        free = [node for routes in whole.free_routes for walk in routes.values() for node in walk.nodes]
        targets = np.flatnonzero(whole.targets.any(axis=0))
        nodes = np.unique(np.concatenate((whole.entries, targets, np.array(free, dtype=np.intp))))
        if remains:
            nodes = np.union1d(nodes, remains.nodes)
            if remains.paths and len(whole.graph.indices) > region.FEW_EDGES:
                return np.union1d(nodes, region.beside(whole, remains.loose_ends))
        useful = region.relevant(whole)
        edges = np.count_nonzero(np.repeat(useful, whole.graph.degrees) & useful.take(whole.graph.indices))
        self._complete = edges <= region.FEW_EDGES
        return np.union1d(nodes, np.flatnonzero(useful) if self._complete else region.first_region(whole, useful))

    def _grown(self, leaks: list[tuple[Attacker, Plan]]) -> Ints:
        whole, nodes, deadline = self._whole, self._part.nodes, self._deadline()
        for attacker, plan in leaks:
            nodes = region.extend(nodes, region.ways_past(whole, self._part.nodes, attacker, plan, self._rng, deadline))
            if len(nodes) == self._part.size:
                nodes = region.extend(nodes, np.array(attacker.walk(plan).nodes))
        if len(nodes) == self._part.size or 2 * len(nodes) > whole.size:
            self._complete = True
            nodes = region.extend(nodes, np.flatnonzero(region.relevant(whole)))
        deadline.check()
        return nodes

    def _minimise(self, search: Search, deadline: Deadline) -> list[tuple[Attacker, Plan]]:
        """Returns the attacks on the whole graph that beat what was found on the part."""
        aim = self._aim
        if self._part.size > self._first_size and not self._complete and (mix := search.sketch(deadline)):
            # A part that has had to grow may well leak again, and then no proof on it is worth the time.
            trial = self._try(mix)
            if leaks := self._leaks(trial, aim.stakes, mix):
                self._best = min(self._best or trial, trial, key=self._rank)
                return leaks
        mix = constrain(search, aim, deadline) if self._limited else search.minimise(deadline)
        self._certificate = search.certificate
        if mix is None:
            return []
        mix = search.polish(aim, mix, self._deadline())
        trial = self._try(mix)
        self._best = min(self._best or trial, trial, key=self._rank)
        leaks = self._leaks(trial, aim.stakes, mix)
        if not aim.detects(trial.detection) and trial.attacker.arena is self._whole:
            leaks += [(trial.attacker, trial.patient[0])]
        if not leaks and self._limited and search.mix and not self._complete and self._deadline().left:
            # Only the bound can gain from this.
            leaks = self._leaks(self._try(search.mix), aim.stakes, search.mix)
        return leaks

    def _equilibrate(self, nash: Nash, deadline: Deadline) -> list[tuple[Attacker, Plan]]:
        if not self._gain or not (found := nash.find(deadline)):
            return []
        mix, certificate = found
        trial = self._try(mix)
        regret = report(self._game, self._whole, trial, certificate, self._part, []).regret
        if regret.defender + regret.attacker < self._regret:
            self._best, self._certificate, self._regret = trial, certificate, regret.defender + regret.attacker
        return self._leaks(trial, self._gain, mix)

    def _try(self, mix: Mix) -> Trial:
        """The whole graph has all the part's routes, and none that the enclosed part lacks. So if the figures on those
        two agree, they are the whole's."""
        if mix in self._trials:
            return self._trials[mix]
        payoffs, part, started = self._game.payoffs, self._part, time.perf_counter()
        trial = Trial.of(payoffs, part, mix, part)
        enclosed = None if self._complete else region.enclose(self._whole, part)
        if not self._complete and not (enclosed and trial.matches(Trial.of(payoffs, part, mix, enclosed))):
            trial = Trial.of(payoffs, part, mix, self._whole)
            self._trial_seconds = 1.5 * (time.perf_counter() - started)
        self._trials[mix] = trial
        return trial

    def _leaks(self, trial: Trial, stakes: Stakes, mix: Mix) -> list[tuple[Attacker, Plan]]:
        """The best attack of each origin that beats `mix`, for the first few origins."""
        attacker = trial.attacker
        if attacker.arena is not self._whole or mix.harm == math.inf:
            return []
        best: dict[int, Plan] = {}
        for plan in attacker.plans(stakes, mix.harm + 1e-3 * mix.loss + 100 * SLACK * stakes.span):
            best.setdefault(plan.slot, plan)
        return [(attacker, plan) for plan in list(best.values())[:2]]

    def _rank(self, trial: Trial) -> tuple[bool, float, float]:
        aim, mix = self._aim, trial.mix
        return not aim.detects(trial.detection), 0.0 if aim.affords(mix.upkeep) else mix.upkeep, aim.score(mix)

    def _fall_back(self) -> Trial:
        """No defence, or under a floor a cut that takes no search to find."""
        whole, floor = self._whole, self._aim.floor
        cut = min(border_cuts(whole), key=whole.upkeep) if floor else frozenset()
        return Trial.of(self._game.payoffs, whole, hold(cut, whole.upkeep(cut), floor), whole)

    def answer(self) -> Policy:
        aim, best = self._aim, self._best
        if best is None or not aim.detects(best.detection):
            best = self._fall_back()
        if not aim.affords(needed := best.mix.upkeep):
            raise BudgetTooSmall(
                needed,
                f"a detection of {aim.floor:g} needs a budget of {needed * (1 + 5e-6):.6g}, and the budget is "
                f"{aim.budget:g}" + ("; the time limit ended the search for a cheaper way" if self._cut_short else ""),
            )
        notes = ["The time limit ended the search: this is the best policy found by then."] if self._cut_short else []
        policy = report(self._game, self._whole, best, self._certificate, self._part, notes)
        # Rounding must not make a floor that is met look missed.
        detection = None if policy.detection is None else max(policy.detection, aim.floor)
        return msgspec.structs.replace(policy, detection=detection)
