"""`tagtrap import` of a raw audit log, beside `ausearch -i` printing it. Needs root, to record the log.

A mixed job is recorded under the real auditd, and repeated with new pids, serial numbers and times. Two changes
favour ausearch, which is many times slower without them: events are spread out in time, since it searches all
those of the last two seconds for each record, and the user is root, whose name it need not look up again.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from support.audit_log import recording_rules
from support.auditd import UID, auditd, tool
from support.command import TAGTRAP

EVENTS_A_SECOND = 50

SERVE = """
import http.server, threading, urllib.request
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=server.serve_forever, daemon=True).start()
for _ in range(200):
    urllib.request.urlopen(f"http://127.0.0.1:{server.server_port}/names1").read()
"""
JOB = """
tar cf headers.tar -C /usr/include linux; tar xf headers.tar; cp -r linux copy; grep -rl SOCK copy > found
rm -r linux copy; gzip headers.tar
for n in $(seq 40); do cat /etc/passwd | cut -d: -f1 | sort > names$n; done
/usr/bin/python3 -Ic "$0" 2> server.log
"""


def record():
    with auditd(recording_rules()) as daemon:
        daemon.run(["sh", "-ec", JOB, SERVE])
        log = daemon.read().replace(b"id=%d" % UID, b"id=0")
    return b"".join(line for line in log.splitlines(keepends=True) if not line.startswith(b"type=DAEMON"))


def write_log(path, job, events):
    """Returns how many events it wrote: whole repeats of the job."""
    # Text alternates with a serial number, or with a pid that follows a field's name.
    parts = re.split(rb"(?<=audit\()[\d.]+:(\d+)|(?:(?<=pid=)|(?<=syscall=(?:56|57|58) success=yes exit=))(\d+)", job)
    texts, serials, pids = parts[0::3], parts[1::3], parts[2::3]
    numbers = sorted({int(serial) for serial in serials if serial})
    span, repeats = numbers[-1] - numbers[0] + 1, max(1, round(events / len(numbers)))
    with path.open("wb") as file:
        for repeat in range(repeats):
            values = {}
            for number in numbers:
                serial = number + repeat * span
                values[b"%d" % number, None] = b"%.3f:%d" % (1_700_000_000 + serial / EVENTS_A_SECOND, serial)
            values |= {(None, pid): b"%d" % (int(pid) + repeat * 1000) for pid in set(pids) if pid}
            file.writelines(
                text + values[key] for text, key in zip(texts, zip(serials, pids, strict=True), strict=False)
            )
            file.write(texts[-1])
    return repeats * len(numbers)


def measure(command, runs):
    """The least CPU seconds and peak megabytes."""
    # A small process in between, since a child's peak starts at its parent's size.
    timer = (
        "import os, subprocess as s, sys; child = s.Popen(sys.argv[1:], stdout=s.DEVNULL, stderr=s.DEVNULL)\n"
        "_, status, used = os.wait4(child.pid, 0); print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)\n"
        "sys.exit(status != 0)"
    )
    run = [sys.executable, "-ISc", timer, *map(str, command)]
    results = [subprocess.check_output(run, env=os.environ | {"TZ": "UTC"}).split() for _ in range(runs)]
    return tuple(min(map(float, column)) for column in zip(*results, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000, help="in the smaller log")
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    job, events, rows = record(), options.events, []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "audit.log")
        print(f"{'events':>10} {'MB':>5} {'import s':>9} {'peak MB':>8} {'ausearch s':>11} {'import/ausearch':>16}")
        for _ in range(2):
            events = write_log(log, job, events)
            ours, memory = measure([TAGTRAP, "import", log, "-o", Path(folder, "game.json")], options.runs)
            theirs, _ = measure([tool("ausearch"), "-i", "-if", log], options.runs)
            size = log.stat().st_size / 1e6
            print(f"{events:>10,} {size:>5.0f} {ours:>9.2f} {memory:>8.0f} {theirs:>11.2f} {ours / theirs:>16.2f}")
            rows.append((ours, memory))
            events *= 10
    (small_time, small_memory), (time, memory) = rows
    print(
        f"at ten times the events: {time / small_time:.1f} times the time, {memory / small_memory:.2f} times the memory"
    )


if __name__ == "__main__":
    main()
