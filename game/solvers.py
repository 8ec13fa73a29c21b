"""The solvers, by name. Each is imported when it is first used."""

from collections.abc import Mapping
from importlib import import_module
from types import MappingProxyType
from typing import TYPE_CHECKING

from .document import BudgetTooSmall, GameError
from .strategy import Policy

if TYPE_CHECKING:
    from .model import Game

__all__ = ["SOLVERS", "BudgetTooSmall", "solve"]

SOLVERS: Mapping[str, tuple[str, str]] = MappingProxyType(
    {
        "equilibrium": (".equilibrium", "solve"),
        "mincut": (".paper.mincut", "solve"),
        "correlated": (".paper.correlated", "solve"),
        "correlated-bundled": (".paper.correlated", "solve_bundled"),
    }
)


def solve(
    game: "Game",
    solver: str = "equilibrium",
    *,
    min_detection: float | None = None,
    budget: float | None = None,
    time_limit: float | None = None,
    warm: Policy | None = None,
    seed: int = 0,
) -> Policy:
    """The policy that `solver` finds.

    `min_detection` asks for the least loss with at least that detection, and `budget` for the least harm within that
    upkeep. After `time_limit` seconds the best policy so far is returned. `warm` is an earlier policy to start from;
    it may name nodes that are gone.

    Raises BudgetTooSmall if the budget cannot buy the floor, and GameError for an argument that makes no sense.
    """
    if solver not in SOLVERS:
        raise GameError(f"there is no solver {solver!r}; the solvers are {', '.join(SOLVERS)}")
    if min_detection is not None and not 0 <= min_detection <= 1:
        raise GameError(f"min_detection must be between 0 and 1, not {min_detection}")
    for name, limit in {"budget": budget, "time_limit": time_limit}.items():
        if limit is not None and not limit >= 0:
            raise GameError(f"{name} must be 0 or more, not {limit}")
    module, function = SOLVERS[solver]
    chosen = getattr(import_module(module, __package__), function)
    policy: Policy = chosen(
        game, min_detection=min_detection, budget=budget, time_limit=time_limit, warm=warm, seed=seed
    )
    return policy
