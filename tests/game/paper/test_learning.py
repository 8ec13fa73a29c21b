import copy
from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from support.paper_games import drawn, random_game, worth
from tagtrap.game import GameError
from tagtrap.game.paper import learn, learning, players


def utilities(game, on, choices, attackers):
    """Both sides' utilities of one round's actions, from the rules alone."""
    walk, passed, seen = [], 0, set()
    node = attackers.node[choices[-1]]
    while node >= 0 and (passed, node) not in seen:
        seen.add((passed, node))
        walk.append(node)
        if (passed := game.advance(passed, node)) == game.stages:
            break
        node = attackers.node[choices[passed * game.size + node]]
    pay = game.payoffs
    upkeep = game.share @ (pay.tag_cost * on[0] + pay.trap_cost * on[1]) + game.rule_costs @ on[2:].sum(axis=1)

    def catch(slot, node):
        return float(on[0, node] & on[1, node] & on[2 + slot, node])

    harm = worth(game, walk, catch, pay.stage_losses, pay.detection_reward)
    return -upkeep - harm, worth(game, walk, catch, pay.stage_rewards, pay.caught_penalty)


def moved(chance, r, s):
    chance = chance.copy()
    chance[s], chance[r] = chance[r] + chance[s], 0
    return chance


class ByTheBook:
    """One player of Algorithm 2, line by line."""

    def __init__(self, actions, eta):
        self.eta, self.earned = eta, 0
        self.sums = dict.fromkeys(permutations(range(actions), 2), 0.0)

    def check(self, before, utility, after):
        self.earned += before @ utility
        for r, s in self.sums:
            self.sums[r, s] += moved(before, r, s) @ utility
        if self.sums:
            weights = np.exp(self.eta * (np.array(list(self.sums.values())) - max(self.sums.values())))
            image = sum(w * moved(after, r, s) for (r, s), w in zip(self.sums, weights / weights.sum(), strict=True))
            assert after == approx(image, abs=1e-9)

    def regret(self):
        return max([self.earned, *self.sums.values()]) - self.earned


@pytest.mark.parametrize("bundled", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_every_player_moves_as_algorithm_2_says(seed, bundled):
    game, dice, rounds = random_game(seed, density=0.5), np.random.default_rng(seed), 40
    defenders, attackers = players.Defenders(game, 2, bundled), players.Attackers(game, 2)
    switches = {place: ByTheBook(2, defenders.eta) for place in np.ndindex(defenders.chance.shape)}
    walkers = [ByTheBook(count, attackers.eta) for count in np.diff(attackers.first)]
    trace = []
    for _ in range(rounds):
        on, choices = defenders.draw(dice), attackers.draw(dice)
        was_on, was_chosen = copy.deepcopy((defenders.chance, attackers.chance))
        walk, _, _ = attackers.update(choices, on[0] & on[1] & on[2:])
        defenders.update(on, walk)
        trace.append(utilities(game, on, choices, attackers))
        for (row, node), book in switches.items():
            utility = []
            for action in (False, True):
                other = on.copy()
                other[slice(None) if bundled else row, node] = action
                utility.append(utilities(game, other & defenders.exists, choices, attackers)[0])
            before, after = was_on[row, node], defenders.chance[row, node]
            book.check(np.array([1 - before, before]), utility, np.array([1 - after, after]))
        for player, book in enumerate(walkers):
            actions = range(*attackers.first[player : player + 2])
            others = [np.where(np.arange(len(choices)) == player, action, choices) for action in actions]
            utility = [utilities(game, on, other, attackers)[1] for other in others]
            book.check(was_chosen[actions], utility, attackers.chance[actions])

    learned = learn(game, rounds=rounds, rate=2, bundled=bundled, seed=seed)
    assert np.column_stack([learned.defender, learned.attacker]) == approx(np.array(trace))
    assert learned.regret.defender * rounds == approx(max(book.regret() for book in switches.values()))
    assert learned.regret.attacker * rounds == approx(max(book.regret() for book in walkers))


def test_actions_are_drawn_by_their_chances():
    attackers, dice = players.Attackers(random_game(1), 1), np.random.default_rng(0)
    for _ in range(30):
        attackers.update(attackers.draw(dice), dice.random((2, 6)) < 0.3)
    counts = np.bincount(np.concatenate([attackers.draw(dice) for _ in range(5000)]), minlength=len(attackers.chance))
    assert counts / 5000 == approx(attackers.chance, abs=0.03)


def test_regret_falls_as_the_rounds_go_on():
    game = random_game(4, 12)
    early, late = learn(game, rounds=50).regret, learn(game, rounds=2000).regret
    assert late.defender < early.defender / 5 and late.attacker < early.attacker / 5


def test_a_seed_fixes_the_run():
    first, again, other = (learn(random_game(2), rounds=100, seed=seed).walks for seed in (1, 1, 2))
    assert first == again != other


def test_it_stops_when_the_chances_do_or_time_is_up():
    game = drawn("a t", a={"entry": True, "allowed": ("a",)}, t={"stages": (1,), "allowed": ("a",)})
    learned = learn(game, rate=50)
    assert learned.converged and len(learned.walks) < learning.ROUNDS
    assert len(learn(game, time_limit=0).walks) == 1


def test_a_game_past_the_limit_is_refused():
    game = drawn(",".join(f"a n{i}" for i in range(8000)), a={"entry": True})
    with pytest.raises(GameError, match=r"pairs of actions where the limit is 50,000,000; use .*equilibrium"):
        learn(game)
