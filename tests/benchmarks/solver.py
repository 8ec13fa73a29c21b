"""The default solver on the reference games and on graphs whose best cuts lie deep inside.

    TAGTRAP_TEST_DATA=FOLDER PYTHONPATH=tests python -m benchmarks.solver [--seeds N] [--first-seed S] [ROW ...]

Times are processor seconds from a decoded game file to the policy, so they include `Game.from_doc`, except for
re-solves. Time limits count processor seconds too. The baseline is `networkx.node_link_graph`
on a decoded file of the same kind.
"""

import argparse
import csv
import gc
import os
import statistics
import sys
import time
import tracemalloc
import types
from functools import cache, partial
from itertools import product
from pathlib import Path

import msgspec
import networkx
import numpy as np

from support import games, packages
from support.brute_force import Referee
from tagtrap.game import Game, GameDoc, deadline, solve
from tagtrap.game.digraph import Digraph

REPEATS = 3  # of a time that is too short to trust once
BASELINES = {}  # by kind: NetworkX is slow, so it loads only the first seed's graph


def shared():
    if "TAGTRAP_TEST_DATA" not in os.environ:
        sys.exit("set TAGTRAP_TEST_DATA to the folder that holds games/ and tools/")
    folder = Path(os.environ["TAGTRAP_TEST_DATA"]).resolve()
    return folder.parent if folder.name == "data" else folder


def host(kind, seed):
    return games.host_games(shared())[kind](seed)


def timed(work, repeats=1):
    """The least processor time that `work` took, and its result."""
    times = []
    for _ in range(repeats):
        gc.freeze()  # so that no work pays for the collector walking over the benchmark's own data
        started = time.process_time()
        result = work()
        times.append(time.process_time() - started)
        gc.unfreeze()
    return min(times), result


def spread(values, form):
    values = list(values)
    return f"median {statistics.median(values):{form}}, worst {max(values):{form}}"


class Measured(msgspec.Struct):
    gap: float
    networkx: float
    build: float
    cold: float
    warm: float
    warm_gap: float
    peak: int  # bytes that Python and NumPy allocate while building and solving


@cache
def measure(kind, seed):
    doc = games.services(seed, 132_000, 15, bridges=20, entries=1) if kind == "deep" else host(kind, seed)
    if kind not in BASELINES:
        plain = msgspec.to_builtins(doc)
        BASELINES[kind] = timed(lambda: networkx.node_link_graph(plain, edges="edges"))[0]
        plain = None
        gc.collect()
    build, game = timed(lambda: Game.from_doc(doc), 2)
    cold, policy = timed(lambda: solve(game), REPEATS)
    tracemalloc.start()
    solve(Game.from_doc(doc))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    changed = Game.from_doc(games.rewire(doc, seed, local=kind == "deep"))
    warm, again = timed(lambda: solve(changed, warm=policy), REPEATS)
    return Measured(policy.gap, BASELINES[kind], build, cold, warm, again.gap, peak)


def small(seeds):
    """Loss within 0.1% of the optimum."""
    for row in csv.DictReader((shared() / "games" / "optimum.tsv").read_text().splitlines(), delimiter="\t"):
        doc = msgspec.json.decode((shared() / "games" / row["game"]).read_bytes(), type=GameDoc)
        yield f"{row['game']}: loss / optimum {solve(Game.from_doc(doc)).loss / float(row['least_loss']):.6f}"
    runs = [timed(lambda seed=seed: solve(Game.from_doc(host("small", seed)))) for seed in seeds(12)]
    yield f"gap {spread((p.gap for _, p in runs), '.4%')}; seconds {spread((t for t, _ in runs), '.2f')}"


def skip(seeds):
    """Small skip games: loss within 0.1% of the optimum, which brute force finds."""
    docs = [games.in_order(games.tangle(seed, 8, 2, 1, 2, games.PAPER), "skip") for seed in seeds(20)]
    docs += [games.in_order(games.tangle(seed, 6, 2, 2, 1, games.PAPER), "skip") for seed in seeds(10)]
    pairs = [(solve(Game.from_doc(doc)).loss, Referee(doc).optimum()) for doc in docs]
    yield f"loss above the optimum: {spread((abs(loss - best) / (best or 1) for loss, best in pairs), '.5%')}"


def floor(seeds, chance=0.9):
    """Under a floor of 90%, with a 20 s limit, loss within 5% of floor_bound."""
    files = sorted((shared() / "games").glob("*.json"))
    kinds = {path.stem: [msgspec.json.decode(path.read_bytes(), type=GameDoc)] for path in files}
    kinds |= {kind: [host(kind, seed) for seed in seeds(count)] for kind, count in (("small", 6), ("wide", 2))}
    kinds["server"] = [games.server(seed) for seed in seeds(1)]
    for (kind, docs), order in product(kinds.items(), games.ORDERS):
        played = [Game.from_doc(games.in_order(doc, order)) for doc in docs]
        runs = [timed(partial(solve, game, min_detection=chance, time_limit=20)) for game in played]
        gaps = (1 - policy.floor_bound / policy.loss if policy.loss else 0 for _, policy in runs)
        yield f"{kind}, {order}: gap {spread(gaps, '.2%')}; seconds {spread((t for t, _ in runs), '.2f')}"


def middling(seeds):
    """The same under a floor of 60%."""
    return floor(seeds, 0.6)


