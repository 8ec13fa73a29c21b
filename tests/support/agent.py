"""Runs the real agent, as the installed command or embedded, in a folder of the test's."""

import json
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support.command import TAGTRAP, tagtrap, tagtrap_json, wait_for
from tagtrap.policy import AgentAway, Client


@contextmanager
def short_folder():
    """A temporary folder whose path leaves room for a socket's name."""
    with tempfile.TemporaryDirectory(prefix="tt") as folder:
        yield Path(folder)


def settings(folder, **tables):
    """Config tables that keep the agent inside `folder`. It has no sensor unless one is asked for."""
    agent = {"runtime_dir": f"{folder}/run", "state_dir": f"{folder}/state", "sensor": "none"}
    alerts = {"syslog": ""} | tables.pop("alerts", {})
    return {"agent": agent | tables.pop("agent", {}), "alerts": alerts, **tables}


def toml(value, top=True):
    if isinstance(value, dict):
        pairs = [f"{json.dumps(key)} = {toml(item, False)}" for key, item in value.items()]
        return "\n".join(pairs) + "\n" if top else "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(toml(item, False) for item in value) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


class AgentProcess:
    """`tagtrap run`. With a sensor, give it a command or a cgroup: it must never watch the host."""

    def __init__(self, folder, *command, **tables):
        self.folder, self.command = Path(folder), [str(word) for word in command]
        self.config = self.folder / "tagtrap.toml"
        self.log = self.folder / "agent.log"
        self.process = None
        self.configure(**tables)
        self.client = Client(self.folder / "run", timeout=120)

    def configure(self, **tables):
        tables = settings(self.folder, **tables)
        assert tables["agent"]["sensor"] == "none" or self.command or "cgroup" in tables["agent"]
        self.config.write_text(toml(tables))

    def start(self, **popen):
        with self.log.open("a") as log:
            argv = [TAGTRAP, "run", "--config", self.config, "--", *self.command]
            self.process = subprocess.Popen(argv, stderr=log, **popen)
        wait_for(self._ready, "the agent to start", timeout=60)
        return self

    def _ready(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return all(backend["seq"] or backend["error"] for backend in self.ask("status")["backends"])
        except AgentAway:
            return False

    def ask(self, op, **fields):
        return self.client.ask(op, **fields)

    def run(self, *arguments, **options):
        return tagtrap(*arguments, "--config", self.config, **options)

    def json(self, *arguments, **options):
        return tagtrap_json(*arguments, "--config", self.config, **options)

    def alerts(self, after=0):
        """All that the backends have caught so far: a draw flushes them."""
        self.ask("draw")
        return self.ask("alerts", after=after)["alerts"]

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        try:
            return self.process.wait(40)
        finally:
            self.process.kill()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.client.close()
        if self.process:
            self.stop()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
