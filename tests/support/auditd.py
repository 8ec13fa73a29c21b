"""Runs the real auditd for a test. It records one uid and nothing else, and the kernel is left as it was.

    with auditd(["-a always,exit -F arch=b64 -S openat"]) as daemon:
        daemon.run(["cat", "/etc/hostname"])
        log = daemon.read()

The kernel has one audit daemon, so tests take turns: keep the block short.
"""

import fcntl
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from support.command import wait_for

UID = 61753  # of no account
SEARCH_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
RESTORED = {"backlog_limit": "-b", "backlog_wait_time": "--backlog_wait_time", "rate_limit": "-r", "failure": "-f"}
COUNTERS = {"lost": "--reset-lost", "backlog_wait_time_actual": "--reset_backlog_wait_time_actual"}
SETTINGS = {
    "log_format": "RAW",
    "flush": "NONE",
    "priority_boost": 10,
    "max_log_file": 1024,
    "max_log_file_action": "ROTATE",
    "num_logs": 9,
    "space_left": 2,
    "space_left_action": "IGNORE",
    "admin_space_left": 1,
    "admin_space_left_action": "IGNORE",
    "q_depth": 30000,
}


def tool(name):
    found = shutil.which(name, path=SEARCH_PATH)
    assert found, f"{name} is missing: install the package auditd"
    return found


def auditctl(*arguments, check=True):
    done = subprocess.run([tool("auditctl"), *map(str, arguments)], capture_output=True, text=True, errors="replace")
    assert not check or done.returncode == 0, f"auditctl {shlex.join(map(str, arguments))}: {done.stderr}"
    return done.stdout


def kernel_status():
    return {name: int(value) for name, value, *_ in map(str.split, auditctl("-s").splitlines())}


def kernel_rules():
    return [line for line in auditctl("-l").splitlines() if line != "No rules"]


@dataclass
class Auditd:
    uid: int
    log: Path
    work: Path  # an empty folder that `uid` owns
    process: subprocess.Popen

    def start(self, command, **options):
        """Starts a command as the recorded uid, in `work`. The caller ends it."""
        defaults = {"cwd": self.work, "env": {"PATH": SEARCH_PATH, "HOME": str(self.work)}, "stdin": subprocess.DEVNULL}
        user = {"user": self.uid, "group": self.uid, "extra_groups": []}
        return subprocess.Popen(list(map(str, command)), **(defaults | options | user))

    def run(self, command, timeout=120, **options):
        """Runs a command as the recorded uid to its successful end, and returns its output."""
        with self.start(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options) as process:
            try:
                output, _ = process.communicate(timeout=timeout)
            finally:
                process.kill()
        assert process.returncode == 0, output
        return output

    def add_rule(self, rule):
        """A rule in auditctl's words. One on the exit list is narrowed to the recorded uid."""
        words = shlex.split(rule) if isinstance(rule, str) else list(rule)
        narrow = ["-F", f"uid={self.uid}"] if words[1] in ("always,exit", "exit,always") else []
        auditctl(*words, *narrow)

    def sync(self):
        """Returns once everything that happened before the call is in the log."""
        marker = uuid.uuid4().hex

        def logged():
            # Sent each time: what the kernel held back for a slow auditd moves on only with the next record.
            auditctl("-m", marker)
            return any(marker.encode() in _tail(path) for path in self.logs()[-2:])

        wait_for(logged, "auditd to write its log", timeout=90)

    def rotate(self):
        self.sync()
        before = self.log.stat().st_ino
        self.process.send_signal(signal.SIGUSR1)
        wait_for(lambda: _inode(self.log) not in (None, before), "auditd to rotate its log")

    def logs(self):
        """Oldest first."""
        return sorted(self.log.parent.glob("audit.log*"), reverse=True)

    def read(self):
        """Everything recorded so far."""
        self.sync()
        return b"".join(path.read_bytes() for path in self.logs())


def _inode(path):
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _tail(path):
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 4_000_000))
            return file.read()
    except FileNotFoundError:
        return b""


@contextmanager
def turn():
    """Keeps other tests away from the kernel's audit state."""
    with open(Path(tempfile.gettempdir(), "tagtrap-auditd.lock"), "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def auditd(rules=(), *, uid=UID, settings=None, plugins=None):
    """`settings` go into auditd.conf, and `plugins` maps file names in plugins.d to their text.

    The log and `work` are removed at the end.
    """
    with ExitStack() as undo:
        undo.enter_context(turn())
        status, old_rules = kernel_status(), kernel_rules()
        if status["pid"] and Path(f"/proc/{status['pid']}").exists():
            raise RuntimeError(f"another auditd is running (pid {status['pid']}), and the kernel takes only one")
        if status["enabled"] == 2:
            raise RuntimeError("the kernel's audit configuration is locked until the next boot")

        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="tagtrap-auditd-")))
        _lay_out(folder, uid, settings or {}, plugins or {})
        undo.callback(_restore, status, old_rules, folder)
        auditctl("-D")
        # Only the marker of `sync` gets past this from another uid.
        auditctl("-a", "always,exclude", "-F", f"uid!={uid}", "-F", "msgtype!=USER")
        auditctl("-b", 16384, "--backlog_wait_time", 15000, "-r", 0, "-f", 1)

        # The death signal ends auditd even if the test is killed.
        command = [tool("setpriv"), "--pdeathsig", "TERM", tool("auditd"), "-n", "-s", "nochange", "-c", folder]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        undo.callback(_stop, process)
        wait_for(lambda: process.poll() is not None or kernel_status()["pid"] == process.pid, "auditd to start")
        assert process.poll() is None, f"auditd ended with {process.returncode}: its settings may be wrong"

        daemon = Auditd(uid, folder / "log/audit.log", folder / "work", process)
        for rule in rules:
            daemon.add_rule(rule)
        auditctl("-e", 1)
        daemon.sync()  # while it starts, auditd throws away the first record that reaches it
        yield daemon


def _lay_out(folder, uid, settings, plugins):
    folder.chmod(0o711)
    for name in ("log", "plugins.d", "work"):
        (folder / name).mkdir(0o700)
    os.chown(folder / "work", uid, uid)
    settings = SETTINGS | {"log_file": folder / "log/audit.log", "plugin_dir": folder / "plugins.d"} | settings
    files = {f"plugins.d/{name}": text for name, text in plugins.items()}
    files["auditd.conf"] = "".join(f"{key} = {value}\n" for key, value in settings.items())
    for name, text in files.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o640)


def _stop(process):
    auditctl("-e", 0, check=False)  # or what is still recorded would go to the kernel's own log
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _restore(status, rules, folder):
    auditctl("-D", check=False)
    if rules:
        (folder / "old.rules").write_text("\n".join(["-i", *rules, ""]))
        (folder / "old.rules").chmod(0o600)
        auditctl("-R", folder / "old.rules", check=False)
    for name, flag in RESTORED.items():
        if name in status:
            auditctl(flag, status[name], check=False)
    for name, flag in COUNTERS.items():
        if status.get(name) == 0:
            auditctl(flag, check=False)
    auditctl("-e", status["enabled"])