def package_row(flow):
    def row(seeds):
        for entries, order in product((3, 30), games.ORDERS):
            docs = (games.in_order(packages.game(seed, entries, flow), order) for seed in seeds(1))
            yield f"{entries} entries, {order}: {limited(docs)}"

    row.__name__ = f"packages-{flow}"
    row.__doc__ = "Package dependencies, with a 20 s limit: a gap of at most 2% with 3 entries, and 10% with 30."
    return row


def crowded(seeds):
    """The skip games on package dependencies with 30 entries, under a floor of 90% and with a 20 s limit."""
    for flow, seed in product(("both", "down"), seeds(1)):
        game = Game.from_doc(games.in_order(packages.game(seed, 30, flow), "skip"))
        seconds, policy = timed(partial(solve, game, min_detection=0.9, time_limit=20))
        yield f"{flow}: gap to floor_bound {1 - policy.floor_bound / policy.loss:.2%}; seconds {seconds:.2f}"


def arrays(seeds):
    """What the agent does before a solve, at 2 million edges: building the game, and reachability both ways."""
    for seed in seeds(1):
        doc = games.in_order(games.services(seed, 132_000, 15, bridges=20, entries=1), "skip")
        build, game = timed(partial(Game.from_doc, doc), 2)

        def reach(game=game):
            graph = Digraph(game.indptr, game.indices)
            return graph.reach(game.entries) & graph.reverse.reach(np.flatnonzero(game.targets.any(axis=0)))

        reaching, solving = timed(reach, 2)[0], timed(partial(solve, game, min_detection=0.9, time_limit=20))[0]
        yield f"build {build:.2f} s, reach {reaching:.2f} s, solve under a floor {solving:.2f} s"


def lopsided(seeds):
    """Both regrets at most 0.1% of the summed stage losses."""
    docs = [host("lopsided", seed) for seed in seeds(12)]
    runs = [timed(lambda doc=doc: solve(Game.from_doc(doc))) for doc in docs]
    regrets = (max(p.regret.defender, p.regret.attacker) / sum(docs[0].graph.payoffs.stage_losses) for _, p in runs)
    yield f"larger regret {spread(regrets, '.5%')}; seconds {spread((t for t, _ in runs), '.2f')}"


def limited(docs):
    runs = [timed(lambda doc=doc: solve(Game.from_doc(doc), time_limit=20)) for doc in docs]
    return f"gap {spread((p.gap for _, p in runs), '.2%')}; seconds {spread((t for t, _ in runs), '.2f')}"


def wide(seeds):
    """With a 20 s limit, a gap of at most 5% in the median and 15% at worst."""
    yield limited(host("wide", seed) for seed in seeds(8))


def shapes(seeds):
    """Other kinds of graph, with a 20 s limit."""
    yield "services: " + limited(games.services(seed, 2000, bridges=20) for seed in seeds(3))
    yield "layered: " + limited(games.layered(seed, 60, 16) for seed in seeds(3))
    yield "tree: " + limited(games.tree(seed, 3000) for seed in seeds(3))
    yield "grid: " + limited(games.grid(seed) for seed in seeds(3))
    yield "server: " + limited(games.server(seed) for seed in seeds(3))


def beside_networkx(kind, seeds):
    for seed in seeds:
        m = measure(kind, seed)
        yield (
            f"seed {seed}: gap {m.gap:.2%}; time / NetworkX {(m.build + m.cold) / m.networkx:.2f} "
            f"(build {m.build:.2f} s, solve {m.cold:.2f} s, NetworkX {m.networkx:.2f} s); peak {m.peak / 2**20:.0f} MB"
        )


def full(seeds):
    """A gap of at most 10% (the goal is 1%), in twice NetworkX's loading time (the goal is a quarter), within 3 GB."""
    return beside_networkx("full", seeds(2))


def deep(seeds):
    """The same size, with busy targets and quiet bridges between services."""
    return beside_networkx("deep", seeds(1))


def growth(seeds):
    """From large to full, time and memory grow at most 15 times."""
    for seed in seeds(2):
        a, b = measure("large", seed), measure("full", seed)
        yield f"seed {seed}: time × {(b.build + b.cold) / (a.build + a.cold):.1f}, memory × {b.peak / a.peak:.1f}"


def resolve(seeds):
    """After 1% of the edges change, at most a third of the cold time."""
    for kind, count in {"wide": 4, "large": 4, "full": 2, "deep": 1}.items():
        runs = [measure(kind, seed) for seed in seeds(count)]
        ratios, gaps = (m.warm / m.cold for m in runs), (m.warm_gap for m in runs)
        yield f"{kind}: warm / cold {spread(ratios, '.2f')}; gap {spread(gaps, '.2%')}"


def main():
    every = small, skip, floor, middling, lopsided, wide, shapes, full, deep, growth, resolve, arrays, crowded
    rows = {row.__name__: row for row in (*every, *map(package_row, ("both", "down", "up")))}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(rows))
    parser.add_argument("--seeds", type=int, help="for every row, in place of its own number")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"there is no row {unknown.pop()}")
    deadline.time = types.SimpleNamespace(perf_counter=time.process_time)  # so that a busy machine changes little
    solve(Game.from_doc(games.worked_example()))  # loads the libraries
    for name in options.rows or rows:
        print(f"{name}: {rows[name].__doc__}")
        for line in rows[name](lambda count: range(options.first_seed, options.first_seed + (options.seeds or count))):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
