"""How much the auditd backend logs, beside auditing everything. Needs root, auditd and nginx.

A real agent learns a small site: nginx, two backup jobs and a copy job, all as one uid, the only one that is audited.
The same round of work then runs under the rules of `tagtrap audit-rules`, under each draw of the policy, and with
every target checked at each setting of `exclude`. One of the targets is the page that nginx serves.
"""

import argparse
import os
import subprocess
import urllib.request
from contextlib import ExitStack

from support.agent import AgentProcess, short_folder
from support.auditd import auditctl, auditd
from support.backends import caught_up, checking, enforcing, health, host
from support.command import tagtrap_json, wait_for
from support.jobs import copy_job
from support.nginx import Nginx
from support.workload import in_cgroup, own_cgroup
from tagtrap.plugins.backends.auditd import AuditdBackend

BACKUPS = "tar -cf archive/logs.tar site/access.log; tar -cf outbox/keys.tar keys/decoy.key"
# A catch costs the intruder so much that the floor decides. The other prices are those that auditd gives by default.
DETERRED = {"caught_penalty": 1e5, "detection_reward": 1e5, "tag_cost": 0, "trap_cost": 10_050, "rule_cost": 0.001}
SECRETS = "keys/decoy.key", "site/www/index.html"


class Site:
    def __init__(self, stack, daemon, cgroup, requests, files):
        self.daemon, self.cgroup, self.requests, self.work = daemon, cgroup, requests, daemon.work
        daemon.run(["sh", "-c", "mkdir site keys archive outbox; echo decoy > keys/decoy.key"])
        self.nginx = Nginx(self.work / "site")
        self.copy_job = stack.enter_context(copy_job(files))

    def start(self, stack):
        server = stack.enter_context(subprocess.Popen(self._inside(self.nginx.command)))
        stack.callback(server.terminate)
        self.nginx.wait_until_listening()

    def round(self):
        """The bytes that one round of work adds to the audit log."""
        before = self._log_size()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for _ in range(self.requests):
            direct.open(self.nginx.url).read()
        for job in (["sh", "-ec", BACKUPS], self.copy_job):
            subprocess.run(self._inside(job), cwd=self.work, stdout=subprocess.DEVNULL, check=True)
        return self._log_size() - before

    def _log_size(self):
        self.daemon.sync()
        lines = (line for path in self.daemon.logs() for line in path.read_bytes().splitlines(keepends=True))
        return sum(len(line) for line in lines if not line.startswith(b"type=USER "))  # those are `sync`'s own

    def _inside(self, command):
        uid = self.daemon.uid
        return in_cgroup(self.cgroup, ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *command])


def under_rules(site, *flags):
    rules = tagtrap_json("audit-rules", "--uid", site.daemon.uid, *flags)
    for rule in rules["rules"]:
        if rule.startswith("-a"):
            auditctl(*rule.split())
    try:
        return site.round()
    finally:
        auditctl("-D", "-k", rules["key"])


def at_every_target(site, model, **options):
    """The bytes of a round, once it is certain that another program's read of each secret is still recorded."""
    backend = AuditdBackend(host(site.work, uid=site.daemon.uid, **options))
    try:
        assert backend.apply(checking(*model.targets, origins=[f"socket:in:tcp:{site.nginx.port}"]), model) == []
        for secret in SECRETS:
            before = len(site.daemon.read())
            site.daemon.run(["cat", secret])
            assert f'name="{secret}"'.encode() in site.daemon.read()[before:]
        return site.round()
    finally:
        backend.close()


def by_deployment(agent, site):
    """The chance and the bytes of a round, for each deployment. A mean of random draws would mostly show their luck."""

    def armed(one):
        return frozenset((rule["origin"], rule["node"]) for rule in (*one["rules"], *one.get("checks", ())))

    agent.ask("reload")  # returns with the policy for auditd's prices
    deployments = agent.ask("policy")["deployments"]
    waiting, found = {armed(one): one["probability"] for one in deployments if one["rules"] or one.get("checks")}, []
    for _ in range(10_000):
        assert agent.ask("draw")["acknowledged"] == ["auditd"]
        if chance := waiting.pop(armed(agent.ask("selection")), None):
            found.append((chance, site.round()))
        if not waiting:
            return found
    raise AssertionError(f"never drawn: {waiting}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=300, help="in a round")
    parser.add_argument("--files", type=int, default=300, help="that a round's copy job handles")
    parser.add_argument("--floor", type=float, help="a promise to hold the policy to, with no slack")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("it needs root")
    with ExitStack() as stack:
        cgroup, daemon = stack.enter_context(own_cgroup()), stack.enter_context(auditd())
        site = Site(stack, daemon, cgroup, arguments.requests, arguments.files)
        agent = AgentProcess(
            stack.enter_context(short_folder()),
            agent={"sensor": "ebpf", "cgroup": cgroup, "backends": []},
            stage=[
                {"name": "credentials", "targets": [f"file:{site.work}/{name}" for name in SECRETS], "loss": 1000},
                {"name": "exfiltration", "targets": [f"file:{site.work}/outbox/*"], "loss": 4000},
            ],
            game={"min_detection": arguments.floor, **DETERRED} if arguments.floor else {},
            backend={"auditd": {"uid": daemon.uid}},
        )
        stack.enter_context(agent)
        site.start(stack)
        for _ in range(2):
            site.round()
        agent.ask("learn", seconds=0)
        everything, opens = under_rules(site), under_rules(site, "--opens-only")
        model = agent.client.model()
        targets = {level: at_every_target(site, model, exclude=level) for level in ("none", "allowed", "usual")}

        stack.enter_context(enforcing(agent.config, "auditd"))
        caught_up(agent, "auditd")
        volumes = by_deployment(agent, site)
        in_force = wait_for(lambda: (row := health(agent, "auditd"))["detection"] is not None and row)["detection"]
        status = agent.ask("status")

    print(f"{status['graph']['nodes']} nodes; detection {status['detection']:.1%}, and {in_force:.1%} in force")
    print(f"{'rules':<40}{'bytes a round':>15}{'of everything':>15}")
    for name, volume in (
        ("every call that carries a flow", everything),
        ("the same without reads and writes", opens),
        *((f"every target, exclude = {level}", volume) for level, volume in targets.items()),
        ("the last, as often as is promised", status["detection"] * targets["usual"]),
        ("the policy, on average", sum(chance * volume for chance, volume in volumes)),
        ("the policy, in its largest draw", max(volume for _, volume in volumes)),
    ):
        print(f"{name:<40}{volume:>15,.0f}{volume / everything:>15.3%}")


if __name__ == "__main__":
    main()
