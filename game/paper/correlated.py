"""The solvers `correlated` and `correlated-bundled`: the chances that Algorithm 2 learns, averaged over its rounds.

The algorithm knows nothing of floors and budgets, so they are imposed afterwards. For a floor, a cut across every
route is raised to that chance. For a budget, all the rest is scaled down.
"""

import math
import time

import numpy as np
from msgspec.structs import replace

from ..digraph import Digraph
from ..evaluation import evaluate
from ..model import Floats, Game
from ..strategy import Deployment, Policy, Rule
from .cuts import Cut, min_cut
from .learning import Learning, learn
from .scoring import NO_ROUTE, Attacks, named, remarks, score
from .strategies import Switches

__all__ = ["policy_of", "solve", "solve_bundled"]

_NAMES = {False: "correlated", True: "correlated-bundled"}  # by whether it is bundled
_MOST_ATTACKS = 250
_LEVELS = 100  # a bundle's chance is rounded to a hundredth, which bounds the number of deployments
_LEARNING_SHARE = 0.7  # of a time limit; the rest is for the figures


def solve(
    game: Game,
    *,
    min_detection: float | None = None,
    budget: float | None = None,
    time_limit: float | None = None,
    warm: Policy | None = None,
    seed: int = 0,
) -> Policy:
    """A coin for each switch. The algorithm always starts from even chances, so `warm` is unused."""
    return _solve(game, False, min_detection, budget, time_limit, seed)


def solve_bundled(
    game: Game,
    *,
    min_detection: float | None = None,
    budget: float | None = None,
    time_limit: float | None = None,
    warm: Policy | None = None,
    seed: int = 0,
) -> Policy:
    """A node's tag, trap and rules move together. A draw arms the nodes whose chance is above one random number."""
    return _solve(game, True, min_detection, budget, time_limit, seed)


def policy_of(game: Game, learning: Learning) -> Policy:
    """The policy of one run of `learn`, with no floor or budget."""
    return _scored(game, learning, _learned(learning))


def _solve(
    game: Game, bundled: bool, min_detection: float | None, budget: float | None, time_limit: float | None, seed: int
) -> Policy:
    started, seconds = time.perf_counter(), math.inf if time_limit is None else time_limit
    if not (Digraph(game.indptr, game.indices).reach(game.entries) & game.targets[0]).any():
        return replace(evaluate(game, [Deployment(1.0)], solver=_NAMES[bundled]), notes=(NO_ROUTE,))
    learning = learn(game, bundled=bundled, seed=seed, time_limit=seconds * _LEARNING_SHARE)
    learned, notes = _learned(learning), []
    floor = np.zeros(learned.shape)
    if min_detection:
        floor = _floor(learning, min_cut(game, game.stages - 1, time_limit=seconds / 10), min_detection)
    chances = np.maximum(learned, floor)
    if (chances > learned).any():
        notes.append("For the floor on detection, a cut across every route is armed more often than was learned.")
    needed, upkeep = _upkeep(game, floor), _upkeep(game, chances)
    if budget is not None and upkeep > budget:
        if needed > budget:
            chances = floor * (budget / needed)
        else:
            chances = floor + (chances - floor) * ((budget - needed) / (upkeep - needed))
        notes.append(f"The chances were scaled down to keep to the budget, from an upkeep of {upkeep:.6g}.")
    policy = _scored(game, learning, chances)
    notes = [*policy.notes, *notes, *remarks(policy, min_detection, needed)]
    return replace(policy, notes=tuple(notes), seconds=time.perf_counter() - started)


def _learned(learning: Learning) -> Floats:
    """Rows of tags, traps and each origin's rules."""
    chances = np.vstack([learning.switches.tag, learning.switches.trap, learning.switches.rule])
    if learning.bundled:
        return (chances * _LEVELS).round() / _LEVELS * chances[2:].any(axis=0)  # no rule, no bundle
    return chances


def _floor(learning: Learning, cut: Cut, min_detection: float) -> Floats:
    floor = np.zeros((2 + len(learning.switches.rule), len(learning.switches.tag)))
    for slot, node in cut.pairs:
        floor[[0, 1, 2 + slot], node] = min_detection if learning.bundled else math.cbrt(min_detection)
    return floor


def _switches(chances: Floats) -> Switches:
    return Switches(chances[0], chances[1], chances[2:])


def _upkeep(game: Game, chances: Floats) -> float:
    return _switches(chances).upkeep(game)


def _scored(game: Game, learning: Learning, chances: Floats) -> Policy:
    if learning.bundled:
        deployments = _nested(game, chances)
        policy = evaluate(game, deployments, named(game, _attacks(learning)), solver=_NAMES[True])
    else:
        policy = score(game, _switches(chances), _attacks(learning), solver=_NAMES[False])
    notes = [
        f"After {len(learning.walks):,} rounds, no single player would have gained more a round by a swap than "
        f"{learning.regret.defender:.3g} (defender) or {learning.regret.attacker:.3g} (attacker). "
        "That is only a local equilibrium, and 'equilibrium' may lose far less.",
        *policy.notes,
    ]
    return replace(policy, notes=tuple(notes))


def _attacks(learning: Learning) -> Attacks:
    """The walks played. An even sample of their sorted list keeps each one's share to within a step."""
    walks, count = sorted(learning.walks), min(len(learning.walks), _MOST_ATTACKS)
    return [(1 / count, walks[(2 * step + 1) * len(walks) // (2 * count)]) for step in range(count)]


def _nested(game: Game, chances: Floats) -> list[Deployment]:
    """One deployment for each level among the chances, with every switch that reaches it."""
    deployments, below = [], 0.0
    for level in np.union1d(chances[chances > 0], [1.0]).tolist():
        rules = np.argwhere(chances[2:] >= level).tolist()
        nodes = tuple(game.ids[node] for node in sorted({node for _, node in rules}))
        named_rules = tuple(Rule(game.ids[game.entries[slot]], game.ids[node]) for slot, node in rules)
        deployments.append(Deployment(level - below, nodes, nodes, named_rules))
        below = level
    return deployments
