"""Importing CDM and Tetragon logs, beside merely parsing their lines, and at ten times the events."""

import json
import os
import subprocess
import sys
import tempfile
from itertools import count, islice
from pathlib import Path

from support.command import TAGTRAP
from support.recordings import EPOCH, served

RECORDS = 40_000
PARSE = "import json, sys\nfor line in open(sys.argv[1], 'rb'): json.loads(line)"


def tetragon():
    """Each round has processes of its own."""
    lines = str(served(attack=True)).splitlines()
    for round in count():
        yield from (line.replace('"id1', f'"id{round}-') for line in lines)


def cdm():
    """A server that forks for each client, as CADETS records it."""

    def line(kind, **fields):
        return json.dumps({"datum": {f"com.bbn.tc.schema.avro.cdm18.{kind}": fields}, "CDMVersion": "18"})

    def event(kind, actor, thing, path=None):
        ends = {"subject": {"UUID": actor}, "predicateObject": {"UUID": thing}}
        extra = {"predicateObjectPath": path and {"string": path}, "properties": {"map": {"exec": "nginx"}}}
        return line("Event", uuid="0" * 36, type=f"EVENT_{kind}", timestampNanos=EPOCH * 10**9, **ends, **extra)

    for round in count():
        child, client = f"{round:036}", f"{round:035}c"
        ends = {"localAddress": "10.0.0.5", "localPort": 443, "remoteAddress": "192.0.2.9"}
        yield line("NetFlowObject", uuid=client, remotePort=10_000 + round % 50_000, **ends)
        yield event("ACCEPT", "server", client)
        yield line("Subject", uuid=child, type="SUBJECT_PROCESS", cid=round % 30_000 + 2)
        yield event("FORK", "server", child)
        for page in range(5):
            yield event("READ", child, f"page{page}", f"/srv/www/{page}.html")
            yield event("WRITE", child, client)
            yield event("CLOSE", child, f"page{page}")
        yield event("EXIT", child, child)


def cost(*command):
    """CPU seconds, and the most memory held."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss


def main():
    with tempfile.TemporaryDirectory() as folder:
        log, game = Path(folder, "log"), Path(folder, "game.json")
        for lines in (cdm, tetragon):
            costs = []
            for records in (RECORDS, 10 * RECORDS):
                with log.open("w") as file:
                    file.writelines(line + "\n" for line in islice(lines(), records))
                costs.append(cost(TAGTRAP, "import", log, "-o", game))
            (short, small), (long, large), (parsing, _) = *costs, cost(sys.executable, "-c", PARSE, log)
            print(
                f"{lines.__name__}: {long / parsing:.1f}× the time of json.loads on each line; "
                f"at 10× the records, {long / short:.1f}× the time and {large / small:.2f}× the memory"
            )


if __name__ == "__main__":
    main()
