"""Origins outlive the agent."""

import signal
import sqlite3
import subprocess
from contextlib import closing, contextmanager

import pytest

from support.agent import AgentProcess, settings
from support.command import wait_for
from support.scripted import SECRET, STAGES, WEB
from support.workload import in_cgroup, own_cgroup
from tagtrap.agent import Agent
from tagtrap.agent.state import origins
from tagtrap.policy.events import Exec, Fork, Read, Running, Unlink, Write

APP, LATE = "process:/srv/app", 1e9  # a start after any uptime


@contextmanager
def running(folder):
    with Agent(settings(folder, stage=STAGES, agent={"learn_for": "0s"})) as agent, agent.client() as client:
        before = client.ask("alerts")["last"]

        def caught(*events):
            """Returns how the last event's process holds the origin, as an alert shows it."""
            nonlocal before
            agent.feed([*events, Read(1, events[-1].process, "secret", SECRET)])
            client.ask("draw")
            reply = client.ask("alerts", after=before)
            before = reply["last"]
            return next((alert["tagtrap"]["hold"] for alert in reply["alerts"]), None)

        yield agent, caught


def found(pid, started, parent=None):
    return Running(1, f"{pid} at {started}", pid, 0, APP, "app", started, parent)


def reader(key, kind="data"):
    return Running(1, key, 900, 0, "process:/bin/reader"), Read(1, key, key, "file:/srv/x", kind)


@pytest.fixture
def stopped(folder):
    with running(folder) as (agent, _):
        server = found(10, 5.0)
        agent.feed([server, found(11, 5.0), Read(1, server.process, None, WEB)])
        agent.feed([Write(1, server.process, key, "file:/srv/x") for key in ("kept", "deleted")])
        agent.feed([Unlink(1, server.process, "deleted", "file:/srv/x")])
    return folder


def test_processes_and_files_keep_them_and_a_reused_pid_or_inode_gets_none(stopped):
    with running(stopped) as (_, caught):
        assert [caught(found(11, 5.0)), caught(found(10, 6.0))] == [None, None]
        assert caught(found(10, 5.0)) == "control"
        assert [caught(*reader(key)) for key in ("kept", "deleted", "reused")] == ["data", None, None]
        assert caught(*reader("kept", "code")) == "control"


def test_a_child_that_was_born_while_the_agent_was_away_inherits(stopped):
    with running(stopped) as (agent, caught):
        agent.feed([found(13, LATE, 12), found(12, LATE, 10), found(14, 4.0, 10), found(10, 5.0)])
        assert [caught(found(13, LATE)), caught(found(14, 4.0))] == ["control", None]


def test_a_multiplexers_session_stays_trusted(stopped):
    tmux = "process:/usr/bin/tmux"
    with running(stopped) as (agent, _):
        sshd = Running(1, "sshd", 20, 0, "process:/usr/sbin/sshd", "", 7.0)
        agent.feed([sshd, Read(1, "sshd", None, "socket:in:tcp:22"), Fork(1, "client", 21, "sshd", 8.0)])
        agent.feed([Exec(1, "client", 21, 0, tmux, None, None), Fork(1, "pane", 22, "client", 9.0)])
    with running(stopped) as (_, caught):
        holds = [
            caught(pane, Read(1, pane.process, "kept", "file:/srv/x")) for pane in (found(22, 9.0), found(23, 9.0))
        ]
        assert holds == [None, "data"]


def test_only_files_keep_them_through_a_reboot(stopped, monkeypatch):
    monkeypatch.setattr(origins, "boot_id", lambda: "another")
    with running(stopped) as (_, caught):
        assert (caught(found(10, 5.0)), caught(*reader("kept"))) == (None, "data")


@pytest.fixture
def cgroup():
    with own_cgroup() as made:
        yield made


@pytest.mark.kernel
def test_a_real_process_and_file_keep_them_through_sigkill(folder, cgroup):
    for name in ("request", "secret"):
        (folder / name).write_text("decoy\n")
    agent = AgentProcess(
        folder,
        agent={"sensor": "ebpf", "cgroup": str(cgroup), "learn_for": "0s"},
        game={"entries": [f"file:{folder}/request"]},
        stage=[{"targets": [f"file:{folder}/secret"]}],
    )

    def start(script):
        return subprocess.Popen(in_cgroup(cgroup, ["sh", "-c", script]), cwd=folder, stdin=subprocess.PIPE)

    def stored():
        with closing(sqlite3.connect(f"file:{folder}/state/state.db?mode=ro", uri=True)) as db:
            return {key.split()[0] for (key,) in db.execute("SELECT key FROM holders")}

    def holds():
        return [alert["tagtrap"]["hold"] for alert in agent.alerts()]

    with agent:
        driven = start("read x <request; echo x >dropped; read x; read x <secret")
        wait_for(lambda: stored() == {"process", "file"}, "the origins to be stored")
        agent.stop(signal.SIGKILL)
        agent.start()
        driven.communicate(b"\n")
        assert holds() == ["control"]
        start("cat dropped secret").communicate()
        assert holds() == ["control", "data"]
        start("rm dropped; echo y >dropped; cat dropped secret").communicate()
        assert holds() == ["control", "data"]
