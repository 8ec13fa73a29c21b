"""Measures the policy's promise on a real kernel: see support/site for the load. Needs root, nginx and curl."""

import argparse
import math

from support.site import KNOWN_ROUTES, learned_site

# Being caught costs the intruder so much here that the floor decides, and the promise has no slack.
TIGHT = {"caught_penalty": 20_000, "detection_reward": 20_000, "min_detection": 0.6}


def coverage(site, label):
    game, status = site.agent.ask("graph")["game"], site.agent.ask("status")
    nodes = [node for node in game["nodes"] if "reads" not in node]
    pairs = len(nodes) * sum(node.get("entry", False) for node in nodes)
    allowed = sum(len(node.get("allowed", ())) for node in nodes)
    targets = [node for node in nodes if node.get("stages")]
    print(
        f"{label}: {allowed} of {pairs} pairs allowed ({allowed / pairs:.0%}), at "
        f"{sum('allowed' in node for node in targets)} of {len(targets)} targets; "
        f"{status['unguardable_count']} routes unguardable"
    )


def quiet(site, events):
    def counts():
        site.agent.ask("draw")
        status = site.agent.ask("status")
        counters = status["backends"][0]["counters"]
        return status["sensor"]["events"], status["alerts"], counters["inspected"], counters["arrivals"]

    before, runs = counts(), 0
    while counts()[0] - before[0] < events:
        if runs % 5 == 0:
            site.restart()
        site.normal_hour()
        runs += 1
    seen, alerts, inspected, arrivals = (now - then for now, then in zip(counts(), before, strict=True))
    print(f"normal load: {alerts} alerts in {seen:,} events ({runs} runs, services restarted every fifth)")
    print(f"  {inspected:,} arrivals inspected, of {arrivals:,} with everything armed ({inspected / arrivals:.2%})")
    return alerts == 0 and inspected <= 0.05 * arrivals


def known_routes(site, draws, label):
    promised = site.agent.ask("policy")["detection"]
    slack = 3 * math.sqrt(promised * (1 - promised) / draws)
    print(f"{label}: detection {promised:.1%}, so at least {promised - slack:.1%} within three standard errors")
    kept = True
    for name in KNOWN_ROUTES:
        trials = [site.intrude(name) for _ in range(draws)]
        assert not any(alert["new_edges"] for alerts in trials for alert in alerts), f"{name} is not a known route"
        caught = sum(any(alert["reason"] == "rule" for alert in alerts) for alerts in trials)
        print(f"  {caught:4} of {draws} ({caught / draws:6.1%})  {name}")
        kept &= caught / draws >= promised - slack
    return kept


def new_route(site, draws):
    caught = 0
    for trial in range(draws):
        if trial % 50 == 1:
            site.agent.ask("reload")  # solves again, with the new edges in the game
        caught += f"file:{site.folder}/secrets/db.env" in {alert["node"] for alert in site.intrude("new")}
    print(f"a route over a new edge: caught at its first target that is not allowed in {caught} of {draws}")
    return caught == draws


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--events", type=int, default=100_000)
    options = parser.parse_args()
    with learned_site(barriers=False) as site:
        coverage(site, "with no barriers")
    with learned_site() as site:
        coverage(site, "with the default barriers")
        kept = [quiet(site, options.events), known_routes(site, options.draws, "default payoffs")]
        site.configure(**TIGHT)
        site.agent.ask("reload")
        kept += [known_routes(site, options.draws, "a floor of 60% that binds"), new_route(site, options.draws)]
        print(f"lost events: {sum(site.agent.ask('status')['sensor']['lost'].values())}")
    raise SystemExit(0 if all(kept) else "the promise was not kept")


if __name__ == "__main__":
    main()
