"""The game file, NetworkX's node-link JSON, as typed values. Importing this loads no numerical library."""

from msgspec import Struct

__all__ = ["FORMAT", "BudgetTooSmall", "EdgeDoc", "GameDoc", "GameError", "GraphDoc", "NodeDoc", "Payoffs"]

FORMAT = 1


class GameError(ValueError):
    """A game, or a request to solve one, that makes no sense. The message names the place."""


class BudgetTooSmall(GameError):
    """The floor on detection costs more than the budget. A budget of `needed` buys it."""

    def __init__(self, needed: float, message: str = "") -> None:
        super().__init__(message or f"that detection needs a budget of {needed * (1 + 5e-6):.6g}")
        self.needed = needed

    def __reduce__(self) -> tuple[type["BudgetTooSmall"], tuple[float, str]]:
        return type(self), (self.needed, str(self))


class Payoffs(Struct, frozen=True):
    """Magnitudes, never negative."""

    stage_rewards: tuple[float, ...]
    stage_losses: tuple[float, ...]
    caught_penalty: float
    detection_reward: float
    tag_cost: float
    trap_cost: float
    rule_cost: float


class NodeDoc(Struct, omit_defaults=True, gc=False):
    id: str
    traffic: float = 1
    entry: bool = False
    stages: tuple[int, ...] = ()  # counted from 1
    allowed: tuple[str, ...] = ()  # the entries whose flows are allowed here
    rule_cost: float | None = None  # on an entry: the cost of each rule for that origin
    reads: str | None = None  # on an access node: the target whose reading it stands for


class EdgeDoc(Struct, omit_defaults=True, gc=False):
    source: str
    target: str
    new: bool = False  # learning never saw it; the solvers treat it like any other


class GraphDoc(Struct):
    payoffs: Payoffs
    stage_names: tuple[str, ...] = ()
    format: int = FORMAT


class GameDoc(Struct, kw_only=True):
    directed: bool = True
    multigraph: bool = False
    graph: GraphDoc
    nodes: list[NodeDoc]
    edges: list[EdgeDoc]
