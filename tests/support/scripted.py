"""Writes events by hand: a small host whose processes and files are named by strings."""

from itertools import count

from tagtrap.agent.config.loading import config_from
from tagtrap.policy.events import Exec, Exit, Fork, Read, Rename, Running, Write
from tagtrap.policy.tracking.flows import Flows
from tagtrap.policy.tracking.graph import FlowGraph

WEB = "socket:in:tcp:80"
SECRET = "file:/secret/key"
AWAY = "socket:out:tcp:192.0.2.7:443"
STAGES = [
    {"name": "credentials", "targets": ["file:/secret/*"], "loss": 1000},
    {"name": "exfiltration", "targets": ["socket:out:*"], "loss": 4000},
]


def new_flows(max_objects=50_000, max_nodes=50_000, max_edges=250_000, **tables):
    model = config_from({"stage": STAGES} | tables).model()
    return Flows(FlowGraph(model, max_nodes=max_nodes, max_edges=max_edges), max_objects=max_objects)


class Script:
    """Each call is fed at once. A file's key is its name unless one is given; `pipe:x` is a channel."""

    def __init__(self, feed):
        self.feed = feed
        self._pids = count(100)

    def running(self, program):
        pid = next(self._pids)
        self.feed([Running(1, pid, pid, 0, f"process:{program}", program)])
        return pid

    def spawn(self, parent, program, key=None):
        pid, file = next(self._pids), f"file:{program}"
        self.feed([Fork(1, pid, pid, parent), Exec(1, pid, pid, 0, f"process:{program}", key or file, file, program)])
        return pid

    def read(self, pid, name, key=None):
        self.feed([Read(1, pid, *_object(name, key))])

    def write(self, pid, name, key=None):
        self.feed([Write(1, pid, *_object(name, key))])

    def rename(self, pid, name, new_name, key=None):
        self.feed([Rename(1, pid, key or name, name, new_name)])

    def exit(self, pid):
        self.feed([Exit(1, pid)])

    def server(self, program="/srv/app"):
        pid = self.running(program)
        self.read(pid, WEB)
        return pid

    def normal_day(self):
        """The server runs a shell. Apart from that, cron's shell runs the tool that reads the secret and sends it."""
        server = self.server()
        self.write(self.spawn(server, "/bin/sh"), "file:/srv/out/page")
        self.steal(self.running("/sbin/cron"))
        return server

    def steal(self, parent, tool="/bin/backup"):
        pid = self.spawn(self.spawn(parent, "/bin/sh"), tool)
        self.read(pid, SECRET)
        self.write(pid, AWAY)


def _object(name, key):
    if name.startswith("pipe:"):
        return name, None
    return (None if name.startswith("socket:") else key or name), name
