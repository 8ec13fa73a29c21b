"""What an armed check costs under the action `deny`, beside the same target unarmed. Needs root.

The agent, a tmpfs of decoys and the workload are in namespaces of their own. A process that an entry drives opens and
reads a target, which learning has allowed it. A budget of 0 makes the policy arm nothing.
"""

import argparse
import os
import statistics
import sys

from benchmarks.overhead import spread

from support.agent import short_folder
from support.island import island, isolated, raise_loopback

LOOP = """taint(); started = time.perf_counter()
for _ in range({}): read('secret')
result = time.perf_counter() - started"""
CASES = {"deny, armed": ("deny", True), "deny, not armed": ("deny", False), "alert, armed": ("alert", True)}


def measure(host, reads, rounds):
    """By case, for each round: the seconds of one open and read, and how many calls were held for it."""
    target = host.file("secret")
    act = host.start([target], game={"min_detection": 1})
    act(LOOP.format(1))
    host.finish_learning()
    config, found = host.agent.config.read_text(), {name: [] for name in CASES}
    for _ in range(rounds):
        for name, (action, armed) in CASES.items():
            limits = '"min_detection" = 1' if armed else '"min_detection" = 0, "budget" = 0'
            host.agent.config.write_text(config.replace('"deny"', f'"{action}"').replace('"min_detection" = 1', limits))
            host.agent.ask("reload")
            act(LOOP.format(10))
            before = host.tracker()["counters"]["held"]
            assert any(check["node"] == target for check in host.agent.ask("selection")["checks"]) == armed
            seconds = act(LOOP.format(reads))
            found[name].append((seconds / reads, (host.tracker()["counters"]["held"] - before) / reads))
    assert not host.alerts(bridges=True)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reads", type=int, default=500, help="in a round")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    if os.geteuid():
        parser.error("it needs root")
    if os.getpid() != 1:
        sys.exit(isolated([sys.executable, "-m", "benchmarks.deny_cost", *sys.argv[1:]]).returncode)
    raise_loopback()
    with short_folder() as folder, island(folder) as host:
        found = measure(host, options.reads, options.rounds)
    print(
        f"load {os.getloadavg()[0]:.1f}\n{'one open and read':<20}{'µs':>8}{'calls held':>12}  beside deny, not armed"
    )
    for name, rounds in found.items():
        seconds, held = map(statistics.median, zip(*rounds, strict=True))
        ratios = [ours[0] / theirs[0] for ours, theirs in zip(rounds, found["deny, not armed"], strict=True)]
        print(f"{name:<20}{seconds * 1e6:8.1f}{held:12.2f}  {spread(ratios)}")


if __name__ == "__main__":
    main()
