import random

import numpy as np
import pytest
from pytest import approx

from support.paper_games import all_walks, drawn, random_game, random_moves, random_switches
from tagtrap.game import GameError
from tagtrap.game.paper import Moves, Switches, payoffs, play, play_walks


def simulate(game, switches, moves, dice):
    """One play, coin by coin: the stages passed, and whether it ended in a catch."""
    slot = dice.choices(range(len(game.entries) + 1), [*moves.entry, 1 - moves.entry.sum()])[0]
    node, passed = [*game.entries, None][slot], 0
    while node is not None:
        flips = [
            dice.random() < chance for chance in (switches.tag[node], switches.trap[node], switches.rule[slot, node])
        ]
        if all(flips) and node not in game.allowed[slot]:
            return passed, True
        if (passed := game.advance(passed, node)) == game.stages:
            break
        step = moves.step[slot, passed, game.indptr[node] : game.indptr[node + 1]].tolist()
        node = dice.choices([*game.successors(node), None], [*step, 1 - sum(step)])[0]
    return passed, False


@pytest.mark.parametrize("seed", range(6))
def test_payoffs_and_chances_match_a_simulation(seed):
    game, plays, dice = random_game(seed, density=0.5), 10_000, random.Random(seed)
    switches, moves, pay = random_switches(game, seed), random_moves(game, seed), game.payoffs
    passed, caught = np.array([simulate(game, switches, moves, dice) for _ in range(plays)]).T
    upkeep = sum(
        (pay.tag_cost * switches.tag[v] + pay.trap_cost * switches.trap[v]) * game.traffic[v] / game.traffic.sum()
        + switches.rule[:, v] @ game.rule_costs
        for v in range(game.size)
    )
    outcome = play(game, switches, moves)
    checks = [
        (outcome.attacker, np.cumsum([0, *pay.stage_rewards])[passed] - pay.caught_penalty * caught),
        (outcome.defender, pay.detection_reward * caught - np.cumsum([0, *pay.stage_losses])[passed] - upkeep),
        (outcome.detection, caught),
        *[(outcome.reached[j], passed > j) for j in range(game.stages)],
        *[(outcome.caught[j], caught * (passed == j)) for j in range(game.stages)],
    ]
    assert outcome.detection > 0.02 and outcome.reached[0] > 0.02
    for exact, samples in checks:
        assert exact == approx(samples.mean(), abs=4 * samples.std() / plays**0.5 + 3 / plays)


@pytest.mark.parametrize("seed", range(12))
def test_a_walk_gets_the_same_as_the_moves_along_it(seed):
    game = random_game(seed)
    switches = random_switches(game, seed)
    for walk, _ in list(all_walks(game))[:15]:
        stationary, direct = play(game, switches, Moves.along(game, walk)), play_walks(game, switches, [(1, walk)])
        assert (stationary.defender, stationary.attacker) == approx((direct.defender, direct.attacker))
        assert stationary.caught == approx(direct.caught)


@pytest.mark.parametrize(("chance", "detection"), [(0, 0), (0.1, 1)])
def test_circling_for_ever_ends_only_in_a_catch(chance, detection):
    game = drawn("a b a, t", a={"entry": True}, t={"stages": (1,)})
    outcome = play(game, Switches.uniform(game, chance), Moves(np.ones(1), np.ones((1, 2))))
    assert (outcome.detection, outcome.reached[0]) == approx((detection, 0))


def test_iterating_agrees_with_factorising(monkeypatch):
    game = random_game(5, 80, density=0.1)
    direct = play(game, Switches.uniform(game, 0.2), Moves.uniform(game))
    monkeypatch.setattr(payoffs, "_DIRECT_SIZE", 0)
    assert play(game, Switches.uniform(game, 0.2), Moves.uniform(game)).reached == approx(direct.reached)


def test_what_is_no_strategy_is_refused():
    game = drawn("a b, a t", a={"entry": True}, t={"stages": (1,)})
    with pytest.raises(GameError, match="tag must be from 0 to 1"):
        Switches.uniform(game, float("nan"))
    with pytest.raises(GameError, match="steps from a node"):
        play(game, Switches.uniform(game), Moves(np.ones(1), np.ones((1, 2))))
    with pytest.raises(GameError, match="no edge from 'b' to 't'"):
        Moves.along(game, (0, 1, 2))
