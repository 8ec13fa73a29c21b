"""A policy's figures on the whole graph, and its form as a `Policy`."""

import math
from dataclasses import dataclass

from ..arena import Arena, Guard, Stakes
from ..attacker import Attacker, Plan
from ..evaluation import expected, name_unguardable
from ..model import Game
from ..skeleton import Skeleton
from ..strategy import Attack, Deployment, Policy, Regret, Rule
from .aim import SLACK, Mix
from .search import Certificate

__all__ = ["Trial", "report"]


@dataclass(frozen=True)
class Trial:
    """A policy from a part of the graph, faced with every attack on `arena`, which has all the whole's routes."""

    part: Arena
    mix: Mix  # in the part's numbers, with its true harm
    attacker: Attacker
    patient: list[Plan]

    @classmethod
    def of(cls, part: Arena, mix: Mix, arena: Arena, harm: Stakes, skeleton: Skeleton | None = None) -> "Trial":
        guards = mix.guards if arena is part else [part.in_whole(guard) for guard in mix.guards]
        attacker = Attacker(arena, guards, mix.weights, skeleton=skeleton)
        return cls(
            part, Mix(mix.guards, mix.weights, mix.upkeep, attacker.best(harm)), attacker, attacker.patient_plans()
        )

    @property
    def detection(self) -> float | None:
        return min(1.0, max(0.0, 1 - self.patient[0].value)) if self.patient else None


def report(game: Game, whole: Arena, trial: Trial, certificate: Certificate, part: Arena, notes: list[str]) -> Policy:
    """`certificate` is in the numbers of `part`. The caller fills in `seconds`."""
    mix, ids = trial.mix, game.ids
    guards = [trial.part.in_whole(guard) for guard in mix.guards]
    attacks = [
        (weight, whole.walk(walk.slot, part.nodes[list(walk.nodes)].tolist(), trim=False))
        for weight, walk in sorted(certificate.attacks, key=lambda attack: -attack[0])
    ]
    named = [Attack(weight, tuple(ids[node] for node in walk.nodes)) for weight, walk in attacks]
    if (away := 1 - math.fsum(weight for weight, _ in attacks)) > SLACK / 1e3:
        named.append(Attack(away, ()))
    harm, gain = Stakes.harm(game.payoffs), Stakes.gain(game.payoffs)
    bound = min(certificate.bound, mix.loss)
    deployments = [_deployment(game, whole, *choice) for choice in zip(guards, mix.weights, strict=True)]
    return Policy(
        solver="equilibrium",
        loss=mix.loss,
        bound=bound,
        upkeep=mix.upkeep,
        detection=trial.detection,
        seconds=0.0,
        regret=Regret(
            defender=max(0.0, mix.upkeep + expected(guards, mix.weights, attacks, harm) - bound),
            attacker=max(0.0, trial.attacker.best(gain) - expected(guards, mix.weights, attacks, gain)),
        ),
        deployments=tuple(sorted(deployments, key=lambda choice: (not choice.rules, -choice.probability))),
        attacks=tuple(named),
        unguardable=name_unguardable(game, whole),
        notes=(*_dead_ends(game, trial.attacker.skeleton.depth()), *notes),
    )


def _deployment(game: Game, whole: Arena, guard: Guard, probability: float) -> Deployment:
    nodes, slots = whole.split(sorted(guard))
    names = [game.ids[node] for node in nodes.tolist()]
    origins = [game.ids[entry] for entry in game.entries[slots].tolist()]
    armed = tuple(dict.fromkeys(names))
    return Deployment(probability, armed, armed, tuple(map(Rule, origins, names)))


def _dead_ends(game: Game, depth: int) -> list[str]:
    if depth == game.stages:
        return []
    stage = f"stage {depth + 1}" + (f" ({game.stage_names[depth]})" if game.stage_names else "")
    if not game.targets[depth].any():
        cause = f"{stage} has no target"
    else:
        cause = f"no walk from an entry reaches a target of {stage}" + (" after the earlier stages" if depth else "")
    if depth:
        return [f"There is no route through every stage: {cause}. The policy guards only the stages before it."]
    return [f"There is no route, and so nothing to guard: {cause}."]
