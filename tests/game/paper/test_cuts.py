from itertools import combinations

import pytest
from pytest import approx

from support.paper_games import drawn, guardable_walks, random_game
from tagtrap.game.paper import min_cut


def routes(game, stage):
    """Each walk as the (slot, node) pairs that could catch it."""
    walks, lost = guardable_walks(game, stage)
    slots = [game.slots[walk[0]] for walk in walks]
    return [{(s, v) for v in walk if v not in game.allowed[s]} for s, walk in zip(slots, walks, strict=True)], lost


@pytest.mark.parametrize("seed", range(40))
def test_with_one_entry_and_stage_no_cut_is_cheaper(seed):
    game = random_game(seed, 8, stages=1, entries=1, allowed=0.4)
    walks, _ = routes(game, 0)
    cuts = [nodes for size in range(9) for nodes in combinations(range(8), size)]
    least = min(
        sum(100 * game.share[v] + game.rule_costs[0] for v in nodes)
        for nodes in cuts
        if all(any((0, v) in walk for v in nodes) for walk in walks)
    )
    cut = min_cut(game)
    assert cut.cost == approx(least) == sum(amount for amount, _ in cut.flows)


@pytest.mark.parametrize("time_limit", [0, float("inf")])
@pytest.mark.parametrize("seed", range(40))
def test_every_route_that_can_be_guarded_is_cut(seed, time_limit):
    game = random_game(seed, allowed=0.5)
    for stage in range(game.stages):
        cut, (walks, lost) = min_cut(game, stage, time_limit=time_limit), routes(game, stage)
        assert all(walk & set(cut.pairs) for walk in walks)
        assert cut.complete == (not lost)


def test_entries_share_a_node_when_that_is_cheaper():
    entry = {"entry": True, "traffic": 6}
    game = drawn("a hub t, b hub", a=entry, b=entry, hub={"traffic": 10}, t={"stages": (1,), "traffic": 78})
    assert min_cut(game).pairs == ((0, 1), (1, 1))


def test_costs_far_below_the_busiest_node_s_are_still_told_apart():
    traffic = {"a": {"entry": True, "traffic": 1e15}, "b": {"traffic": 3}, "c": {"traffic": 2}}
    game = drawn("a b c t", rule_cost=0, t={"stages": (1,), "traffic": 4}, **traffic)
    assert min_cut(game).pairs == ((0, game.index["c"]),)
