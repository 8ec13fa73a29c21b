import functools
from itertools import product

import msgspec
import numpy as np
import pytest
from pytest import approx

from support.paper_games import all_walks, coins, drawn, guardable_walks, random_game, worth
from tagtrap.agent.files.gamefile import load_game
from tagtrap.game import Policy
from tagtrap.game.evaluation import evaluate
from tagtrap.game.paper import Switches, baselines, correlated, learn, mincut

SOLVERS = [mincut.solve, correlated.solve, correlated.solve_bundled]
ENTRY, TARGET = {"entry": True}, {"stages": (1,)}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(correlated, "learn", functools.partial(learn, rounds=100))


def regrets(policy):
    return policy.regret.defender, policy.regret.attacker


@pytest.mark.parametrize("seed", range(60))
def test_mincut_is_a_nash_equilibrium_with_one_entry_and_stage(seed):
    assert regrets(mincut.solve(random_game(seed, 9, stages=1, entries=1, allowed=0.4))) == approx((0, 0), abs=1e-3)


def test_mincut_reaches_the_optimum_of_the_authors_game(shared):
    policy = mincut.solve(load_game(shared / "games" / "authors-single-stage.json"))
    assert (policy.loss, policy.bound, policy.notes) == (approx(20), approx(20), ())


def test_mincut_gives_up_a_stage_that_is_dear_to_guard_and_says_so():
    busy = {"traffic": 1000}
    game = drawn("a b c", stages=(10, 1000), tag_cost=5000, a=ENTRY | busy, b=TARGET | busy, c={"stages": (2,)})
    policy = mincut.solve(game)
    assert (policy.deployments[0].traps, policy.deployments[0].probability) == (("c",), approx(1000 / 3000))
    assert policy.loss == approx(10 + (50 + 5050 / 2001) / 3)
    assert "before stage 2" in policy.notes[0]


@pytest.mark.parametrize("seed", range(12))
def test_the_figures_of_independent_coins_are_true(seed):
    game = random_game(seed, allowed=0.4, density=0.45)
    policy, pay = correlated.solve(game, min_detection=0.3), game.payoffs
    switches = Switches.from_independent(game, policy.independent)
    harm, gain = (pay.stage_losses, pay.detection_reward), (pay.stage_rewards, pay.caught_penalty)
    attacks = [(attack.probability, [game.index[node] for node in attack.path]) for attack in policy.attacks]

    def best(stakes):
        return max(worth(game, walk, coins(switches), *stakes) for walk, _ in all_walks(game))

    def expected(catch, stakes):
        return sum(chance * worth(game, walk, catch, *stakes) for chance, walk in attacks)

    def loss_of(on):
        nodes = on.any(axis=0) * 1.0
        return Switches(nodes, nodes, on).upkeep(game) + expected(lambda *pair: on[pair], harm)

    visited = np.zeros(switches.rule.shape, dtype=bool)
    for _, walk in attacks:
        visited[game.slots[walk[0]] if walk else 0, walk] = True
    least = np.inf
    for bits in product([0, 1], repeat=visited.sum()):
        on = np.zeros(visited.shape)
        on[visited] = bits
        least = min(least, loss_of(on))
    catches = [
        -worth(game, w, coins(switches), [0] * game.stages, 1) for w in guardable_walks(game, game.stages - 1)[0]
    ]
    assert policy.loss == approx(switches.upkeep(game) + best(harm))
    assert policy.bound == approx(min(least, policy.loss), abs=1e-3)
    assert policy.regret.attacker == approx(best(gain) - expected(coins(switches), gain), abs=1e-6)
    assert policy.detection == (approx(min(catches)) if catches else None)
    assert any("scored the paper's way" in note for note in policy.notes)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("seed", range(15))
def test_floors_and_budgets_are_kept(solve, seed):
    game = random_game(seed, 8, allowed=0.5)
    floored = solve(game, min_detection=0.9)
    assert floored.detection is None or floored.detection >= 0.9 - 1e-9
    assert solve(game, budget=3).upkeep <= 3 + 1e-9
    both = solve(game, min_detection=0.9, budget=25)
    missed = [note for note in both.notes if "was not met" in note]
    assert both.upkeep <= 25 + 1e-9
    assert bool(missed) == (both.detection is not None and both.detection < 0.9 - 1e-9)
    if missed:
        needed = float(missed[0].split("budget of ")[1].split()[0])
        assert solve(game, min_detection=0.9, budget=needed).detection >= 0.9 - 1e-9
    assert msgspec.json.decode(msgspec.json.encode(both), type=Policy) == both


@pytest.mark.parametrize("solve", SOLVERS)
def test_with_no_time_there_is_still_a_policy_that_keeps_the_floor(solve):
    game = drawn("a b t, c t", a=ENTRY | {"allowed": ("a",)}, c=ENTRY, t=TARGET)
    assert solve(game, min_detection=1, time_limit=0).detection == approx(1)


@pytest.mark.parametrize("solve", SOLVERS)
def test_no_route_gets_an_empty_policy_and_the_reason(solve):
    policy = solve(drawn("t a", a=ENTRY, t=TARGET), min_detection=0.9)
    assert (policy.loss, policy.upkeep, policy.detection) == (0, 0, None)
    assert "No route" in policy.notes[0]


@pytest.mark.parametrize("solve", SOLVERS)
def test_a_game_in_which_nothing_costs_or_pays(solve):
    nothing = dict.fromkeys(["caught_penalty", "detection_reward", "tag_cost", "trap_cost", "rule_cost"], 0)
    policy = solve(drawn("a t", stages=(0,), a=ENTRY, t=TARGET, **nothing), min_detection=0.5, budget=0)
    assert policy.loss == 0 and policy.detection >= 0.5 - 1e-9


def test_bundles_waste_no_switch():
    game = random_game(3, 10)
    policy = correlated.solve_bundled(game, min_detection=0.5, budget=40)
    assert all(set(each.tags) == set(each.traps) == {rule.node for rule in each.rules} for each in policy.deployments)
    assert evaluate(game, policy.deployments, policy.attacks).loss == policy.loss


def test_the_baselines():
    game = drawn("a b t", a=ENTRY | {"traffic": 7, "allowed": ("a",)}, b={"traffic": 2}, t=TARGET)
    figures = [
        (p.upkeep, p.loss, p.detection)
        for p in (f(game) for f in (baselines.everything, baselines.entries, baselines.targets))
    ]
    assert figures == [approx((200, 200, 1)), approx((70, 1270, 0)), approx((60, 60, 1))]


@pytest.mark.parametrize("upkeep", [0, 7, 90, 1e9])
def test_random_nodes_cost_what_they_are_given(upkeep):
    game = random_game(1, 12)
    assert baselines.random_nodes(game, upkeep).upkeep == approx(min(upkeep, baselines.everything(game).upkeep))
