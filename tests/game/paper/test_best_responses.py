from itertools import product

import numpy as np
import pytest
from pytest import approx

from support.paper_games import all_walks, coins, drawn, random_game, random_moves, random_switches, worth
from tagtrap.game.paper import Moves, Switches, best_response, double_greedy, play, worst_harm
from tagtrap.game.paper.layers import allowed_pairs


@pytest.mark.parametrize("seed", range(60))
def test_the_attacker_s_best_response_is_the_best_of_all_walks(seed):
    game = random_game(seed)
    switches, pay = random_switches(game, seed), game.payoffs
    for respond, stakes in [
        (best_response, (pay.stage_rewards, pay.caught_penalty)),
        (worst_harm, (pay.stage_losses, pay.detection_reward)),
    ]:
        value, walk = respond(game, switches)
        values = {walk: worth(game, walk, coins(switches), *stakes) for walk, _ in all_walks(game)}
        assert value == approx(max(values.values()), abs=1e-6) == values[walk]


def test_the_attacker_stops_when_going_on_does_not_pay():
    game = drawn("a b c", stages=(100, 100), a={"entry": True}, b={"stages": (1,)}, c={"stages": (2,)})
    armed = np.array([0, 0, 0.5])
    assert best_response(game, Switches(armed, armed, armed[None])) == (approx(100), (0, 1))


def test_stages_that_pay_nothing_are_passed_for_a_later_one():
    game = drawn("a b c", stages=(0, 5), caught_penalty=0, a={"entry": True}, b={"stages": (1,)}, c={"stages": (2,)})
    assert best_response(game, Switches.uniform(game)) == (approx(5), (0, 1, 2))


@pytest.mark.parametrize("seed", range(6))
def test_double_greedy_over_bundles_gets_half_of_the_shifted_optimum(seed):
    game = random_game(seed, 5, density=0.5)
    moves = random_moves(game, seed)
    bundles = [np.array(armed) for armed in product([0.0, 1.0], repeat=game.size)]
    values = [play(game, Switches(armed, armed, armed * ~allowed_pairs(game)), moves).defender for armed in bundles]
    runs = [double_greedy(game, moves, levels=1, bundled=True, seed=run) for run in range(5)]
    mean = np.mean([play(game, switches, moves).defender for switches in runs])
    assert (min(values) + max(values)) / 2 <= mean <= max(values) + 1e-9


@pytest.mark.parametrize("bundled", [False, True])
def test_double_greedy_arms_the_attacked_route_in_steps_and_nothing_else(bundled):
    game = drawn("a b t, a c t", a={"entry": True, "allowed": ("a",)}, t={"stages": (1,), "allowed": ("a",)})
    moves = Moves.along(game, [game.index[name] for name in "abt"])
    switches = double_greedy(game, moves, levels=5, bundled=bundled)
    chances = np.vstack([switches.tag, switches.trap, switches.rule])
    assert chances * 5 == approx((chances * 5).round())
    assert np.flatnonzero(chances.any(axis=0)).tolist() == [game.index["b"]]
    assert play(game, switches, moves).defender > 0
