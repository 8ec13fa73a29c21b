"""Small games and strategies for testing the paper's methods, and a plain reading of the rules to check them by."""

from dataclasses import replace

import numpy as np

from tagtrap.game import EdgeDoc, Game, GameDoc, GraphDoc, NodeDoc, Payoffs
from tagtrap.game.paper.strategies import Moves, Switches


def drawn(routes, *, stages=(1200,), **settings):
    """`routes` is like "a b c, a d c". A setting is a payoff, or a node's name with its attributes."""
    payoffs = {"stage_rewards": stages, "stage_losses": stages, "caught_penalty": 2000, "detection_reward": 2000}
    payoffs |= {"tag_cost": 50, "trap_cost": 50, "rule_cost": 50}
    payoffs |= {key: value for key, value in settings.items() if key in payoffs}
    paths = [route.split() for route in routes.split(",")]
    nodes = [NodeDoc(name, **settings.get(name, {})) for name in dict.fromkeys(n for path in paths for n in path)]
    edges = [edge for path in paths for edge in map(EdgeDoc, path, path[1:])]
    return Game.from_doc(GameDoc(graph=GraphDoc(Payoffs(**payoffs)), nodes=nodes, edges=edges))


def random_game(seed, size=6, *, stages=None, entries=None, allowed=0.25, density=0.35):
    random = np.random.default_rng(seed)
    stages, entries = stages or 1 + seed % 3, entries or 1 + seed % 2
    names = [f"n{v}" for v in range(size)]
    nodes = [NodeDoc(name, int(random.integers(1, 20)), entry=v < entries) for v, name in enumerate(names)]
    for node in nodes:
        node.allowed = tuple(origin for origin in names[:entries] if random.random() < allowed)
    nodes[0].rule_cost = float(random.integers(0, 30))
    for stage in range(stages):
        for v in random.choice(size, 2, replace=False):
            nodes[v].stages += (stage + 1,)
    edges = [EdgeDoc(names[u], names[v]) for u, v in np.argwhere(random.random((size, size)) < density)]
    rewards, losses = (tuple(random.integers(1, 900, stages).tolist()) for _ in range(2))
    payoffs = Payoffs(rewards, losses, *random.integers(1, 1500, 2).tolist(), 60, 40, 10)
    return Game.from_doc(GameDoc(graph=GraphDoc(payoffs), nodes=nodes, edges=edges))


def random_switches(game, seed):
    """Some coins are certain, and some are missing."""
    chances = np.random.default_rng(seed).uniform(-0.1, 1.2, (2 + len(game.entries), game.size)).clip(0, 1)
    return Switches(chances[0], chances[1], chances[2:])


def random_moves(game, seed):
    """They differ by origin."""
    random = np.random.default_rng(seed)
    step = np.zeros((len(game.entries), game.stages, len(game.indices)))
    for v in range(game.size):
        first, last = game.indptr[v : v + 2]
        step[..., first:last] = random.dirichlet([2] * (last - first) + [0.5], step.shape[:2])[..., :-1]
    return Moves(random.dirichlet([2] * len(game.entries) + [0.5])[:-1], step)


def all_walks(game):
    """Every walk that is at no node twice in a stage, with the stages that it passes."""
    todo = [((entry,), game.advance(0, entry), set()) for entry in game.entries.tolist()]
    yield (), 0
    while todo:
        walk, passed, seen = todo.pop()
        if (passed, walk[-1]) not in seen:
            yield walk, passed
            if passed < game.stages:
                seen = seen | {(passed, walk[-1])}
                todo += [((*walk, v), game.advance(passed, v), seen) for v in game.successors(walk[-1]).tolist()]


def guardable_walks(game, stage):
    """The walks that pass `stage`, and the (slot, target) pairs left out because allowed pairs alone lead there."""
    walks, lost = [], set()

    def passing(slot, targets):
        short = replace(game, targets=np.vstack([game.targets[:stage], np.isin(range(game.size), targets)]))
        return [walk for walk, passed in all_walks(short) if passed > stage and game.slots[walk[0]] == slot]

    for slot, allowed in enumerate(game.allowed):
        targets = np.flatnonzero(game.targets[stage])
        free = [t for t in targets if any(set(walk) <= set(allowed) for walk in passing(slot, [t]))]
        walks += passing(slot, np.setdiff1d(targets, free))
        lost |= {(slot, target) for target in free}
    return walks, lost


def worth(game, walk, catch, rewards, penalty):
    """To the attacker, when `catch(slot, node)` is the chance that a visit is caught."""
    total, alive, passed = 0.0, 1.0, 0
    for node in walk:
        slot = game.slots[walk[0]]
        chance = 0 if node in game.allowed[slot] else catch(slot, node)
        total -= alive * chance * penalty
        alive *= 1 - chance
        while passed < game.stages and game.targets[passed, node]:
            total += alive * rewards[passed]
            passed += 1
    return total


def coins(switches):
    return lambda slot, node: switches.tag[node] * switches.trap[node] * switches.rule[slot, node]
