"""The methods of Moothedath et al., "A Game Theoretic Approach for Dynamic Information Flow Tracking to Detect
Multi-Stage Advanced Persistent Threats". docs/game.md says where we depart from them.

    Switches, Moves     the defender's and the attacker's stationary mixed strategies
    play                their payoffs (equations 1 and 2), and the chances of being caught at and passing each stage
    score               the figures of a defender's strategy, as a `Policy`
    best_response       the attacker's, by shortest paths
    double_greedy       the defender's, over discretised probabilities
    min_cut             the flow network's (Algorithm 1); `mincut.solve` adds the matrix game
    learn               internal-regret learning (Algorithm 2); `correlated.solve` makes a policy of it
    baselines           policies that need no game theory, to compare with

Nodes are numbered as in `Game.ids`, an origin by its slot in `Game.entries`, and stages from 0.
"""

from . import baselines, correlated, mincut
from .attacker import best_response, worst_harm
from .cuts import Cut, min_cut
from .defender import double_greedy
from .learning import Learning, learn
from .payoffs import Outcome, play, play_walks
from .scoring import score
from .strategies import Moves, Switches

__all__ = [
    "Cut",
    "Learning",
    "Moves",
    "Outcome",
    "Switches",
    "baselines",
    "best_response",
    "correlated",
    "double_greedy",
    "learn",
    "min_cut",
    "mincut",
    "play",
    "play_walks",
    "score",
    "worst_harm",
]
