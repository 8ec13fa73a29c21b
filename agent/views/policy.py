"""A policy as an operator reads it. Importing this loads no numerical library."""

import math
from collections import defaultdict

from msgspec import UNSET, Struct

from ...game.strategy import Deployment, Independent, Policy
from .terminal import counted, percent, print_table, route, say

__all__ = ["Arming", "amount", "arming", "print_arming", "print_policy"]

_MOST_NODES = 40
_MOST_ORIGINS = 3
_MOST_ROUTES = 10
_NOISE = 1e-6  # what a solver's rounding leaves of 0


class Arming(Struct, frozen=True):
    """A node is armed when it is a tag source and a trap, and has a rule."""

    chance: float  # for any origin
    origins: dict[str, float]  # the chance for each origin, highest first


def arming(policy: Policy) -> dict[str, Arming]:
    """By node, for each node that is ever armed, most often first."""
    if policy.independent is not UNSET:
        nodes = _by_coins(policy.independent)
    else:
        nodes = _by_deployments(policy.deployments or ())
    return {
        node: Arming(min(1.0, armed.chance), dict(sorted(armed.origins.items(), key=lambda row: (-row[1], row[0]))))
        for node, armed in sorted(nodes.items(), key=lambda row: (-row[1].chance, row[0]))
        if armed.chance > 0
    }


def _by_deployments(deployments: tuple[Deployment, ...]) -> dict[str, Arming]:
    chances: dict[str, float] = defaultdict(float)
    origins: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for deployment in deployments:
        ready = set(deployment.tags) & set(deployment.traps)
        rules = {rule for rule in deployment.rules if rule.node in ready and deployment.probability > 0}
        for node in {rule.node for rule in rules}:
            chances[node] += deployment.probability
        for rule in rules:
            origins[rule.node][rule.origin] += deployment.probability
    return {node: Arming(chance, origins[node]) for node, chance in chances.items()}


def _by_coins(coins: Independent) -> dict[str, Arming]:
    rules: dict[str, dict[str, float]] = defaultdict(dict)
    for rule in coins.rules:
        if rule.probability > 0:
            rules[rule.node][rule.origin] = rule.probability
    nodes = {}
    for node, odds in rules.items():
        ready = coins.tags.get(node, 0.0) * coins.traps.get(node, 0.0)
        any_rule = 1 - math.prod(1 - chance for chance in odds.values())
        nodes[node] = Arming(ready * any_rule, {origin: ready * chance for origin, chance in odds.items()})
    return nodes


def amount(value: float) -> str:
    """A payoff, to two decimals or, when it is small, to three digits."""
    if abs(value) < _NOISE:
        return "0.00"
    return f"{value:,.2f}" if 1 <= abs(value) < 1e12 else f"{value:.3g}"


def print_policy(policy: Policy, *, everything: bool = False) -> None:
    """Long lists are cut short, unless `everything` is asked for."""
    _print_figures(policy)
    say()
    print_arming(policy, None if everything else _MOST_NODES)
    if policy.unguardable:
        say()
        routes = counted(len(policy.unguardable), "route")
        say(f"{routes} cannot be guarded, because every pair on the way is allowed:", colour="yellow")
        shown = policy.unguardable[: None if everything else _MOST_ROUTES]
        for unguardable in shown:
            say(f"  {route(unguardable.path)}")
        if len(shown) < len(policy.unguardable):
            say(f"  and {len(policy.unguardable) - len(shown):,} more (--json lists them all)")
    if policy.notes:
        say()
    for note in policy.notes:
        say(f"Note: {note}")


def _print_figures(policy: Policy) -> None:
    if policy.detection is None:
        left = "that can be guarded " if policy.unguardable else ""
        detection = f"n/a: no attack {left}passes every stage"
    else:
        apart = ", apart from the routes that cannot be guarded" if policy.unguardable else ""
        detection = f"{percent(policy.detection)} of attacks through every stage are caught, at the least{apart}"
    kind = "a coin for each switch"
    if policy.deployments is not UNSET:
        kind = counted(len(policy.deployments), "deployment")
    regret, proof = policy.regret, f"no policy loses less than {amount(policy.bound)}"
    if policy.bound < -_NOISE:
        proof = "the attacks that this solver found prove no useful bound"
    say(f"Detection  {detection}", bold=True)
    say(f"Loss       {amount(policy.loss)} against the worst attacker, of which {amount(policy.upkeep)} is upkeep")
    say(f"Gap        {percent(round(policy.gap, 6))}: {proof}")
    say(f"Regret     defender {amount(regret.defender)}, attacker {amount(regret.attacker)}")
    say(f"Solver     {policy.solver}, {kind}, {policy.seconds:.2f} s")


def print_arming(policy: Policy, most: int | None) -> None:
    nodes = arming(policy)
    if not nodes:
        say("Nothing is armed.")
        return
    shown = list(nodes.items())[:most]
    rows = [(percent(armed.chance), node, _origins(armed, most and _MOST_ORIGINS)) for node, armed in shown]
    print_table(["Armed", "Node", "For flows from"], rows, right=["Armed"])
    if len(shown) < len(nodes):
        say(f"and {counted(len(nodes) - len(shown), 'more node')}, armed no more often (--json lists them all)")


def _origins(armed: Arming, most: int | None) -> str:
    names = [
        origin if percent(chance) == percent(armed.chance) else f"{origin} ({percent(chance)})"
        for origin, chance in list(armed.origins.items())[:most]
    ]
    hidden = len(armed.origins) - len(names)
    return ", ".join(names) + (f" and {hidden:,} more" if hidden else "")
