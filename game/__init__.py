"""The game between a defender and a multi-stage intruder.

    game = Game.from_doc(doc)
    policy = solve(game, min_detection=0.9)

Names are imported on first use, so that a backend, which needs only `document` and `strategy`, loads no numerical
library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .document import EdgeDoc, GameDoc, GameError, GraphDoc, NodeDoc, Payoffs
from .strategy import Attack, Deployment, Independent, Policy, Regret, Rule, RuleOdds, Unguardable

if TYPE_CHECKING:
    from .model import Game

__all__ = [
    "Attack",
    "Deployment",
    "EdgeDoc",
    "Game",
    "GameDoc",
    "GameError",
    "GraphDoc",
    "Independent",
    "NodeDoc",
    "Payoffs",
    "Policy",
    "Regret",
    "Rule",
    "RuleOdds",
    "Unguardable",
]

_HOMES = {"Game": "model"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
