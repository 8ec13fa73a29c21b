"""Workloads that a test owns: a held process tree, a cgroup, a pid namespace. Each ends all that it started."""

import contextlib
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

from support.command import wait_for


class Held:
    """A child that runs `command` only after `release`, so that a sensor can start on `Scope(tree=held.pid)` first.

    `options` go to `subprocess.Popen`. With `cgroup`, the child is moved there while it is held.
    """

    def __init__(self, command, *, cgroup=None, **options):
        gate, self._gate = os.pipe()
        ready, signal_ready = os.pipe()
        hold = f'echo >&{signal_ready}; read -r _ <&{gate} && exec "$@" {gate}<&- {signal_ready}>&-'
        self.process = subprocess.Popen(
            ["bash", "--norc", "-c", hold, "held", *map(os.fspath, command)],
            pass_fds=[gate, signal_ready, *options.pop("pass_fds", ())],
            start_new_session=True,
            **{"stdin": subprocess.DEVNULL} | options,
        )
        self.pid = self.process.pid
        os.close(gate)
        os.close(signal_ready)
        os.read(ready, 1)
        os.close(ready)
        if cgroup:
            Path(cgroup, "cgroup.procs").write_text(str(self.pid))

    def release(self):
        os.write(self._gate, b"\n")

    def run(self, timeout=120):
        """Releases the command and waits for it to succeed. Returns its output, if that is a pipe."""
        self.release()
        output, errors = self.process.communicate(timeout=timeout)
        assert self.process.returncode == 0, f"exit {self.process.returncode}: {errors}"
        return output

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._gate)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        with self.process:
            pass


def python(code, *arguments):
    """The command that runs `code` in a bare interpreter."""
    return [os.path.realpath(sys.executable), "-ISc", code, *map(str, arguments)]


@contextlib.contextmanager
def own_cgroup():
    """A new cgroup v2 directory below this process's own. Needs root."""
    mounts = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
    root = next(mount[1] for mount in mounts if mount[2] == "cgroup2")
    own = next(line[3:] for line in Path("/proc/self/cgroup").read_text().splitlines() if line.startswith("0::"))
    cgroup = Path(root + own, f"tagtrap-test-{uuid.uuid4().hex[:12]}")
    cgroup.mkdir()
    try:
        yield cgroup
    finally:
        (cgroup / "cgroup.kill").write_text("1")
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), "the cgroup to empty")
        for folder, _, _ in os.walk(cgroup, topdown=False):
            os.rmdir(folder)


def in_cgroup(cgroup, command):
    """The command that moves itself into `cgroup`, then runs `command`."""
    return ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', str(cgroup), *map(str, command)]


def in_pid_namespace(command):
    """The command that runs `command` as pid 1 of new pid and mount namespaces, where "whole host" means only them.

    Everything inside ends with it. A sensor ignores its own children, so start the workload beside the sensor.
    """
    return ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", *map(str, command)]
