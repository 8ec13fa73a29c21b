"""A throwaway Debian machine: the real systemd as pid 1 of new namespaces, in a cgroup of its own.

It borrows this machine's /usr and package list through overlays, so what is installed there never reaches this one.
It has no network but loopback, no units but the stubs below, and it cannot write to /sys or /proc/sys.
"""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

from support.command import wait_for
from support.workload import in_cgroup, own_cgroup

ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin", "LANG": "C.UTF-8", "container": "tagtrap-test"}

BOOT = r"""
set -eu
mount -t tmpfs -o mode=755 layers "$0"
cd "$0"
mkdir root
mount -t tmpfs -o mode=755 root root
layer() {
    mkdir -p "upper$1" "work$1" "root$1"
    mount -t overlay -o "lowerdir=$1,upperdir=upper$1,workdir=work$1" overlay "root$1"
}
layer /usr
layer /var/lib/dpkg
cd root
mkdir -p dev etc/systemd/system home old proc root run srv sys tmp var/log var/tmp
chmod 1777 tmp var/tmp
for name in bin lib lib64 sbin; do ln -s "usr/$name" "$name"; done
ln -s /run var/run
for name in system system-generators system-environment-generators system-shutdown; do
    mkdir -p "usr/lib/systemd/$name"
    mount -t tmpfs -o mode=755 hidden "usr/lib/systemd/$name"
done

[ ! -e /etc/ld.so.cache ] || cp -L /etc/ld.so.cache etc
cp -aL /etc/os-release /etc/login.defs etc
cp -a /etc/alternatives etc
echo 'root:x:0:0::/root:/bin/sh' > etc/passwd
echo 'root:x:0:' > etc/group
printf 'passwd: files\ngroup: files\n' > etc/nsswitch.conf
tr -d - < /proc/sys/kernel/random/uuid > etc/machine-id
: > var/lib/dpkg/statoverride
: > var/lib/dpkg/triggers/File
cd etc/systemd/system
for name in sysinit basic shutdown multi-user; do printf '[Unit]\nDefaultDependencies=no\n' > "$name.target"; done
mkdir service.d
printf '[Service]\nStandardOutput=append:/var/log/services\n' > service.d/log.conf
cd ../../..

mount -t tmpfs -o mode=755 dev dev
for name in null zero full random urandom tty; do cp -a "/dev/$name" dev; done
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 run run
pivot_root . old
umount -l /old
exec setpriv --bounding-set=-sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control,-audit_write \
    /usr/lib/systemd/systemd --unit=multi-user.target --log-target=null
"""


class Machine:
    def __init__(self, pid, cgroup):
        self.pid, self.cgroup = pid, cgroup

    def path(self, path):
        """How a file inside is reached from outside."""
        return Path(f"/proc/{self.pid}/root{path}")

    def write(self, path, text):
        self.path(path).parent.mkdir(parents=True, exist_ok=True)
        self.path(path).write_text(text)

    def run(self, *command, code=0, timeout=120, **options):
        (shell := self.cgroup / "shell").mkdir(exist_ok=True)
        inside = in_cgroup(shell, ["nsenter", f"--target={self.pid}", "--all", "--", *command])
        options = options if "input" in options else {"stdin": subprocess.DEVNULL} | options
        done = subprocess.run(inside, env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout, **options)
        assert code in (None, done.returncode), f"exit {done.returncode}: {done.stdout}{done.stderr}\n{self.log()}"
        return done

    def show(self, unit, name):
        return self.run("systemctl", "show", "--value", "-p", name, unit).stdout.strip()

    def log(self):
        """All that its services have written."""
        return path.read_text() if (path := self.path("/var/log/services")).exists() else ""


@contextmanager
def machine():
    with own_cgroup() as cgroup, tempfile.TemporaryDirectory(prefix="tagtrap-machine-") as folder:
        namespaces = ["--pid", "--mount", "--net", "--ipc", "--uts", "--cgroup", "--propagation=private"]
        command = in_cgroup(cgroup, ["unshare", *namespaces, "--fork", "--kill-child", "sh", "-c", BOOT, folder])
        with subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, start_new_session=True) as outer:

            def booted():
                assert outer.poll() is None, "the machine did not boot"
                first = [child.pid for child in psutil.Process(outer.pid).children() if child.name() == "systemd"]
                return first and Path(f"/proc/{first[0]}/root/run/systemd/private").exists() and first[0]

            try:
                running = Machine(wait_for(booted, "systemd to boot"), cgroup)
                running.run("systemctl", "is-system-running", "--wait")
                yield running
            finally:
                outer.kill()
