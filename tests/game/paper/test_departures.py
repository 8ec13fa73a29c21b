"""Each place where we depart from the paper, shown on a game."""

import numpy as np
from pytest import approx

from support.paper_games import drawn
from tagtrap.agent.study.sample import sample_game
from tagtrap.game import Deployment, Rule
from tagtrap.game.evaluation import evaluate
from tagtrap.game.paper import Moves, Switches, best_response, correlated, min_cut, mincut, play, score

ENTRY, TARGET = {"entry": True}, {"stages": (1,)}


def one_node():
    """With three costs of 50, and a certain attack."""
    game = drawn("t", t=ENTRY | TARGET)
    return game, Moves.along(game, [0])


def test_1_the_shortest_path_needs_logarithms():
    game = drawn("a one t, a two three t", caught_penalty=0, a=ENTRY, t=TARGET)
    catch = np.array([{"one": 0.6, "two": 0.35, "three": 0.35}.get(name, 0) for name in game.ids])
    switches = Switches(np.ones(5), np.ones(5), catch[None])
    papers = [game.index[name] for name in ("a", "one", "t")]
    value, ours = best_response(game, switches)
    assert catch[papers].sum() < catch[list(ours)].sum()
    assert play(game, switches, Moves.along(game, papers)).reached[0] == approx(0.4)
    assert value == approx(0.4225 * 1200)


def test_2_a_node_s_switches_are_complements_so_the_payoff_is_not_submodular():
    game, attack = one_node()
    none, half, full = (play(game, Switches.uniform(game, chance), attack) for chance in (0, 0.5, 1))
    assert (half.detection - none.detection, full.detection - half.detection) == approx((1 / 8, 7 / 8))
    assert full.defender - half.defender > half.defender - none.defender


def test_3_the_closed_form_is_stationary_but_no_best_response():
    game, attack = one_node()
    closed_form = (50 / (1200 + 2000)) ** 0.5

    def payoff(chance):
        return play(game, Switches.uniform(game, chance), attack).defender

    assert closed_form == 0.125 and payoff(0.125 + 1e-5) == approx(payoff(0.125 - 1e-5))
    assert [payoff(chance) for chance in (closed_form, 0, 1)] == approx([-1212.5, -1200, 1850])
    assert mincut.solve(game).deployments[0].probability == approx(1200 / (1200 + 2000))
    assert mincut.solve(drawn("t", rule_cost=3101, t=ENTRY | TARGET)).upkeep == 0


def test_3_capacities_need_the_rule_s_cost():
    nodes = {"a": ENTRY | {"traffic": 88, "allowed": ("a",)}, "t": TARGET | {"traffic": 10}}
    game, papers = drawn("a b t, a c t", **nodes), min_cut(drawn("a b t, a c t", rule_cost=0, **nodes))
    wide = papers.deployment(game, 0.375)
    assert wide.traps == ("b", "c")
    assert evaluate(game, [wide, Deployment(0.625)]).loss == approx(38.25)
    assert mincut.solve(game).loss == approx(22.5)


def test_4_one_coin_catches_as_often_as_three_and_costs_less():
    game, _ = one_node()
    three = score(game, Switches.uniform(game, 0.8))
    one = evaluate(game, [Deployment(0.8**3, ("t",), ("t",), (Rule("t", "t"),)), Deployment(1 - 0.8**3)])
    assert three.detection == approx(one.detection)
    assert (three.upkeep, one.upkeep) == approx((150 * 0.8, 150 * 0.8**3))


def test_5_all_off_is_a_local_equilibrium():
    game, attack = one_node()
    all_off = play(game, Switches.uniform(game, 0), attack).defender
    for tag, trap, rule in np.eye(3):
        assert play(game, Switches(np.array([tag]), np.array([trap]), np.array([[rule]])), attack).defender < all_off
    assert play(game, Switches.uniform(game, 1), attack).defender > all_off


def test_5_algorithm_2_ends_far_from_the_best_policy():
    game = sample_game()
    assert correlated.solve(game).loss > 10 * mincut.solve(game).loss
