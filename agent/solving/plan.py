"""What a solve gives the agent. Importing this loads no numerical library."""

from msgspec import Struct
from msgspec.structs import replace

from ...game.document import GameDoc
from ...game.strategy import Independent, Policy, Promise, Unguardable
from ..config.tables import Config
from .headline import EntryPromise
from .prices import Prices
from .snapshot import Snapshot


class Terms(Struct, frozen=True):
    solver: str = "equilibrium"
    min_detection: float | None = None
    budget: float | None = None
    time_limit: float | None = None

    @classmethod
    def of(cls, config: Config) -> "Terms":
        game = config.game
        return cls(game.solver, game.min_detection or None, game.budget, float(game.time_limit))


class Plan(Struct, kw_only=True):
    policy: Policy  # what is drawn from: on the host's nodes, with what is armed in every selection
    solved: Policy  # on the game's own nodes
    left_out: tuple[int, ...] = ()  # stages, counted from 1 as in the config; only a strict game has any
    inspected: float = 0.0  # the expected share of traffic that passes a trap
    problems: tuple[str, ...] = ()
    promises: tuple[Promise, ...] = ()  # for each entry and each of the config's stages
    entries: tuple[EntryPromise, ...] = ()
    open_routes: tuple[Unguardable, ...] = ()
    prices: Prices | None = None
    globs: tuple[str, ...] = ()  # the game's nodes for any other program, code file or peer

    def draws_like(self, other: "Plan") -> bool:
        """Whether the two give the same selections, about as often."""
        if isinstance(self.policy.independent, Independent):
            return self.policy.independent == other.policy.independent
        ours, theirs = (
            {replace(one, probability=0.0): one.probability for one in plan.policy.deployments or ()}
            for plan in (self, other)
        )
        return ours.keys() == theirs.keys() and all(abs(ours[key] - theirs[key]) < 0.005 for key in ours)


def played(whole: Snapshot, left_out: tuple[int, ...]) -> Snapshot:
    """The game that is solved: with the other stages numbered afresh."""
    stages = tuple(stage for stage in range(1, len(whole.graph.payoffs.stage_losses) + 1) if stage not in left_out)
    if not (left_out and stages):
        return whole
    cut = with_stages(GameDoc(graph=whole.graph, nodes=list(whole.roles.values()), edges=[]), stages)
    return replace(whole, graph=cut.graph, roles=dict(zip(whole.roles, cut.nodes, strict=True)))


def with_stages(game: GameDoc, stages: tuple[int, ...]) -> GameDoc:
    """The game with only these stages, numbered afresh."""
    payoffs, names = game.graph.payoffs, game.graph.stage_names
    numbers = {old: new for new, old in enumerate(stages, start=1)}
    payoffs = replace(
        payoffs,
        stage_rewards=tuple(payoffs.stage_rewards[stage - 1] for stage in stages),
        stage_losses=tuple(payoffs.stage_losses[stage - 1] for stage in stages),
    )
    return replace(
        game,
        graph=replace(game.graph, payoffs=payoffs, stage_names=names and tuple(names[stage - 1] for stage in stages)),
        nodes=[
            replace(node, stages=tuple(numbers[stage] for stage in node.stages if stage in numbers))
            if node.stages
            else node
            for node in game.nodes
        ],
    )


class Revision(Struct, kw_only=True):
    """One line of the policy's history."""

    id: int = 0
    time: str
    causes: tuple[str, ...]
    nodes: int
    edges: int
    loss: float
    upkeep: float
    detection: float | None
    armed: dict[str, float]  # how often each node has a rule
