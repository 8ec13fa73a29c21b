"""Real interpreters are named by what they run, however they were started."""

import os
import re
import shutil
import subprocess

import pytest

from support.agent import AgentProcess
from support.command import wait_for
from support.containers import guarding, sh
from support.workload import in_cgroup, own_cgroup
from tagtrap.policy.events import Exec, Running

pytestmark = pytest.mark.kernel
both = pytest.mark.parametrize("sensor", ["ebpf", "poll"])

PERL = "process:" + os.path.realpath(shutil.which("perl"))
WAIT = '$| = 1; print "\\n"; <STDIN>;'
NOTHING = ["file:/nonexistent"]


def named(sensor, command, folder, targets=NOTHING, *, started=False):
    with guarding(sensor, targets, command, folder, started=started) as watched:
        if started:
            return watched.drain().of(Running, pid=watched.held.pid)[0].node
        watched.paused()
        return watched.until(lambda: [each.node for each in watched.of(Exec) if "/bash" not in each.node])[-1]


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.pl").write_text(WAIT)
    return tmp_path / "app.pl"


@both
@pytest.mark.parametrize("options", [["-I/" + "x" * 1013], ["-I/" + "x" * 100_000] * 9, ["-w"] * 30_000], ids=len)
def test_options_of_any_length(sensor, options, app):
    assert named(sensor, ["perl", *options, "app.pl"], app.parent) == f"{PERL} {app}"


@both
def test_by_a_link_and_through_the_loader(sensor, app):
    (app.parent / "tool").symlink_to(app)
    loader = re.search(r"/\S*/ld-\S*", subprocess.check_output(["cat", "/proc/self/maps"], text=True))[0]
    assert named(sensor, ["perl", "tool"], app.parent) == f"{PERL} {app}"
    assert named(sensor, [loader, shutil.which("perl"), "./tool"], app.parent) == f"{PERL} {app}"
    assert (
        named(sensor, ["perl", str(app)], app.parent, [f"process:* {app.parent}/tool"]) == f"{PERL} {app.parent}/tool"
    )


def test_a_script_keeps_its_name_from_release_to_release(tmp_path):
    (tmp_path / "releases/41").mkdir(parents=True)
    (tmp_path / "releases/41/app.pl").write_text(WAIT)
    (tmp_path / "current").symlink_to("releases/41")
    assert named("ebpf", ["perl", "current/app.pl"], tmp_path) == f"{PERL} {tmp_path}/current/app.pl"


def test_java_reads_its_file_of_options(tmp_path):
    shutil.copy(shutil.which("echo"), tmp_path / "java")
    (tmp_path / "options").write_text('# comment\n-cp "my lib"\nshop.Main\n')
    assert named("ebpf", ["./java", "@options", "first"], tmp_path) == f"process:{tmp_path}/java shop.Main"


@both
@pytest.mark.parametrize(
    ("first", "command"),
    [
        ('$0 = "shop: worker";', "{app}"),
        ('$0 = "shop"; chdir "/";', "./app.pl"),
        ('$0 = "$ENV{PWD}/app.pl --master";', "perl app.pl"),
        ('chdir "/";', "perl app.pl"),
    ],
)
def test_one_that_ran_before_the_sensor(sensor, first, command, app, monkeypatch):
    app.write_text(f"#!{shutil.which('perl')}\n{first} {WAIT}")
    app.chmod(0o755)
    monkeypatch.chdir(app.parent)
    assert named(sensor, command.format(app=app).split(), app.parent, started=True) == f"{PERL} {app}"


@both
def test_a_title_is_not_taken_for_a_script_but_counted(sensor, app):
    app.write_text(f'$0 = "shop worker 1"; {WAIT}')
    with guarding(sensor, NOTHING, ["perl", "app.pl"], app.parent, started=True) as watched:
        assert [event.node for event in watched.drain().of(Running)] == [PERL]
        assert watched.sensor.misnamed() == 1


@both
def test_the_next_agent_knows_a_retitled_service_and_its_new_worker(sensor, folder):
    code = '$| = 1; <STDIN>; $0 = "shop: master"; print "\\n"; <STDIN>; fork or print "\\n"; <STDIN>;'
    (folder / "app.pl").write_text(code)

    def programs(agent):
        agent.ask("draw")
        return {node["id"] for node in agent.ask("graph")["game"]["nodes"] if node["id"].startswith(PERL)}

    with own_cgroup() as cgroup:
        tables = {"agent": {"sensor": sensor, "cgroup": str(cgroup)}, "game": {"entries": [f"{PERL}*"]}}
        service = subprocess.Popen(in_cgroup(cgroup, ["perl", "app.pl"]), cwd=folder, stdin=-1, stdout=-1, bufsize=0)
        with AgentProcess(folder, **tables) as agent:
            wait_for(lambda: programs(agent) == {f"{PERL} {folder}/app.pl"}, "the service")
        for _ in range(2):
            service.stdin.write(b"\n")
            service.stdout.readline()
        sh("rm -r state", folder)
        with AgentProcess(folder, **tables) as agent:
            assert wait_for(lambda: programs(agent), "the service") == {f"{PERL} {folder}/app.pl"}
    service.communicate()
